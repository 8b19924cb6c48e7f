package bgp

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/bgptest"
)

func TestSuspendedUntilEndOfRIB(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		assert.ErrorContains(t, r.suspension(), "198.18.0.2: it has not connected")
		p := r.connect(routerAddr, bgptest.Options{})
		p.Announce(west, route4, prefix("198.19.2.0/24"))
		p.Announce(east, route4)
		p.Announce(withdrawal, prefix("198.19.2.0/24"))
		p.Send(codec.NewEndOfRib(codec.RF_IPv4_UC))
		p.Announce(east6, route6)
		assert.ErrorContains(t, r.suspension(), "still arriving")
		p.Send(codec.NewEndOfRib(codec.RF_IPv6_UC))
		assert.NoError(t, r.suspension())
		assert.Equal(t, routes{route4: via(east), route6: via(east6)}, r.routes())
		assert.Equal(t, PeerStats{Addr: routerAddr, Established: true, Sessions: 1, Routes: 2, Updates: 6}, r.Stats().Router)
	})
}

func TestQuietStandsInForEndOfRIB(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		p := r.connect(routerAddr, bgptest.Options{})
		time.Sleep(time.Minute) // the router has not begun
		for _, host := range hosts("198.19.0.0", 20) {
			require.Error(t, r.suspension())
			p.Announce(east, host)
			time.Sleep(quietTime - 200*time.Millisecond)
		}
		require.Error(t, r.suspension())
		time.Sleep(200 * time.Millisecond)
		assert.NoError(t, r.suspension(), "keepalives do not break the quiet")
		assert.Len(t, r.routes(), 20)
	})
}

func TestFlapReplacesTheTable(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		p := r.loadedRouter()
		p.Announce(east, route4, prefix("198.19.2.0/24"))
		p.Close()
		assert.ErrorContains(t, r.suspension(), "closed")
		assert.Zero(t, r.Stats().Router.Routes)

		p = r.connect(routerAddr, bgptest.Options{})
		p.Announce(west, route4)
		assert.Error(t, r.suspension())
		p.EndOfRIB()
		assert.NoError(t, r.suspension())
		assert.Equal(t, routes{route4: via(west)}, r.routes())
	})
}

func TestLoadKeepsLookalikePrefixesApart(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		want := routes{
			prefix("0.0.0.0/0"): via(east), prefix("0.0.0.0/32"): via(west), prefix("255.255.255.255/32"): via(east),
			prefix("::/0"): via(east6), prefix("::/32"): via(east6), prefix("::/96"): via(east6), prefix("::/128"): via(east6),
			prefix("::fffe:0:0/95"): via(east6),
		}
		for range 2 {
			p := r.connect(routerAddr, bgptest.Options{})
			for prefix, action := range want {
				p.Announce(gatewayOf(action), prefix)
			}
			p.EndOfRIB()
			require.NoError(t, r.suspension())
			assert.Equal(t, want, r.routes())
			p.Close()
			require.Error(t, r.suspension())
			delete(want, prefix("0.0.0.0/0"))
		}
	})
}

func TestSessionThatEndsDuringTheLoadResumesNothing(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		_, err := r.table.Watch(fib.Watcher{Suspend: func(reason error) error {
			assert.Error(t, reason)
			return nil
		}})
		require.NoError(t, err)
		p := r.connect(routerAddr, bgptest.Options{})
		p.Announce(east, route4)
		p.EndOfRIB()
		p.Close()
		assert.ErrorContains(t, r.suspension(), "closed")
	})
}

func TestRouteLimit(t *testing.T) {
	simulate(t, func(c *Config) { c.MaxRoutes = 1000 }, func(t *testing.T, r *rig) {
		for _, loaded := range []bool{false, true} {
			p := r.connect(routerAddr, bgptest.Options{})
			if loaded {
				p.EndOfRIB()
			}
			for range 3 {
				p.Announce(east, hosts("198.19.0.0", 1000)...)
			}
			require.False(t, ended(p), "a route counts once")
			p.Announce(east, hosts("198.19.0.0", 20_000)...)
			assert.Equal(t, unhex("0001 01 000003e8"), requireNotified(t, p, 6, 1))
			assert.ErrorContains(t, r.suspension(), "more than the limit of 1000 routes")
			assert.LessOrEqual(t, r.table.Len(), 1200)
		}
	})
}

func TestNextHopsAreBounded(t *testing.T) {
	r := receiver{source: &source{}, actions: map[hop]fib.Action{}}
	var last netip.Addr
	for _, host := range hosts("2001:db8::1", maxGateways) {
		last = host.Addr()
		r.action(hop{last, true})
	}
	assert.Equal(t, via(last), r.action(hop{last, true}))
	assert.Equal(t, nowhere, r.action(hop{last.Next(), true}))
	assert.Len(t, r.actions, maxGateways)
}

func TestRefusedChangeEndsTheSession(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		p := r.loadedRouter()
		_, err := r.table.Watch(fib.Watcher{Before: func(fib.Event) error { return errors.New("a card is stuck") }})
		require.NoError(t, err)
		p.Announce(east, route4)
		requireNotified(t, p, 6, 8)
		assert.ErrorContains(t, r.suspension(), "a card is stuck")
	})
}

func TestSlowTableIsOverdueButKeepsItsSession(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		p := r.loadedRouter()
		_, err := r.table.Watch(fib.Watcher{After: func(fib.Event) { time.Sleep(2 * defaultHoldTime) }})
		require.NoError(t, err)
		p.Announce(east, route4)
		time.Sleep(time.Second)
		assert.True(t, r.table.Overdue())
		time.Sleep(2 * defaultHoldTime)
		assert.False(t, r.table.Overdue())
		assert.False(t, ended(p))
	})
}
