package solver

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/internal/int128"
)

// contract is what a solver promises: it earns at least the best profit less
// that times loss, a fraction.
type contract struct {
	solver Solver
	rule   rule
	loss   [2]int64
}

var (
	exact       = [2]int64{0, 1}
	noGuarantee = [2]int64{1, 1}
)

var contracts = []contract{
	{BottomUp{}, inTree, exact},
	{BottomUp{ByProfit: true}, inTree, exact},
	{LeftRight{}, inTree, exact},
	{LeftRight{ByProfit: true}, inTree, exact},
	{Optimal{NoPunts: true}, inTree, exact},
	{PuntDP{}, inTreePunts, exact},
	{Optimal{}, inTreePunts, exact},
	{OutTree{}, outTree, exact},
	{FPTAS{}, inTree, [2]int64{1, 10}},
	{FPTAS{Epsilon: 0.25}, inTree, [2]int64{1, 4}},
	{FPTAS{Epsilon: 1}, inTree, [2]int64{1, 2}},
	{PTAS{}, inTree, [2]int64{1, 2}},
	{PTAS{Epsilon: 1.0 / 3}, inTree, [2]int64{1, 3}},
	{PTAS{Epsilon: 0.25}, inTree, [2]int64{1, 4}},
	{Density{}, inTree, [2]int64{1, 2}},
	{Density{NoRefill: true}, inTree, [2]int64{1, 2}},
	{RegionHeap{}, inTree, [2]int64{1, 2}},
	{RegionHeap{NoRefill: true}, inTree, [2]int64{1, 2}},
	{PuntGreedy{}, inTreePunts, noGuarantee},
	{PuntGreedy{NoRefill: true}, inTreePunts, noGuarantee},
}

func checkContracts(t *testing.T, contracts []contract, vertices []Vertex, capacity int64) {
	best := []int64{bruteForce(vertices, capacity, inTree), bruteForce(vertices, capacity, inTreePunts), bruteForce(vertices, capacity, outTree)}
	for _, c := range contracts {
		got, want := solveChecked(t, c.solver, c.rule, vertices, capacity), best[c.rule]
		require.False(t, int128.Product(want, c.loss[0]).Less(int128.Product(want-got.Profit, c.loss[1])), "%#v earns %d of %d", c.solver, got.Profit, want)
		require.Equal(t, c.loss != noGuarantee, got.Bounded, "%#v", c.solver)
		if c.loss == exact {
			require.Equal(t, want, got.Bound, "%#v", c.solver)
		} else if got.Bounded {
			require.GreaterOrEqual(t, got.Bound, want, "%#v", c.solver)
		}
	}
}

func TestSolversAgainstBruteForce(t *testing.T) {
	eachForest(t, smallValues, 300, 11, func(t *testing.T, vertices []Vertex, capacity int64) {
		checkContracts(t, contracts, vertices, capacity)
	})
}

// Sums come near the end of int64, and densities differ in their last bits.
func TestHugeValuesAgainstBruteForce(t *testing.T) {
	const huge = math.MaxInt64/12 - 100
	byWeight := func(c contract) bool {
		return slices.Contains([]Solver{BottomUp{}, LeftRight{}, PuntDP{}}, c.solver)
	}
	byProfit := func(c contract) bool {
		return slices.Contains([]Solver{BottomUp{ByProfit: true}, LeftRight{ByProfit: true}}, c.solver)
	}
	for _, c := range []struct {
		kinds   map[string]values
		refuses func(contract) bool
	}{
		{map[string]values{
			"profits":      func(r *rand.Rand) (int64, int64) { return r.Int64N(5), r.Int64N(huge) },
			"near profits": func(r *rand.Rand) (int64, int64) { return 1 + r.Int64N(2), huge + r.Int64N(3) },
		}, byProfit},
		{map[string]values{"weights": func(r *rand.Rand) (int64, int64) { return r.Int64N(huge), r.Int64N(9) }}, byWeight},
		{map[string]values{
			"both":      func(r *rand.Rand) (int64, int64) { return r.Int64N(huge), r.Int64N(huge) },
			"near both": func(r *rand.Rand) (int64, int64) { return huge + r.Int64N(9), huge + r.Int64N(9) },
		}, func(c contract) bool { return byWeight(c) || byProfit(c) || c.rule == outTree }},
	} {
		able := slices.DeleteFunc(slices.Clone(contracts), c.refuses)
		eachForest(t, c.kinds, 300, 12, func(t *testing.T, vertices []Vertex, capacity int64) {
			checkContracts(t, able, vertices, capacity)
		})
	}
}

func TestUnlimitedCapacity(t *testing.T) {
	for _, c := range contracts {
		require.EqualValues(t, 90, solveChecked(t, c.solver, c.rule, runningExample(), math.MaxInt64).Profit, "%#v", c.solver)
	}
}

func TestDensityAndRegionHeapFindTheSameRegions(t *testing.T) {
	eachForest(t, smallValues, 300, 80, func(t *testing.T, vertices []Vertex, capacity int64) {
		forest := mustForest(t, vertices)
		trimmed, err := forest.pose(capacity, withoutPunts)
		require.NoError(t, err)
		for _, in := range []instance{trimmed, {nodes: forest.nodes}} {
			require.Equal(t, slices.Collect(newTournament(in.binaryForm()).regions()), slices.Collect(in.heapRegions()))
		}
		require.Equal(t, solveChecked(t, Density{}, inTree, vertices, capacity), solveChecked(t, RegionHeap{}, inTree, vertices, capacity))
	})
}

func TestRefillLeavesNothingThatFits(t *testing.T) {
	eachForest(t, smallValues, 100, 40, func(t *testing.T, vertices []Vertex, capacity int64) {
		for _, c := range []struct {
			refilling, stopping Solver
			rule                rule
		}{{RegionHeap{}, RegionHeap{NoRefill: true}, inTree}, {PuntGreedy{}, PuntGreedy{NoRefill: true}, inTreePunts}} {
			got := solveChecked(t, c.refilling, c.rule, vertices, capacity)
			require.GreaterOrEqual(t, got.Profit, solveChecked(t, c.stopping, c.rule, vertices, capacity).Profit)
			rest := slices.Clone(vertices)
			for _, v := range got.Chosen {
				rest[v].Weight, rest[v].Profit = 0, 0
			}
			for _, v := range got.Punts {
				rest[v].Weight = 0
			}
			require.Zero(t, solveChecked(t, Optimal{NoPunts: c.rule == inTree}, c.rule, rest, capacity-got.Weight).Profit)
		}
	})
}

func TestNewForestRejects(t *testing.T) {
	const most = math.MaxInt64
	for want, vertices := range map[string][]Vertex{
		"vertex 0 lies on a cycle":  {{Parent: 0}},
		"vertex 2 lies on a cycle":  {{Parent: NoParent}, {Parent: 2}, {Parent: 3}, {Parent: 2}},
		"parent of vertex 0 is 1":   {{Parent: 1}},
		"parent of vertex 0 is -2":  {{Parent: -2}},
		"negative weight -1":        {{Parent: NoParent, Weight: -1}},
		"negative profit -1":        {{Parent: NoParent, Profit: -1}},
		"weights overflows at vert": {{Parent: NoParent, Weight: most}, {Weight: 1}},
		"profits overflows at vert": {{Parent: NoParent, Profit: most}, {Profit: 1}},
	} {
		_, err := NewForest(vertices)
		require.ErrorIs(t, err, ErrInvalid)
		require.ErrorContains(t, err, want)
	}
}

func TestSolveRejects(t *testing.T) {
	forest := mustForest(t, runningExample())
	for _, c := range contracts {
		_, err := c.solver.Solve(t.Context(), forest, -1)
		require.ErrorIs(t, err, ErrInvalid)
		_, err = c.solver.Solve(t.Context(), nil, 1)
		require.ErrorIs(t, err, ErrInvalid)
		empty, err := c.solver.Solve(t.Context(), new(Forest), 1)
		require.NoError(t, err)
		require.Empty(t, empty.Chosen)
	}
	for _, s := range []Solver{
		FPTAS{Epsilon: -1}, FPTAS{Epsilon: math.NaN()}, PTAS{Epsilon: 1.5}, Optimal{Limit: Limit{Steps: -1}}, PuntDP{Limit{Bytes: -1}},
	} {
		_, err := s.Solve(t.Context(), forest, 1)
		require.ErrorIs(t, err, ErrInvalid, "%#v", s)
	}
}

// fuse is a context that ends once it has been asked often enough.
type fuse struct {
	context.Context
	left int
}

func (f *fuse) Err() error {
	if f.left--; f.left < 0 {
		return context.Canceled
	}
	return nil
}

func TestSolversHonourTheirContext(t *testing.T) {
	vertices := shaped(20_000, func(i int) int { return i/4 - 1 }, func(i int) int64 { return int64(1 + i%7) })
	forest := mustForest(t, vertices)
	loose := Limit{Steps: math.MaxInt64}
	for _, s := range []Solver{
		BottomUp{}, BottomUp{ByProfit: true}, LeftRight{}, LeftRight{ByProfit: true}, PuntDP{}, OutTree{},
		FPTAS{}, PTAS{Limit: loose}, Density{}, RegionHeap{}, PuntGreedy{},
	} {
		for _, asked := range []int{0, 1} {
			ctx := &fuse{t.Context(), asked}
			_, err := s.Solve(ctx, forest, 19_000)
			require.ErrorIs(t, err, context.Canceled, "%#v", s)
			require.Greater(t, ctx.left, -5, "%#v went on", s)
		}
	}
}

func allocatedBy(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestLimitsRefuseBeforeAllocating(t *testing.T) {
	const n = 100_000
	vertices := shaped(n, func(i int) int { return i - 1 }, func(i int) int64 { return int64(1000 + i) })
	forest := mustForest(t, vertices)
	for s, advice := range map[Solver]string{
		BottomUp{}: "optimal without punts", BottomUp{ByProfit: true}: "optimal without punts",
		LeftRight{}: "optimal without punts", LeftRight{ByProfit: true}: "optimal without punts",
		FPTAS{}: "optimal without punts", PTAS{}: "optimal without punts", PTAS{Epsilon: 1e-300}: "optimal without punts",
		PuntDP{}: "optimal", Density{}: "region-heap", OutTree{}: "raise its limit",
	} {
		var err error
		allocated := allocatedBy(func() { _, err = s.Solve(t.Context(), forest, n-1) })
		require.ErrorIs(t, err, ErrTooLarge, "%#v", s)
		require.ErrorContains(t, err, advice)
		require.Less(t, allocated, uint64(500*n), "%#v", s)
	}
}

func TestLimitIsAdjustable(t *testing.T) {
	forest := mustForest(t, runningExample())
	for limit, want := range map[Limit]string{{Bytes: 100}: "bytes and the limit is 100;", {Steps: 20}: "steps and the limit is 20;"} {
		for _, s := range []Solver{BottomUp{Limit: limit}, LeftRight{Limit: limit}, PuntDP{limit}, OutTree{limit}, FPTAS{Limit: limit}} {
			_, err := s.Solve(t.Context(), forest, 10)
			require.ErrorIs(t, err, ErrTooLarge, "%#v", s)
			require.ErrorContains(t, err, want)
		}
	}
}

// A comb whose teeth come first would keep a row for each tooth in its own order.
func TestLeftRightKeepsFewRows(t *testing.T) {
	const n, capacity = 2000, 1999
	comb := shaped(n, func(i int) int { return (i+1)/2*2 - 2 }, func(i int) int64 { return int64(1 + i%5) })
	forest := mustForest(t, comb)
	var got Solution
	var err error
	allocated := allocatedBy(func() { got, err = LeftRight{}.Solve(t.Context(), forest, capacity) })
	require.NoError(t, err)
	require.Less(t, allocated, uint64(300*n+16*capacity*12))
	require.Equal(t, solveChecked(t, BottomUp{}, inTree, comb, capacity).Profit, got.Profit)
}

// shaped returns n vertices of weight 1. A negative parent makes a root.
func shaped(n int, parent func(i int) int, profit func(i int) int64) []Vertex {
	vertices := make([]Vertex, n)
	for i := range vertices {
		vertices[i] = Vertex{Parent: max(parent(i), NoParent), Weight: 1, Profit: profit(i)}
	}
	return vertices
}

func TestMillionVertices(t *testing.T) {
	n := scaled(scaled(1_000_000))
	rng := rand.New(rand.NewPCG(1, 2))
	for shape, parent := range map[string]func(int) int{"chain": func(i int) int { return i - 1 }, "star": func(i int) int { return min(i-1, 0) }} {
		for kind, profit := range map[string]func(int) int64{
			"periodic": func(i int) int64 { return int64(1 + i%3) },
			"equal":    func(int) int64 { return 7 },
			"bytes":    func(int) int64 { return rng.Int64N(1 << 40) },
		} {
			vertices := shaped(n, parent, profit)
			capacities := []int64{1000}
			if kind == "bytes" {
				capacities = append(capacities, int64(n/2))
			}
			for _, capacity := range capacities {
				t.Run(fmt.Sprint(shape, "/", kind, "/", capacity), func(t *testing.T) {
					for r, greedy := range map[rule]Solver{inTree: RegionHeap{}, inTreePunts: PuntGreedy{}} {
						best := solveChecked(t, Optimal{NoPunts: r == inTree}, r, vertices, capacity)
						require.Equal(t, best.Profit, best.Bound)
						require.LessOrEqual(t, solveChecked(t, greedy, r, vertices, capacity).Profit, best.Profit)
					}
				})
			}
		}
	}
}
