package compact_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cache/plan/internal/compact"
	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

// planCompact plans, and checks what must hold of every plan.
func planCompact(t require.TestingT, problem plan.Problem) plan.Plan {
	got, err := plan.Compact{}.Plan(context.Background(), problem)
	require.NoError(t, err)
	require.NoError(t, plan.Verify(problem, got.Entries))
	require.Equal(t, plan.Score(got.Entries, problem.Demand), got.Hit)
	require.True(t, got.Bounded)
	require.GreaterOrEqual(t, got.Bound, got.Hit)
	require.True(t, slices.IsSortedFunc(got.Entries, func(a, b plan.Entry) int { return a.Prefix.Compare(b.Prefix) }))
	return got
}

func splitPrefix(p netip.Prefix) [2]netip.Prefix {
	return [2]netip.Prefix{netip.PrefixFrom(p.Addr(), p.Bits()+1), netip.PrefixFrom(cidr.Last(p), p.Bits()+1).Masked()}
}

// prefixesWithin returns p and every prefix in it, in order.
func prefixesWithin(p netip.Prefix) []netip.Prefix {
	if p.IsSingleIP() {
		return []netip.Prefix{p}
	}
	halves := splitPrefix(p)
	return slices.Concat([]netip.Prefix{p}, prefixesWithin(halves[0]), prefixesWithin(halves[1]))
}

// TestCompactMatchesBruteForce tries every set of entries on two tiny spaces.
func TestCompactMatchesBruteForce(t *testing.T) {
	prefixes := slices.Concat(prefixesWithin(netip.MustParsePrefix("10.0.0.0/29")), prefixesWithin(netip.MustParsePrefix("2001:db8::/127")))
	actions := []fib.Action{{}, fib.Drop.Action(), fib.Unnamed(), fib.Local.Action()}
	rapid.Check(t, func(t *rapid.T) {
		problem := plan.Problem{Capacity: plan.Capacity{Slots: rapid.IntRange(0, 4).Draw(t, "slots"), IPv4Slots: 1, IPv6Slots: rapid.IntRange(1, 3).Draw(t, "width")}}
		for _, p := range prefixes {
			if rapid.Bool().Draw(t, "routed") {
				problem.Routes = append(problem.Routes, fib.Route{Prefix: p, Action: actions[rapid.IntRange(1, 3).Draw(t, "action")]})
			}
			if p.IsSingleIP() {
				problem.Demand = append(problem.Demand, plan.Demand{Addr: p.Addr(), Weight: rapid.Int64Range(0, 9).Draw(t, "weight")})
			}
		}
		var truth []fib.Action
		for _, d := range problem.Demand {
			truth = append(truth, ruletext.Scan(problem.Routes, d.Addr))
		}
		var best int64
		var try func(entries []plan.Entry, rest []netip.Prefix, free int)
		try = func(entries []plan.Entry, rest []netip.Prefix, free int) {
			hit, safe := int64(0), true
			for i := 0; safe && i < len(truth); i++ {
				if action := ruletext.Scan(entries, problem.Demand[i].Addr); !action.IsZero() {
					hit, safe = hit+problem.Demand[i].Weight, action == truth[i]
				}
			}
			if safe {
				best = max(best, hit)
			}
			for i, p := range rest {
				for _, action := range actions[:3] {
					if left := free - problem.Capacity.SlotsFor(p); left >= 0 {
						try(append(entries, plan.Entry{Prefix: p, Action: action}), rest[i+1:], left)
					}
				}
			}
		}
		try(nil, prefixes, problem.Capacity.Slots)
		got := planCompact(t, problem)
		require.Equal(t, best, got.Hit)
		require.Equal(t, best, got.Bound)
	})
}

// slowCurves is the textbook program on the plain binary trie. For each action
// that p may inherit, it gives the best hit with at most 0, 1, ... entries in p,
// or -1 if none is safe. The key anyOther stands for the actions not listed.
func slowCurves(p netip.Prefix, cover fib.Action, routes []fib.Route, demand []plan.Demand, most int, c plan.Capacity) map[fib.Action][]int64 {
	routes = slices.DeleteFunc(slices.Clone(routes), func(r fib.Route) bool { return !cidr.Covers(p, r.Prefix) })
	demand = slices.DeleteFunc(slices.Clone(demand), func(d plan.Demand) bool { return !p.Contains(d.Addr) })
	if len(routes) > 0 && routes[0].Prefix == p {
		cover, routes = routes[0].Action, routes[1:]
	}
	curves := map[fib.Action][]int64{anyOther: {-1}, {}: {0}}
	switch {
	case p == cidr.Mapped:
		return map[fib.Action][]int64{anyOther: {0}, {}: {0}}
	case len(routes) > 0, !c.Takes(p) && !p.IsSingleIP() && (len(demand) > 0 || cidr.Covers(p, cidr.Mapped)):
		halves := splitPrefix(p)
		left, right := slowCurves(halves[0], cover, routes, demand, most, c), slowCurves(halves[1], cover, routes, demand, most, c)
		for _, action := range slices.AppendSeq(slices.Collect(maps.Keys(left)), maps.Keys(right)) {
			l, r := curveFor(left, action), curveFor(right, action)
			sum := slices.Repeat([]int64{-1}, min(len(l)+len(r)-1, most+1))
			for i := range l {
				for j := range r {
					if i+j < len(sum) && l[i] >= 0 && r[j] >= 0 {
						sum[i+j] = max(sum[i+j], l[i]+r[j])
					}
				}
			}
			curves[action] = sum
		}
	case !c.Takes(p) && !p.IsSingleIP(): // it has no demand, and takes an entry for each part
		for parts, bits := 2, p.Bits()+1; parts <= most && bits <= p.Addr().BitLen(); parts, bits = 2*parts, bits+1 {
			if c.Takes(netip.PrefixFrom(p.Addr(), bits)) {
				curves[anyOther] = append(slices.Repeat([]int64{-1}, parts), 0)
				break
			}
		}
		if cover.Cacheable() {
			curves[cover] = []int64{0}
		}
	case cover.Cacheable():
		curves[cover] = []int64{0}
		for _, d := range demand {
			curves[cover][0] += d.Weight
		}
	}
	if !c.Takes(p) {
		return curves
	}
	longest := 0
	for _, curve := range curves {
		longest = max(longest, len(curve))
	}
	useful := len(routes) + 2
	if c.IPv4Lengths != (plan.Lengths{}) || c.IPv6Lengths != (plan.Lengths{}) {
		useful = longest + 1
	}
	entered := slices.Repeat([]int64{-1}, min(useful, most+1))
	at := func(curve []int64, n int) int64 { return curve[min(n, len(curve)-1)] }
	for _, curve := range curves {
		for n := 1; n < len(entered); n++ {
			entered[n] = max(entered[n], at(curve, n-1))
		}
	}
	for action, curve := range curves {
		curves[action] = slices.Clone(entered)
		for n := range entered {
			curves[action][n] = max(entered[n], at(curve, n))
		}
	}
	return curves
}

var (
	anyOther   = fib.Unnamed()
	all4, all6 = netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")
)

func curveFor(curves map[fib.Action][]int64, action fib.Action) []int64 {
	if curve, ok := curves[action]; ok {
		return curve
	}
	return curves[anyOther]
}

// slowBest returns the best hit for a normalized problem.
func slowBest(problem plan.Problem) int64 {
	c := problem.Capacity
	curve := func(all netip.Prefix) []int64 {
		return slowCurves(all, fib.Action{}, problem.Routes, problem.Demand, c.PoolFor(all)/c.SlotsFor(all), c)[fib.Action{}]
	}
	return bestSplit(c, curve(all4), curve(all6))
}

// bestSplit tries every number of entries for each family, given the hits of each.
func bestSplit(c plan.Capacity, curve4, curve6 []int64) (best int64) {
	for n4, hit4 := range curve4 {
		for n6, hit6 := range curve6 {
			if slots4, slots6 := n4*c.IPv4Slots, n6*c.IPv6Slots; slots4 <= c.PoolFor(all4) && slots6 <= c.PoolFor(all6) && slots4+slots6 <= c.Slots {
				best = max(best, hit4+hit6)
			}
		}
	}
	return best
}

// tangledProblem returns a normalized problem whose routes nest and touch, with
// few or many actions, and weights that tie, spread or all but overflow.
func tangledProblem(seed uint64, routes int) plan.Problem {
	rng := rand.New(rand.NewPCG(seed, 0))
	actions := append(synth.Actions([]int{1, 2, 5, 300}[rng.IntN(4)]), fib.Local.Action())
	var problem plan.Problem
	prefixes := ruletext.Parse[plan.Entry]("0.0.0.0/0 10.0.0.0/24 ::/0 2001:db8::/120 ::fffe:0:0/95 ::/78")
	stride := []int{2, 4, 12, 60}[rng.IntN(4)]
	for range routes {
		parent := prefixes[rng.IntN(len(prefixes))].Prefix
		p := netip.PrefixFrom(synth.AddrIn(rng, parent), min(parent.Bits()+rng.IntN(stride+1), parent.Addr().BitLen())).Masked()
		prefixes = append(prefixes, plan.Entry{Prefix: p})
		problem.Routes = append(problem.Routes, fib.Route{Prefix: p, Action: actions[rng.IntN(len(actions))]})
	}
	hot, style := 1+rng.IntN(routes*[]int{1, 3, 20}[rng.IntN(3)]+1), rng.IntN(5)
	for range hot {
		p := prefixes[rng.IntN(len(prefixes))].Prefix
		p = netip.PrefixFrom(p.Addr(), max(p.Bits()-rng.IntN(stride), 0)).Masked()
		huge := (1<<63 - 1) / int64(hot)
		weight := []int64{1, rng.Int64N(4), 1 << rng.IntN(20), huge - rng.Int64N(3), rng.Int64N(huge)}[style]
		problem.Demand = append(problem.Demand, plan.Demand{Addr: synth.AddrIn(rng, p), Weight: weight})
	}
	widths := [][2]int{{1, 1}, {1, 2}, {1, 4}, {3, 2}, {2, 2}}[rng.IntN(5)]
	problem.Capacity = plan.Capacity{Slots: rng.IntN(routes*widths[1]/(1+rng.IntN(4)) + 3), IPv4Slots: widths[0], IPv6Slots: widths[1]}
	problem.Routes = rules.Sorted(problem.Routes)
	for i, d := range problem.Demand {
		problem.Demand[i].Addr = cidr.Addr(d.Addr)
	}
	problem.Demand = slices.DeleteFunc(problem.Demand, func(d plan.Demand) bool { return d.Weight == 0 })
	return problem
}

// restate returns a problem without installed entries as the mechanics take it.
func restate(problem plan.Problem) compact.Problem {
	weights := map[netip.Addr]int64{}
	for _, d := range problem.Demand {
		weights[d.Addr] += d.Weight
	}
	c := problem.Capacity
	return compact.Problem{
		Routes: rules.Sorted(problem.Routes), Demand: maps.All(weights), Destinations: len(weights),
		Slots: int64(c.Slots),
		IPv4:  compact.Family{Width: int64(max(c.IPv4Slots, 1)), Pool: int64(c.PoolFor(all4)), Takes: c.IPv4Lengths.Has},
		IPv6:  compact.Family{Width: int64(max(c.IPv6Slots, 1)), Pool: int64(c.PoolFor(all6)), Takes: c.IPv6Lengths.Has},
	}
}

func TestCompactIsExact(t *testing.T) {
	for routes, tables := range map[int]uint64{3: 400, 10: 400, 40: 100, 400: 10} {
		t.Run(fmt.Sprint(routes, " routes"), func(t *testing.T) {
			if testing.Short() {
				tables /= 10
			}
			for seed := range tables {
				problem := tangledProblem(seed, routes)
				got, want := planCompact(t, problem), slowBest(problem)
				require.Equal(t, want, got.Hit, "seed %d", seed)
				require.Equal(t, want, got.Bound, "seed %d", seed)
			}
		})
	}
}

// A table too large for the unlimited search takes short cuts: a trie without
// its cold parts, an early end and a budget. None may cost the bound its truth.
func TestCompactShortCutsAreSound(t *testing.T) {
	tables := uint64(45)
	if testing.Short() {
		tables = 9
	}
	for seed := range tables {
		problem := tangledProblem(seed, 4000)
		problem.Capacity.Slots /= []int{1, 5, 40}[seed%3]
		best, err := compact.BestWithoutShortCuts(t.Context(), restate(problem))
		require.NoError(t, err)

		got := planCompact(t, problem)
		require.GreaterOrEqual(t, got.Bound, best, "seed %d", seed)
		require.GreaterOrEqual(t, got.Hit, best-best/2000, "seed %d", seed)
		routesOnly, err := plan.Optimal{}.Plan(t.Context(), problem)
		require.NoError(t, err)
		require.GreaterOrEqual(t, got.Hit, routesOnly.Hit, "seed %d", seed)
	}
}

func TestCompactOnATrimmedTrieIsExactOrSaysSo(t *testing.T) {
	trimmed := 0
	for seed := range uint64(300) {
		problem := tangledProblem(seed, 60)
		problem.Capacity.Slots /= 4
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
		entries := rules.Convert[plan.Entry](got.Entries)
		require.NoError(t, plan.Verify(problem, entries))
		require.Equal(t, [3]int64{want, want, want}, [3]int64{got.Hit, got.Bound, plan.Score(entries, problem.Demand)}, "seed %d", seed)
	}
	require.Greater(t, trimmed, 30)
}
