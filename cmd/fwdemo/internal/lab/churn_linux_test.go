package lab

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
)

// routerScenario starts a router with the layout's first routes.
func routerScenario(t *testing.T, n *network, config Config) (*router, *scenario) {
	t.Helper()
	r, err := newRouter(t.Context(), n, config, ebpf.Config{}, cache.Config{})
	require.NoError(t, err)
	closeAtEnd(t, r.close)
	s := kernelScenario(t, n)
	s.change, s.exactMember = r.change, config.GoSlowPath
	require.NoError(t, s.apply(t.Context(), firstRoutes()...))
	return r, s
}

// warmUp gets the routes to every sink cached, and their neighbours resolved.
func warmUp(t *testing.T, r *router, s *scenario) {
	t.Helper()
	require.NoError(t, s.awaitFastPath(t.Context(), func() uint64 {
		assert.NoError(t, r.cache.Refresh(t.Context()))
		return r.hits()
	}))
}

// A churn makes route changes as close to the traffic as they can be without
// moving it: beside a destination at every length, and above its route.
type churn struct {
	network *network
	random  *rand.Rand
	routes  [len(families)][]route
}

func newChurn(n *network) *churn {
	var probed []netip.Addr
	for round := range 2 * driftRoutes {
		probed = append(probed, destinations(round)...)
	}
	for sink := source + 1; sink <= sinks; sink++ {
		probed = append(probed, streamAddr(sink))
	}
	fixed := firstRoutes()
	harmless := func(p netip.Prefix) bool {
		return !slices.ContainsFunc(fixed, func(r route) bool { return r.prefix == p }) &&
			!slices.ContainsFunc(probed, func(a netip.Addr) bool {
				shadows := func(r route) bool { return r.prefix.Contains(a) && r.prefix.Bits() > p.Bits() }
				return p.Contains(a) && !slices.ContainsFunc(fixed, shadows)
			})
	}
	c := &churn{network: n, random: rand.New(rand.NewPCG(1, 2))}
	for len(c.routes[ipv4]) < 300 {
		addr, bits := oneOf(c.random, probed...).As4(), 5+c.random.IntN(28)
		addr[(bits-1)/8] ^= byte(c.random.IntN(2)) << (7 - (bits-1)%8)
		r := route{prefix: netip.PrefixFrom(netip.AddrFrom4(addr), bits).Masked(), withdrawn: true}
		if harmless(r.prefix) && !slices.Contains(c.routes[ipv4], r) {
			c.routes[ipv4], c.routes[ipv6] = append(c.routes[ipv4], r), append(c.routes[ipv6], r)
		}
	}
	return c
}

// next returns a change that adds, replaces or withdraws a route.
func (c *churn) next() fib.Change {
	f := oneOf(c.random, both...)
	r := &c.routes[f][c.random.IntN(len(c.routes[f]))]
	for old := *r; *r == old; {
		*r = route{prefix: r.prefix, to: oneOf(c.random, via(1), via(2), via(3), via(1, 3), blackhole)}
		if c.random.IntN(3) == 0 {
			*r = route{prefix: r.prefix, withdrawn: true}
		}
	}
	return c.network.changeFor(*r, f)
}

func (c *churn) make(count int, apply func(fib.Change) error) error {
	for range count {
		if err := apply(c.next()); err != nil {
			return err
		}
	}
	return nil
}

// underTraffic runs job beside probes and TCP that never pause, and checks that
// none is lost or misdelivered. Job is given a way to wait for a round to end,
// with which it spreads its work over the traffic however busy the machine is.
func underTraffic(t *testing.T, s *scenario, job func(nextRound func())) Tally {
	t.Helper()
	const maxRounds, maxTime = 50_000, 3 * time.Minute
	ctx, cancel := context.WithTimeout(t.Context(), maxTime)
	defer cancel()
	tcp, err := newStreams(ctx, s.network)
	require.NoError(t, err)

	rounds, stop, stopped := make(chan struct{}), make(chan struct{}), make(chan struct{})
	flow := func() error {
		for round := range maxRounds {
			if err := s.sendRound(ctx, round); err != nil {
				return err
			}
			if round%16 == 0 {
				if err := together(tcp.transfer, func() error { return s.sendRound(ctx, round) }); err != nil {
					return err
				}
			}
			select {
			case <-stop:
				return s.drain(ctx)
			case rounds <- struct{}{}:
			default:
			}
		}
		return errors.New("the job outlasted the traffic")
	}
	go func() {
		defer close(stopped)
		assert.NoError(t, flow())
	}()
	func() {
		defer func() {
			close(stop)
			<-stopped
			assert.NoError(t, tcp.close())
		}()
		job(func() {
			select {
			case <-rounds:
			case <-stopped:
				t.FailNow()
			}
		})
	}()
	tally, err := s.result()
	require.NoError(t, err)
	require.Equal(t, tally.Sent, tally.Delivered)
	return tally
}

// changesEach is how many route changes go with each refresh.
const changesEach = 50

func TestTrafficFlowsThroughRefreshesAndRouteChanges(t *testing.T) {
	testChurn(t, 8, pairwise[0], pairwise[3], pairwise[4])
}

func testChurn(t *testing.T, refreshes int, configs ...Config) {
	for _, config := range configs {
		t.Run(nameOf(config), func(t *testing.T) {
			n := testNetwork(t)
			r, s := routerScenario(t, n, config)
			warmUp(t, r, s)
			churn, before := newChurn(n), r.cache.Stats()
			change := func() error {
				if config.GoSlowPath {
					return churn.make(changesEach, func(c fib.Change) error { return r.table.Apply(c) })
				}
				return churn.make(changesEach, n.changeKernel)
			}
			tally := underTraffic(t, s, func(nextRound func()) {
				for range refreshes {
					nextRound()
					require.NoError(t, together(change, func() error { return r.cache.Refresh(t.Context()) }))
				}
				if r.mirror != nil {
					require.NoError(t, r.sync(t.Context()))
				}
			})

			after := r.cache.Stats()
			hits, slow := after.Hits-before.Hits, after.Punts+after.Misses-before.Punts-before.Misses
			t.Logf("%+v; %d refreshes, %d route changes, %d writes, %d hits, %d by the slow path", tally,
				after.Refreshes-before.Refreshes, after.RouteChanges-before.RouteChanges, after.Writes-before.Writes, hits, slow)
			assert.NoError(t, after.LastError)
			assert.GreaterOrEqual(t, int(after.Refreshes-before.Refreshes), refreshes)
			// The mirror may take two changes to one route as one.
			assert.Greater(t, int(after.RouteChanges-before.RouteChanges), refreshes*changesEach/2)
			assert.Greater(t, int(after.Writes-before.Writes), refreshes)
			assert.Greater(t, hits, uint64(tally.Sent/20))
			assert.Positive(t, slow)
		})
	}
}
