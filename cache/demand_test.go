package cache_test

import (
	"context"
	"math"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
)

// shares refreshes, and returns each destination's part of the planner's demand.
func (r *rig) shares() map[string]float64 {
	shares := map[string]float64{}
	r.planner = plan.PlannerFunc(func(_ context.Context, p plan.Problem) (plan.Plan, error) {
		var total float64
		for _, d := range p.Demand {
			total += float64(d.Weight)
		}
		for _, d := range p.Demand {
			shares[d.Addr.String()] += float64(d.Weight) / total
		}
		return plan.Plan{}, nil
	})
	r.refresh()
	return shares
}

func TestDemandDecaysOnlyWithTraffic(t *testing.T) {
	r := newRig(t, 4, cache.Config{Decay: 0.5})
	r.Record(addr("::ffff:10.0.0.1"), 100)
	r.Record(addr("10.0.0.1"), 100)
	r.Record(netip.Addr{}, 100)
	for range 50 {
		assert.Equal(t, map[string]float64{"10.0.0.1": 1}, r.shares())
	}
	r.Record(addr("fe80::1%eth0"), 300)
	assert.Equal(t, map[string]float64{"10.0.0.1": 0.25, "fe80::1": 0.75}, r.shares())
}

func TestHugeWeightsDoNotOverflow(t *testing.T) {
	r := newRig(t, 4, cache.Config{})
	for _, a := range []string{"10.0.0.1", "10.0.0.1", "10.0.0.1", "10.0.0.2"} {
		r.Record(addr(a), math.MaxUint64)
	}
	assert.Equal(t, map[string]float64{"10.0.0.1": 0.75, "10.0.0.2": 0.25}, r.shares())
}

// The period of this traffic divides the sample rate.
func TestSamplingSeesPeriodicTraffic(t *testing.T) {
	r := newRig(t, 4, cache.Config{})
	pattern := []netip.Addr{addr("10.0.0.1"), addr("10.0.0.2"), addr("10.0.0.1"), addr("10.0.0.3")}
	actions, found := make([]fib.Action, 4), make([]bool, 4)
	for name, send := range map[string]func(){
		"batch": func() { r.LookupBatch(pattern, actions, found) },
		"single": func() {
			for _, a := range pattern {
				r.Lookup(a)
			}
		},
	} {
		for range 50_000 {
			send()
		}
		assert.InDeltaMapValues(t, map[string]float64{"10.0.0.1": 0.5, "10.0.0.2": 0.25, "10.0.0.3": 0.25}, r.shares(), 0.02, name)
	}

	r = newRig(t, 4, cache.Config{SampleRate: -1})
	r.Lookup(pattern[0])
	assert.Empty(t, r.shares())
}

func TestScanLeavesHeavyHittersCached(t *testing.T) {
	const scan, limit, intervals = 1_500_000, 1 << 14, 3
	routes := synth.Table(1, 20_000)
	_, c := onTCAM(t, routes, 400, cache.Config{MaxDestinations: limit})
	rng := rand.New(rand.NewPCG(1, 1))
	v6 := routes[len(routes)-3000:]
	heavy := make([]netip.Addr, 100)
	for i := range heavy {
		heavy[i] = synth.AddrIn(rng, v6[i*30].Prefix)
	}

	for range intervals {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for i := range scan / intervals {
			c.Record(synth.AddrIn(rng, v6[rng.IntN(len(v6))].Prefix), 1) // 80 random bits or more: all distinct
			if i%4 == 0 {
				c.Record(heavy[rng.IntN(len(heavy))], 1)
			}
		}
		runtime.ReadMemStats(&after)
		assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<16))

		require.NoError(t, c.Refresh(t.Context()))
		assert.Equal(t, limit, c.Stats().Destinations)
		for _, a := range heavy {
			assert.Equal(t, cache.Hit, c.Explain(a).Result, a)
		}
	}
}
