package cache_test

import (
	"context"
	"math"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/tcam"
)

// onTCAM returns a cache of the routes in a software TCAM.
func onTCAM(tb testing.TB, routes []fib.Route, slots int, config cache.Config) (*fib.Table, *cache.Cache) {
	table := fibtest.Load(tb, routes)
	backend, err := tcam.NewBackend(plan.Capacity{Slots: slots})
	require.NoError(tb, err)
	c, err := cache.New(table, backend, config)
	require.NoError(tb, err)
	return table, c
}

func TestBadConfig(t *testing.T) {
	for want, config := range map[string]cache.Config{
		"Interval": {Interval: -1}, "PlanTimeout": {PlanTimeout: -1}, "MaxWrites": {MaxWrites: -1},
		"MaxDestinations": {MaxDestinations: math.MaxInt}, "Decay": {Decay: math.NaN()}, "Inertia": {Inertia: 2},
	} {
		_, err := cache.New(new(fib.Table), new(tcam.Backend), config)
		assert.ErrorContains(t, err, want)
	}
	_, err := cache.New(nil, new(tcam.Backend), cache.Config{})
	assert.Error(t, err)
}

func TestCapacityExtremes(t *testing.T) {
	routes := synth.Table(1, 200)
	for slots, want := range map[int]uint64{0: 0, 1: 1, 1000: 200} {
		table, c := onTCAM(t, routes, slots, cache.Config{Planner: plan.Hosts{}})
		if slots > len(routes) {
			table, c = onTCAM(t, routes, slots, cache.Config{})
		} else {
			c.Record(routes[0].Prefix.Addr(), 1)
		}
		require.NoError(t, c.Refresh(t.Context()))
		seen := map[netip.Addr]bool{}
		for _, r := range routes {
			if a := r.Prefix.Addr(); slots > 1 || !seen[a] {
				seen[a] = true
				got, _ := c.Lookup(a)
				action, _ := table.Lookup(a)
				assert.Equal(t, action, got)
			}
		}
		assert.Equal(t, want, c.Stats().Hits, "%d slots", slots)
	}
}

func TestLookupsBesideChurn(t *testing.T) {
	routes := synth.Table(1, 2000)
	table, c := onTCAM(t, routes, 100, cache.Config{SampleRate: 4})
	traffic := synth.NewTraffic(1, routes, 500)
	addrs := []netip.Addr{{}, addr("0.0.0.1"), addr("::ffff:" + routes[0].Prefix.Addr().String())}
	for len(addrs) < 300 {
		addrs = append(addrs, traffic.Next())
	}

	var workers sync.WaitGroup
	var version, lookups atomic.Uint64 // the version is odd while the table changes
	ctx, stop := context.WithCancel(t.Context())
	for range 3 {
		workers.Go(func() {
			actions, found := make([]fib.Action, len(addrs)), make([]bool, len(addrs))
			for ctx.Err() == nil {
				before := version.Load()
				c.LookupBatch(addrs, actions, found)
				for i, a := range addrs {
					got, ok := c.Lookup(a)
					want, routed := table.Lookup(a)
					if (got != want || actions[i] != want || ok != routed || found[i] != routed) && before%2 == 0 && version.Load() == before {
						t.Errorf("%v: got %v and %v, want %v", a, got, actions[i], want)
					}
				}
				lookups.Add(uint64(2 * len(addrs)))
			}
		})
	}
	for i, action := range synth.Actions(30) {
		require.NoError(t, c.Refresh(ctx))
		route, _ := table.LookupRoute(addrs[3+i])
		version.Add(1)
		require.NoError(t, table.Insert(route.Prefix, action))
		version.Add(1)
	}
	stop()
	workers.Wait()
	stats := c.Stats()
	assert.Equal(t, lookups.Load(), stats.Hits+stats.Punts+stats.Misses, "the totals are exact")
	assert.Positive(t, stats.HitRatio())

	actions, found := make([]fib.Action, len(addrs)), make([]bool, len(addrs))
	var raw4 [][4]byte
	var raw6 [][16]byte
	for _, a := range addrs[1:] {
		raw6 = append(raw6, a.As16())
		if a.Unmap().Is4() {
			raw4 = append(raw4, a.As4())
		}
	}
	c.LookupBatch4(raw4, actions, found)
	for i, raw := range raw4 {
		want, ok := table.Lookup(netip.AddrFrom4(raw))
		assert.True(t, actions[i] == want && found[i] == ok, raw)
	}
	c.LookupBatch6(raw6, actions, found)
	for i, raw := range raw6 {
		want, ok := table.Lookup(netip.AddrFrom16(raw))
		assert.True(t, actions[i] == want && found[i] == ok, raw)
	}
	after := c.Stats()
	assert.EqualValues(t, len(raw4)+len(raw6), after.Hits+after.Punts+after.Misses-lookups.Load())
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		c.LookupBatch4(raw4, actions, found)
		c.LookupBatch6(raw6, actions, found)
		c.Lookup(addrs[5])
		c.LookupBatch(addrs, actions, found)
	}))
}

// card is a backend with every optional ability.
type card struct {
	*tcam.Backend
	samples, renewals atomic.Uint64
}

func (c *card) Counts() (cache.Counts, error) { return cache.Counts{Hits: 7, DroppedSamples: 1}, nil }
func (c *card) RenewLease() error             { c.renewals.Add(1); return nil }

func (c *card) ReadSamples(record func(netip.Addr, uint64)) error {
	record(addr("11.0.0.1"), c.samples.Swap(0))
	return nil
}

func TestRunTendsTheBackend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backend, err := tcam.NewBackend(plan.Capacity{Slots: 1})
		require.NoError(t, err)
		device := &card{Backend: backend}
		c, err := cache.New(newRig(t, 0, cache.Config{}, nested...).table, device, cache.Config{Planner: plan.Leaves{}})
		require.NoError(t, err)
		done := make(chan error)
		go func() { done <- c.Run(t.Context()) }()

		pass(time.Second)
		device.samples.Store(5)
		pass(28 * time.Second)
		assert.EqualValues(t, 2, c.Stats().Refreshes, "one at the start, and one for the first demand")
		pass(2 * time.Second)
		assert.EqualValues(t, 3, c.Stats().Refreshes)
		assert.Equal(t, parse("11.0.0.0/8 d"), c.Entries())
		assert.InDelta(t, 310, device.renewals.Load(), 3)
		c.Lookup(addr("11.0.0.1"))
		assert.Equal(t, cache.Counts{Hits: 8, DroppedSamples: 1}, c.Stats().Counts)

		require.NoError(t, c.Close())
		require.NoError(t, <-done)
		require.ErrorIs(t, c.Run(t.Context()), cache.ErrClosed)
		require.ErrorIs(t, c.Refresh(t.Context()), cache.ErrClosed)
		require.ErrorIs(t, c.Pin(prefix("11.0.0.0/8")), cache.ErrClosed)
		require.NoError(t, c.Close())
		_, result := backend.Match(addr("11.0.0.1"))
		assert.Equal(t, cache.Miss, result)
		_, ok := c.Lookup(addr("11.0.0.1"))
		assert.True(t, ok)
	})
}

func TestPinAndExclude(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, append(nested, "10.2.0.0/16 a")...)
	r.Record(addr("11.0.0.1"), 100)
	require.NoError(t, r.Pin(prefix("10.0.0.0/8")))
	r.refresh()
	for _, a := range []string{"10.0.0.1", "10.1.0.1", "10.1.1.1", "10.2.0.1", "11.0.0.1"} {
		assert.True(t, r.backend.Hits(addr(a)), a)
	}
	require.ErrorIs(t, r.Pin(prefix("0.0.0.0/0")), cache.ErrPinTooLarge)
	require.ErrorContains(t, r.Exclude(netip.Prefix{}), "invalid prefix")

	require.NoError(t, r.Exclude(prefix("10.1.1.0/24")))
	for range 2 {
		assert.False(t, r.backend.Hits(addr("10.1.1.1")))
		assert.True(t, r.backend.Hits(addr("10.1.0.1")))
		r.refresh()
	}
	require.NoError(t, r.Release(prefix("10.1.1.0/24")))
	r.refresh()
	assert.True(t, r.backend.Hits(addr("10.1.1.1")))

	require.NoError(t, r.change("10.3.0.0/16 x"))
	require.NoError(t, r.change("10.4.0.0/16 y"))
	require.ErrorIs(t, r.Refresh(t.Context()), cache.ErrPinTooLarge)
	assert.True(t, r.backend.Hits(addr("11.0.0.1")), "the refresh goes on without the pin")
}

func TestExplain(t *testing.T) {
	r := newRig(t, 8, cache.Config{}, append(nested, "12.0.0.1/32 local", "13.0.0.0/8 declined", "14.0.0.0/8 e", "15.0.0.0/8 f")...)
	require.NoError(t, r.Pin(prefix("14.0.0.0/8")))
	require.NoError(t, r.Exclude(prefix("15.0.0.0/8")))
	r.install("10.0.0.0/8 a", "10.1.0.0/16 -", "11.0.0.0/8 d")
	require.NoError(t, r.change("11.1.0.0/16 local"))
	require.NoError(t, r.change("11.1.1.0/24 x"))
	for a, want := range map[string]string{
		"10.0.0.1": "hit: chosen by the planner; entry 10.0.0.0/8; route 10.0.0.0/8 a",
		"10.1.1.1": "punt: not chosen by the last refresh; entry 10.1.0.0/16; route 10.1.1.0/24 c",
		"11.1.1.1": "punt: a route changed since the last refresh; entry 11.1.0.0/16; route 11.1.1.0/24 x",
		"12.0.0.1": "miss: local routes are never hits; route 12.0.0.1/32 local",
		"13.0.0.1": "miss: the backend cannot carry out the action; route 13.0.0.0/8 declined",
		"14.0.0.1": "hit: pinned; entry 14.0.0.0/8; route 14.0.0.0/8 e",
		"15.0.0.1": "miss: excluded; route 15.0.0.0/8 f",
		"16.0.0.1": "miss: no route",
	} {
		assert.Equal(t, a+": "+want, r.Explain(addr(a)).String())
	}
	require.NoError(t, r.table.Suspend(errInjected))
	assert.Contains(t, r.Explain(addr("10.0.0.1")).String(), "miss: the cache is bypassed: injected fault")
}

func TestPinBesideOneThatHasGrown(t *testing.T) {
	r := newRig(t, 3, cache.Config{}, "10.0.0.0/8 a", "11.0.0.0/8 b")
	require.NoError(t, r.Pin(prefix("10.0.0.0/8")))
	require.NoError(t, r.change("10.1.0.0/16 x"))
	require.NoError(t, r.change("10.2.0.0/16 x"))
	r.refresh()
	require.ErrorIs(t, r.Pin(prefix("11.0.0.0/8")), cache.ErrPinTooLarge)
}

func TestIdleIntervalsKeepTheCache(t *testing.T) {
	for _, decay := range []float64{0, 0.99, 1} {
		r := newRig(t, 1, cache.Config{Planner: plan.Hosts{}, Decay: decay}, nested...)
		r.Record(addr("11.0.0.1"), 1)
		for range 10 {
			r.refresh()
			r.requireEntries("11.0.0.1/32 d")
		}
		r.Record(addr("11.0.0.2"), 1)
		r.refresh()
		r.requireEntries("11.0.0.2/32 d")
	}
}
