package lab

import (
	"context"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/ebpf"
)

// The planner chooses nothing, so only admission can make a flow hit. A loaded
// machine may stall any one flow, so there are several.
func TestHeavyNewFlowHitsWithinASecond(t *testing.T) {
	n := testNetwork(t)
	nothing := plan.PlannerFunc(func(context.Context, plan.Problem) (plan.Plan, error) { return plan.Plan{}, nil })
	r, err := newRouter(t.Context(), n, Config{Layout: ebpf.LayoutArray}, ebpf.Config{}, cache.Config{Planner: nothing, Interval: time.Hour})
	require.NoError(t, err)
	closeAtEnd(t, r.close)
	s := kernelScenario(t, n)
	s.change = r.change
	require.NoError(t, s.apply(t.Context(), firstRoutes()...))

	for _, f := range families {
		var delays []time.Duration
		for i := 0; len(delays) == 0 || delays[i-1] > time.Second; i++ {
			require.Less(t, i, driftRoutes/sinks, "the flows hit after %v", delays)
			// The routes between these lead elsewhere, so no entry serves two.
			flow := udpFlow(f.addr(netip.MustParseAddr(fmt.Sprintf("242.%d.0.1", sinks*i))))
			start, before := time.Now(), r.cache.Stats()
			require.NoError(t, s.awaitHits(t.Context(), flow, r.hits))
			delays = append(delays, time.Since(start))
			after := r.cache.Stats()
			require.Greater(t, after.Misses, before.Misses)
			require.Greater(t, after.Admissions, before.Admissions)
		}
		t.Logf("%v: hits after %v", f, delays)
	}
	_, err = s.result()
	require.NoError(t, err)
}
