//go:build long

package sim_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sim"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/tcam"
)

const (
	// The first interval has an empty cache, and the second a first plan.
	warmIntervals, steadyIntervals = 3, 3
	// After the hot set is replaced, the first interval still has the old plan.
	shiftedIntervals = 3
)

// steadyState is a mean over the steady intervals.
type steadyState struct {
	missPercent, writes float64
}

type compactFigures struct {
	compact, afresh, optimal steadyState
	shiftedMissPercent       [shiftedIntervals]float64
}

// drawIntervals draws 5,000,000 packets an interval by Zipf's law, summed by
// destination. Sums of exponential gaps are uniform draws in sorted order, which
// saves a search for each packet.
func drawIntervals(routes []fib.Route) (intervals [][]sim.Packet) {
	rng, placer := rand.New(rand.NewPCG(1, 2)), synth.NewTraffic(1, routes, 1)
	destinations, draws := make([]netip.Addr, 500_000), make([]float64, 5_000_000)
	var harmonic float64
	for rank := range destinations {
		harmonic += 1 / float64(rank+1)
	}
	for interval := range warmIntervals + steadyIntervals + shiftedIntervals {
		if interval == 0 || interval == warmIntervals+steadyIntervals {
			for rank := range destinations {
				placer.Drift(1)
				destinations[rank] = placer.Next()
			}
		}
		var sum float64
		for i := range draws {
			sum += rng.ExpFloat64()
			draws[i] = sum
		}
		sum += rng.ExpFloat64()

		var demand []sim.Packet
		next, edge := 0, 0.0
		for rank, addr := range destinations {
			first := next
			for edge += sum / harmonic / float64(rank+1); next < len(draws) && draws[next] < edge; {
				next++
			}
			if next > first {
				demand = append(demand, sim.Packet{Demand: plan.Demand{Addr: addr, Weight: int64(next - first)}})
			}
		}
		intervals = append(intervals, demand)
	}
	return intervals
}

// measureCompact runs pch-2015 in 10,000 slots with the default settings, then
// without inertia, then with the optimal planner.
func measureCompact(tb testing.TB) (figures compactFigures) {
	routes := realdata.Table(tb, "pch-2015")
	table := fibtest.Load(tb, routes)
	packets := drawIntervals(routes)
	run := func(config cache.Config, shifted int) (steady steadyState, after []sim.Interval) {
		backend, err := tcam.NewBackend(plan.Capacity{Slots: 10_000})
		require.NoError(tb, err)
		result, err := sim.Run(tb.Context(), sim.Config{
			Table: table, Cards: []sim.Backend{backend}, Cache: config,
			Traffic: sim.Traffic{
				Intervals: warmIntervals + steadyIntervals + shifted,
				Packets:   func(interval, _ int) sim.Stream { return sim.StreamOf(packets[interval]) },
			},
		})
		require.NoError(tb, err)
		intervals := result.Intervals
		for _, interval := range intervals {
			require.Zero(tb, interval.Wrong)
		}
		for _, interval := range intervals[warmIntervals:][:steadyIntervals] {
			steady.missPercent += 100 * (1 - interval.HitRatio) / steadyIntervals
			steady.writes += float64(interval.Writes) / steadyIntervals
		}
		return steady, intervals[warmIntervals+steadyIntervals:]
	}

	var shifted []sim.Interval
	figures.compact, shifted = run(cache.Config{}, shiftedIntervals)
	figures.afresh, _ = run(cache.Config{Inertia: -1}, 0)
	figures.optimal, _ = run(cache.Config{Planner: plan.Optimal{}}, 0)
	for i, interval := range shifted {
		figures.shiftedMissPercent[i] = 100 * (1 - interval.HitRatio)
	}
	return figures
}

func TestCompactOverIntervals(t *testing.T) {
	f := measureCompact(t)
	t.Logf("%+v", f)
	assert.LessOrEqual(t, f.compact.missPercent, 0.7*f.optimal.missPercent, "misses against optimal")
	assert.LessOrEqual(t, 5*f.compact.writes, f.afresh.writes, "writes against planning afresh")
	assert.LessOrEqual(t, f.compact.missPercent, f.afresh.missPercent+0.3, "misses against planning afresh")
	assert.Greater(t, f.shiftedMissPercent[0], f.compact.missPercent+20, "the new hot set is new")
	assert.LessOrEqual(t, f.shiftedMissPercent[2], f.compact.missPercent+2, "misses in its third interval")
}

func BenchmarkCompactOverIntervals(b *testing.B) {
	var f compactFigures
	for b.Loop() {
		f = measureCompact(b)
	}
	b.ReportMetric(f.compact.missPercent, "%miss")
	b.ReportMetric(f.afresh.missPercent, "%miss-afresh")
	b.ReportMetric(f.optimal.missPercent, "%miss-optimal")
	b.ReportMetric(f.compact.writes, "writes")
	b.ReportMetric(f.afresh.writes, "writes-afresh")
	b.ReportMetric(f.optimal.writes, "writes-optimal")
	b.ReportMetric(f.shiftedMissPercent[0], "%miss-shift-1")
	b.ReportMetric(f.shiftedMissPercent[1], "%miss-shift-2")
	b.ReportMetric(f.shiftedMissPercent[2], "%miss-shift-3")
}
