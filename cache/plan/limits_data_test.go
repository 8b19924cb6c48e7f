package plan_test

import (
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/internal/synth"
)

// halves deals each packet to one of two halves at random.
func halves(demand []plan.Demand) (planned, heldOut []plan.Demand) {
	rng := rand.New(rand.NewPCG(1, 3))
	for _, d := range demand {
		var first int64
		for range d.Weight {
			first += rng.Int64N(2)
		}
		planned = append(planned, plan.Demand{Addr: d.Addr, Weight: first})
		heldOut = append(heldOut, plan.Demand{Addr: d.Addr, Weight: d.Weight - first})
	}
	return planned, heldOut
}

func percentOf(weight int64, demand []plan.Demand) float64 {
	var total int64
	for _, d := range demand {
		total += d.Weight
	}
	return 100 * float64(weight) / float64(total)
}

func TestDisjointOnHeldOutTraffic(t *testing.T) {
	problem := pchWithTraffic(t)
	var heldOut []plan.Demand
	problem.Demand, heldOut = halves(problem.Demand)
	for slots, misses := range map[int]float64{16_000: 15.6, 64_000: 4.8, 128_000: 1.3} {
		problem.Capacity = plan.Capacity{Slots: slots, Disjoint: true}
		got, err := plan.Disjoint{}.Plan(t.Context(), problem)
		require.NoError(t, err)
		require.NoError(t, plan.Verify(problem, got.Entries))
		require.Equal(t, got.Bound, plan.Score(got.Entries, problem.Demand))
		require.InDelta(t, misses, 100-percentOf(plan.Score(got.Entries, heldOut), heldOut), 0.1, "%d slots", slots)
	}
}

// Nothing that Disjoint allocates may grow with the table.
func TestDisjointIsLean(t *testing.T) {
	problem := plan.Problem{Routes: synth.Table(1, 50_000), Capacity: plan.Capacity{Slots: 100}}
	for _, route := range problem.Routes[:100] {
		problem.Demand = append(problem.Demand, plan.Demand{Addr: route.Prefix.Addr(), Weight: 1})
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := plan.Disjoint{}.Plan(t.Context(), problem)
	runtime.ReadMemStats(&after)
	require.NoError(t, err)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(len(problem.Routes)))
}

// BenchmarkLimits plans for chips, afresh and then with inertia. The gap is that
// between the fresh plan and its bound, in points.
func BenchmarkLimits(b *testing.B) {
	pch, ris := pchWithTraffic(b), withRandomHops(risWithMillion(b), 64)
	bytes := plan.LengthRange(8, 8).Union(plan.LengthRange(16, 16)).Union(plan.LengthRange(24, 24)).Union(plan.LengthRange(32, 32))
	for _, c := range []struct {
		name     string
		problem  plan.Problem
		capacity plan.Capacity
	}{
		{"pch/none", pch, plan.Capacity{Slots: 10_000}},
		{"pch/lengths-8-24", pch, plan.Capacity{Slots: 10_000, IPv4Lengths: plan.LengthRange(8, 24)}},
		{"pch/whole-bytes", pch, plan.Capacity{Slots: 10_000, IPv4Lengths: bytes}},
		{"pch/16-actions", pch, plan.Capacity{Slots: 10_000, Actions: 16}},
		{"pch/256-actions", pch, plan.Capacity{Slots: 10_000, Actions: 256}},
		{"pch/disjoint", pch, plan.Capacity{Slots: 10_000, Disjoint: true}},
		{"pch/disjoint-16-actions", pch, plan.Capacity{Slots: 10_000, Disjoint: true, Actions: 16}},
		{"ris/none", ris, plan.Capacity{Slots: 64_000, IPv6Slots: 2}},
		{"ris/separate-pools", ris, plan.Capacity{Slots: 64_000, IPv6Slots: 2, IPv4Pool: 56_000, IPv6Pool: 8000}},
		{"ris/one-pool", ris, plan.Capacity{Slots: 64_000, IPv6Slots: 2, IPv6Pool: 8000}},
		{"ris/ipv6-0-64,128", ris, plan.Capacity{Slots: 64_000, IPv6Slots: 2, IPv6Lengths: plan.LengthRange(0, 64).Union(plan.LengthRange(128, 128))}},
		{"ris/disjoint-200000", ris, plan.Capacity{Slots: 200_000, Disjoint: true}},
	} {
		c.problem.Capacity = c.capacity
		b.Run(c.name, func(b *testing.B) {
			got := benchmarkPlan(b, c.problem)
			b.ReportMetric(percentOf(got.Bound-got.Hit, c.problem.Demand), "gap-points")
			c.problem.Installed, c.problem.Inertia = got.Entries, 0.35
		})
		b.Run(c.name+"-inertia", func(b *testing.B) { benchmarkPlan(b, c.problem) })
	}
}

func benchmarkPlan(b *testing.B, problem plan.Problem) (got plan.Plan) {
	b.ReportAllocs()
	for b.Loop() {
		var err error
		got, err = plan.Compact{}.Plan(b.Context(), problem)
		require.NoError(b, err)
	}
	require.NoError(b, plan.Verify(problem, got.Entries))
	b.ReportMetric(100-percentOf(got.Hit, problem.Demand), "%miss")
	return got
}
