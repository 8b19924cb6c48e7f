package plan_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/solver"
)

func pchWithTraffic(tb testing.TB) plan.Problem {
	return plan.Problem{Routes: realdata.Table(tb, "pch-2015"), Demand: realdata.Demand(tb)}
}

// risWithMillion has a million destinations with Zipf weights, half of them IPv6.
func risWithMillion(tb testing.TB) plan.Problem {
	problem := plan.Problem{Routes: realdata.Table(tb, "ris-2026")}
	n := slices.IndexFunc(problem.Routes, func(r fib.Route) bool { return r.Prefix.Addr().Is6() })
	families, rng := [2][]fib.Route{problem.Routes[:n], problem.Routes[n:]}, rand.New(rand.NewPCG(1, 1))
	for rank := range 1_000_000 {
		routes := families[rank%2]
		addr := synth.AddrIn(rng, routes[rng.IntN(len(routes))].Prefix)
		problem.Demand = append(problem.Demand, plan.Demand{Addr: addr, Weight: 1 + 1_000_000/int64(rank+1)})
	}
	return problem
}

// withRandomHops gives each route one of n next hops, whatever its neighbours have.
func withRandomHops(problem plan.Problem, n int) plan.Problem {
	actions, rng := synth.Actions(n), rand.New(rand.NewPCG(2, 2))
	problem.Routes = slices.Clone(problem.Routes)
	for i := range problem.Routes {
		problem.Routes[i].Action = actions[rng.IntN(n)]
	}
	return problem
}

func TestCompactReachesKnownBounds(t *testing.T) {
	problem := pchWithTraffic(t)
	for slots, bound := range map[int]int64{1000: 2_897_337, 10_000: 4_065_943, 64_000: 4_865_345} {
		problem.Capacity.Slots = slots
		got, err := plan.Compact{}.Plan(t.Context(), problem)
		require.NoError(t, err)
		require.NoError(t, plan.Verify(problem, got.Entries))
		require.Equal(t, plan.Score(got.Entries, problem.Demand), got.Hit)
		require.Equal(t, bound, got.Hit)
		require.Equal(t, bound, got.Bound)
	}
}

// BenchmarkCompact reports the time as a multiple of punt-greedy's, and the
// misses beside those of optimal.
func BenchmarkCompact(b *testing.B) {
	for _, input := range []struct {
		name string
		load func(testing.TB) plan.Problem
	}{
		{"pch-2015", pchWithTraffic},
		{"pch-2015-random-hops", func(tb testing.TB) plan.Problem { return withRandomHops(pchWithTraffic(tb), 3771) }},
		{"ris-2026-unnamed", risWithMillion},
	} {
		b.Run(input.name, func(b *testing.B) {
			problem := input.load(b)
			for _, slots := range []int{1000, 10_000, 64_000} {
				problem.Capacity.Slots = slots
				b.Run(fmt.Sprint(slots), func(b *testing.B) { compareWithGreedy(b, problem) })
			}
		})
	}
}

func compareWithGreedy(b *testing.B, problem plan.Problem) {
	var compact plan.Plan
	var greedyTime time.Duration
	var err error
	b.ReportAllocs()
	for b.Loop() {
		compact, err = plan.Compact{}.Plan(b.Context(), problem)
		require.NoError(b, err)

		b.StopTimer()
		start := time.Now()
		_, err = plan.Knapsack{Solver: solver.PuntGreedy{}}.Plan(b.Context(), problem)
		greedyTime += time.Since(start)
		require.NoError(b, err)
		b.StartTimer()
	}
	optimal, err := plan.Optimal{}.Plan(b.Context(), problem)
	require.NoError(b, err)
	require.GreaterOrEqual(b, compact.Hit, optimal.Hit)
	var total int64
	for _, d := range problem.Demand {
		total += d.Weight
	}
	b.ReportMetric(float64(b.Elapsed())/float64(greedyTime), "x-punt-greedy")
	b.ReportMetric(100*float64(total-compact.Hit)/float64(total), "%miss")
	b.ReportMetric(100*float64(total-optimal.Hit)/float64(total), "%miss-optimal")
	b.ReportMetric(float64(compact.Bound-compact.Hit), "gap")
}

func BenchmarkVerify(b *testing.B) {
	problem := risWithMillion(b)
	problem.Capacity.Slots = 64_000
	got, err := plan.Compact{}.Plan(b.Context(), problem)
	require.NoError(b, err)
	b.ReportAllocs()
	for b.Loop() {
		require.NoError(b, plan.Verify(problem, got.Entries))
	}
}
