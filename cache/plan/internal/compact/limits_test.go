package compact_test

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cache/plan/internal/compact"
	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

// someLengths draws every length, a range, or a dense or a sparse set.
func someLengths(rng *rand.Rand, longest int) plan.Lengths {
	switch rng.IntN(6) {
	case 0:
		return plan.Lengths{}
	case 1:
		return plan.LengthRange(rng.IntN(longest/2), longest-rng.IntN(longest/2))
	}
	lengths, oneIn := plan.LengthRange(1, 0), []int{2, 2, 3, 5, 20}[rng.IntN(5)]
	for bits := range longest + 1 {
		if rng.IntN(oneIn) == 0 {
			lengths = lengths.Union(plan.LengthRange(bits, bits))
		}
	}
	return lengths
}

// withLimits gives a capacity lengths, and pools that are absent, separate or overlapping.
func withLimits(c plan.Capacity, seed uint64) plan.Capacity {
	rng := rand.New(rand.NewPCG(seed, 7))
	if rng.IntN(4) > 0 {
		c.IPv4Lengths, c.IPv6Lengths = someLengths(rng, 32), someLengths(rng, 128)
	}
	if rng.IntN(3) > 0 {
		c.IPv4Pool, c.IPv6Pool = rng.IntN(c.Slots+1), rng.IntN(c.Slots+1)
	}
	return c
}

// TestLimitsMatchBruteForce tries every set of entries on tiny spaces, one of them
// beside the IPv4-mapped block, and leaves the limits to plan.Verify.
func TestLimitsMatchBruteForce(t *testing.T) {
	actions := append(synth.Actions(3), fib.Action{})
	for seed := range uint64(seeds(120)) {
		rng := rand.New(rand.NewPCG(seed, 3))
		root6 := netip.MustParsePrefix([]string{"2001:db8::/126", "::fffc:0:0/94"}[rng.IntN(2)])
		var prefixes []netip.Prefix
		var problem plan.Problem
		var grow func(p netip.Prefix, depth int)
		grow = func(p netip.Prefix, depth int) {
			if p == cidr.Mapped {
				return
			}
			prefixes = append(prefixes, p)
			if rng.IntN(2) == 0 {
				problem.Routes = append(problem.Routes, fib.Route{Prefix: p, Action: actions[rng.IntN(4)]})
			}
			if depth == 0 && p.Addr().String() != "::fffe:0:0" || depth < 0 {
				problem.Demand = append(problem.Demand, plan.Demand{Addr: p.Addr(), Weight: rng.Int64N(10)})
				return
			}
			for _, half := range splitPrefix(p) {
				grow(half, depth-1)
			}
		}
		grow(netip.MustParsePrefix("10.0.0.0/29"), 3)
		grow(root6, 2)
		problem.Capacity = withLimits(plan.Capacity{Slots: 1 + rng.IntN(3), IPv6Slots: 1 + rng.IntN(2), Actions: rng.IntN(3), Disjoint: seed%2 == 0}, seed)
		if root6.Bits() == 94 { // no entry may be longer than those that are tried
			problem.Capacity.IPv6Lengths = plan.LengthRange(1, 0)
			for bits := 94; bits <= 96; bits++ {
				problem.Capacity.IPv6Lengths = problem.Capacity.IPv6Lengths.Union(plan.LengthRange(bits+rng.IntN(2), bits))
			}
		}

		var best int64
		var try func(entries []plan.Entry, rest []netip.Prefix, free int)
		try = func(entries []plan.Entry, rest []netip.Prefix, free int) {
			var hit int64
			for _, d := range problem.Demand {
				if !ruletext.Scan(entries, d.Addr).IsZero() {
					hit += d.Weight
				}
			}
			if hit > best && plan.Verify(problem, entries) == nil {
				best = hit
			}
			for i, p := range rest {
				for _, action := range actions {
					if left := free - problem.Capacity.SlotsFor(p); left >= 0 {
						try(append(entries, plan.Entry{Prefix: p, Action: action}), rest[i+1:], left)
					}
				}
			}
		}
		try(nil, slices.DeleteFunc(prefixes, func(p netip.Prefix) bool { return !problem.Capacity.Takes(p) }), problem.Capacity.Slots)
		got := planCompact(t, problem)
		require.Equal(t, [2]int64{best, best}, [2]int64{got.Hit, got.Bound}, "seed %d", seed)
	}
}

func seeds(n int) int {
	if testing.Short() {
		return n / 10
	}
	return n
}

func TestCompactIsExactUnderPoolsAndLengths(t *testing.T) {
	for routes, tables := range map[int]int{3: 300, 10: 300, 40: 60} {
		t.Run(fmt.Sprint(routes, " routes"), func(t *testing.T) {
			for seed := range uint64(seeds(tables)) {
				problem := tangledProblem(seed, routes)
				problem.Capacity.Slots += int(seed % 8)
				problem.Capacity = withLimits(problem.Capacity, seed)
				got, want := planCompact(t, problem), slowBest(problem)
				require.Equal(t, [2]int64{want, want}, [2]int64{got.Hit, got.Bound}, "seed %d", seed)
			}
		})
	}
}

// slowDisjoint returns the best hit of entries that do not nest: each destination
// names the widest entry that plan.Verify accepts, and every split of the slots is tried.
func slowDisjoint(problem plan.Problem) (best int64) {
	weights := map[netip.Prefix]int64{}
	for _, d := range problem.Demand {
		action := ruletext.Scan(problem.Routes, d.Addr)
		for bits := range d.Addr.BitLen() + 1 {
			e := plan.Entry{Prefix: netip.PrefixFrom(d.Addr, bits).Masked(), Action: action}
			if problem.Capacity.Takes(e.Prefix) && plan.Verify(plan.Problem{Routes: problem.Routes, Capacity: problem.Capacity}, []plan.Entry{e}) == nil {
				weights[e.Prefix] += d.Weight
				break
			}
		}
	}
	curve := func(all netip.Prefix) []int64 {
		var heaviest []int64
		for p, weight := range weights {
			if all.Overlaps(p) {
				heaviest = append(heaviest, weight)
			}
		}
		slices.Sort(heaviest)
		sums := []int64{0}
		for _, weight := range slices.Backward(heaviest) {
			sums = append(sums, sums[len(sums)-1]+weight)
		}
		return sums
	}
	return bestSplit(problem.Capacity, curve(all4), curve(all6))
}

func TestDisjointIsExact(t *testing.T) {
	for seed := range uint64(seeds(150)) {
		problem := tangledProblem(seed, []int{3, 10, 30}[seed%3])
		problem.Demand = problem.Demand[:min(len(problem.Demand), 50)]
		problem.Capacity = withLimits(problem.Capacity, seed)
		problem.Capacity.Disjoint = true
		got, want := planCompact(t, problem), slowDisjoint(problem)
		require.Equal(t, [2]int64{want, want}, [2]int64{got.Hit, got.Bound}, "seed %d", seed)
	}
}

func TestDisjointChoices(t *testing.T) {
	const rivals = "10.0.0.0/8=a 20.0.0.0/8=b"
	for _, c := range []struct {
		name, routes, demand, installed string
		slots                           int
		want                            string
	}{
		{name: "merges neighbours", routes: "10.0.0.0/9=a 10.128.0.0/9=a", demand: "10.0.0.1=1", slots: 1, want: "10.0.0.0/8=a"},
		{name: "goes round a hole", routes: "10.0.0.0/8=a 10.0.0.0/10=local", slots: 9, want: "10.64.0.0/10=a 10.128.0.0/9=a"},
		{name: "no default route", routes: "0.0.0.0/0=a", slots: 9, want: "0.0.0.0/1=a 128.0.0.0/1=a"},
		{name: "spare slot", routes: "10.0.0.1/32=a 20.0.0.0/16=b 30.0.0.0/8=c", demand: "10.0.0.1=1", slots: 2, want: "10.0.0.1/32=a 30.0.0.0/8=c"},
		{name: "inertia keeps a near equal", routes: rivals, demand: "10.0.0.1=100 20.0.0.1=90", installed: "20.0.0.0/8=b", slots: 1, want: "20.0.0.0/8=b"},
		{name: "inertia keeps an idle equal", routes: rivals, installed: "20.0.0.0/8=b", slots: 1, want: "20.0.0.0/8=b"},
		{name: "inertia yields", routes: rivals, demand: "10.0.0.1=100 20.0.0.1=50", installed: "20.0.0.0/8=b", slots: 1, want: "10.0.0.0/8=a"},
		{name: "stale entry", routes: rivals, demand: "10.0.0.1=100 20.0.0.1=99", installed: "20.0.0.0/8=a", slots: 1, want: "10.0.0.0/8=a"},
	} {
		got, err := plan.Disjoint{}.Plan(t.Context(), plan.Problem{
			Routes: ruletext.Parse[fib.Route](c.routes), Demand: parseDemand(t, c.demand), Installed: ruletext.Parse[plan.Entry](c.installed),
			Capacity: plan.Capacity{Slots: c.slots, IPv4Lengths: plan.LengthRange(1, 32)}, Inertia: 0.3,
		})
		require.NoError(t, err)
		require.Equal(t, ruletext.Parse[plan.Entry](c.want), got.Entries, c.name)
	}
}

// On large tables, and with inertia, no limit may be broken and no bound be false.
func TestLimitsOnLargerTables(t *testing.T) {
	for seed := range uint64(seeds(120)) {
		problem := tangledProblem(seed, []int{20, 100, 1500}[seed%3])
		problem.Capacity.Slots /= []int{1, 5, 40}[seed/3%3]
		problem.Capacity = withLimits(problem.Capacity, seed)
		problem.Capacity.Actions = []int{0, 0, 1, 3}[seed%4]
		problem.Capacity.Disjoint = true
		flat := planCompact(t, problem)
		problem.Capacity.Disjoint = false
		fresh := planCompact(t, problem)
		require.GreaterOrEqual(t, fresh.Bound, flat.Hit, "seed %d", seed)
		require.GreaterOrEqual(t, fresh.Hit, flat.Hit-flat.Hit/1000, "seed %d", seed)

		problem.Installed, problem.Inertia = fresh.Entries, 0.5
		steady := planCompact(t, problem)
		require.GreaterOrEqual(t, steady.Bound, fresh.Hit, "seed %d", seed)
		require.GreaterOrEqual(t, steady.Hit, fresh.Hit-fresh.Hit/100, "seed %d", seed)

		problem.Installed, problem.Capacity.Disjoint = flat.Entries, true
		require.Equal(t, flat.Hit, planCompact(t, problem).Hit, "seed %d", seed)
	}
}

func TestTrimmedTrieIsExactUnderLimitsOrSaysSo(t *testing.T) {
	trimmed := 0
	for seed := range uint64(300) {
		problem := tangledProblem(seed, 30)
		problem.Capacity.Slots /= 4
		problem.Capacity = withLimits(problem.Capacity, seed)
		if len(problem.Demand) == 0 {
			continue
		}
		got, err := compact.SolveAboveHalf(t.Context(), restate(problem), problem.Demand[0].Weight)
		if err != nil {
			require.ErrorIs(t, err, compact.ErrPriceTooLow)
			continue
		}
		trimmed++
		want := planCompact(t, problem).Hit
		require.NoError(t, plan.Verify(problem, rules.Convert[plan.Entry](got.Entries)))
		require.Equal(t, [2]int64{want, want}, [2]int64{got.Hit, got.Bound}, "seed %d", seed)
	}
	require.Greater(t, trimmed, 30)
}

// With too many choices of actions to try them all, the plan is still near the
// best of them, and the bound above it.
func TestBudgetOfActionsAgainstEveryChoice(t *testing.T) {
	actions := synth.Actions(8)
	for seed := range uint64(6) {
		routes := synth.Table(seed, 1500)
		for i := range routes {
			routes[i].Action = actions[(i/7*i/7+i/50)%len(actions)]
		}
		problem := plan.Problem{
			Routes: routes, Demand: sampleDemand(synth.NewTraffic(seed, routes, 2000), 3000),
			Capacity: plan.Capacity{Slots: []int{8, 40, 200}[seed%3], Disjoint: seed%2 == 0},
		}
		var best int64
		for i, a := range actions {
			for _, b := range actions[:i] {
				pair := problem
				pair.Routes = slices.Clone(routes)
				for j, r := range routes {
					if r.Action != a && r.Action != b {
						pair.Routes[j].Action = fib.Local.Action()
					}
				}
				best = max(best, planCompact(t, pair).Hit)
			}
		}
		problem.Capacity.Actions = 2
		got := planCompact(t, problem)
		require.GreaterOrEqual(t, got.Bound, best, "seed %d", seed)
		require.GreaterOrEqual(t, got.Hit, best-best/100, "seed %d", seed)
	}
}

// The busiest action is not the best one if its traffic is spread too thin for the slots.
func TestBudgetOfActionsWeighsSlots(t *testing.T) {
	var problem plan.Problem
	actions, thin := synth.Actions(300), fib.Drop.Action()
	for i := range 3000 {
		route := fib.Route{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 6), byte(i << 2), 0}), 24), Action: thin}
		weight := int64(1)
		if i < len(actions) {
			route.Action, weight = actions[i], int64(i+1)
		}
		problem.Routes = append(problem.Routes, route)
		problem.Demand = append(problem.Demand, plan.Demand{Addr: route.Prefix.Addr(), Weight: weight})
	}
	for _, disjoint := range []bool{false, true} {
		problem.Capacity = plan.Capacity{Slots: 20, Actions: 2, Disjoint: disjoint}
		require.EqualValues(t, 300+299, planCompact(t, problem).Hit)
	}
}

func TestOnlyHostEntriesStayFew(t *testing.T) {
	problem := plan.Problem{
		Routes: ruletext.Parse[fib.Route]("0.0.0.0/0=a ::/0=b"), Demand: parseDemand(t, "10.0.0.1=1 2001:db8::1=2 ::1=4"),
		Capacity: plan.Capacity{Slots: math.MaxInt, IPv4Lengths: plan.LengthRange(32, 32), IPv6Lengths: plan.LengthRange(128, 128)},
	}
	for _, problem.Capacity.Disjoint = range []bool{false, true} {
		got := planCompact(t, problem)
		require.EqualValues(t, 7, got.Hit)
		require.Less(t, len(got.Entries), 1000)
	}
	size, err := compact.TrieSize(t.Context(), restate(problem))
	require.NoError(t, err)
	require.Less(t, size, 60)
}

func TestLimitedPlansStopAtAnyPoint(t *testing.T) {
	problem := tangledProblem(3, 60)
	problem.Capacity.IPv4Pool, problem.Capacity.Actions = 2, 1
	for _, planner := range []plan.Planner{plan.Compact{}, plan.Disjoint{}} {
		want, err := planner.Plan(t.Context(), problem)
		require.NoError(t, err)
		for checks := 0; ; checks++ {
			got, err := planner.Plan(&countdownContext{t.Context(), checks}, problem)
			if err == nil {
				require.Equal(t, want, got)
				require.Greater(t, checks, 2)
				break
			}
			require.ErrorIs(t, err, context.Canceled)
		}
	}
}
