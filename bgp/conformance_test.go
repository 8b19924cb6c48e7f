package bgp

import (
	"maps"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/backendtest"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/bgptest"
)

// noLag is a backend whose barrier waits until the switch has caught up. With
// it, the weaker promise is the whole promise, and the suite can check that.
type noLag struct {
	*Backend
	rig *rig
	sw  *bgptest.Peer
}

func (n noLag) Barrier() error {
	want := n.rig.entries()
	if n.serving.Load() == 0 {
		want = nil
	}
	for deadline := time.Now().Add(time.Minute); !maps.Equal(want, n.sw.Routes()); runtime.Gosched() {
		require.True(n.rig.t, time.Now().Before(deadline), "the switch has %v, not %v", n.sw.Routes(), want)
	}
	return nil
}

func (n noLag) SetBypass(on bool) error {
	require.NoError(n.rig.t, n.Backend.SetBypass(on))
	return n.Barrier()
}

func (n noLag) matchOnTheSwitch(a netip.Addr) (fib.Action, cache.Result) {
	if action, ok := n.sw.Table.Lookup(a); ok {
		return action, cache.Hit
	}
	return fib.Action{}, cache.Miss
}

func TestConformance(t *testing.T) {
	actions := []fib.Action{via(east6), via(west6), via(west6.Next())} // they serve both families
	start := func(t *testing.T, capacity plan.Capacity, switches ...netip.Addr) *rig {
		config := testConfig()
		config.Capacity, config.Switches, config.MaxLag = capacity, switches, time.Hour
		return newRig(t, config)
	}
	t.Run("dry run on a chip", func(t *testing.T) {
		backendtest.Run(t, func(t *testing.T, slots int) backendtest.Subject {
			chip := plan.Capacity{Slots: slots, IPv4Pool: slots/2 + 1, IPv6Slots: 2, IPv6Lengths: plan.LengthRange(0, 64), Actions: 2}
			return backendtest.Subject{Backend: start(t, chip).backend, Actions: actions, NoRoom: true}
		})
	})
	t.Run("as a switch sees it", func(t *testing.T) {
		backendtest.Run(t, func(t *testing.T, slots int) backendtest.Subject {
			r := start(t, plan.Capacity{Slots: slots}, switchAddr)
			r.backend.holdDown = 0 // every barrier would wait it out
			n := noLag{r.backend, r, bgptest.Connect(t, r.dial(switchAddr), bgptest.Options{})}
			require.Eventually(t, func() bool { return r.Stats().Switches[0].Established }, time.Minute, time.Millisecond)
			return backendtest.Subject{Backend: n, Match: n.matchOnTheSwitch, Actions: actions, NoRoom: true}
		})
	})
}
