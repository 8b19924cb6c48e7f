package plan

import (
	"context"
	"math"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
	"github.com/hotfib/hotfib/solver"
)

// drawRouteProblem draws unsorted, repeated routes of both families, some never
// hits, with demand on the edges of routed and unrouted space.
func drawRouteProblem(t *rapid.T) Problem {
	prefixes := rapid.SliceOfN(model.Prefixes(t), 0, 12).Draw(t, "prefixes")
	for _, e := range edgeRules[Entry](t, "edges") {
		prefixes = append(prefixes, e.Prefix)
	}
	actions := []fib.Action{fib.Via(fib.NextHop{Label: "a"}), fib.Via(fib.NextHop{Label: "b"}), fib.Drop.Action(),
		fib.Unnamed(), fib.Local.Action(), {}}
	p := Problem{Capacity: Capacity{
		Slots:     rapid.IntRange(0, 20).Draw(t, "slots"),
		IPv4Slots: rapid.SampledFrom([]int{0, 1, 2}).Draw(t, "IPv4 slots"),
		IPv6Slots: rapid.SampledFrom([]int{0, 2, 4}).Draw(t, "IPv6 slots"),
	}}
	for _, prefix := range prefixes {
		p.Routes = append(p.Routes, fib.Route{Prefix: prefix, Action: rapid.SampledFrom(actions).Draw(t, "action")})
		if rapid.Bool().Draw(t, "installed") {
			p.Installed = append(p.Installed, Entry{prefix, rapid.SampledFrom(actions).Draw(t, "installed action")})
		}
	}
	for _, addr := range append(model.Edges(prefixes...), netip.Addr{}, netip.MustParseAddr("::ffff:0.0.0.1")) {
		p.Demand = append(p.Demand, Demand{addr, rapid.Int64Range(0, 9).Draw(t, "weight")})
	}
	return p
}

func planByName(t require.TestingT, name string, options Options, problem Problem) Plan {
	planner, err := Named(name, options)
	require.NoError(t, err)
	plan, err := planner.Plan(context.Background(), problem)
	require.NoError(t, err, name)
	require.NoError(t, Verify(problem, plan.Entries), name)
	require.Equal(t, Score(plan.Entries, problem.Demand), plan.Hit, name)
	require.True(t, slices.IsSortedFunc(plan.Entries, func(a, b Entry) int { return a.Prefix.Compare(b.Prefix) }), name)
	return plan
}

func TestEveryPlannerIsSafeAndHonest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		problem := drawRouteProblem(t)
		problem.Inertia = rapid.SampledFrom([]float64{0, 0.3, 1}).Draw(t, "inertia")
		routes, demand := slices.Clone(problem.Routes), slices.Clone(problem.Demand)
		for _, name := range Names() {
			plan := planByName(t, name, Options{}, problem)
			if plan.Bounded {
				require.LessOrEqual(t, plan.Hit, plan.Bound, name)
			}
		}
		require.Equal(t, routes, problem.Routes)
		require.Equal(t, demand, problem.Demand)
	})
}

func TestPlannersAgree(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		problem := drawRouteProblem(t)
		hits := map[string]int64{}
		for _, name := range Names() {
			plan := planByName(t, name, Options{}, problem)
			hits[name] = plan.Hit
			if _, err := Named(name, Options{NoPunts: true}); err == nil && name != "optimal" {
				require.False(t, slices.ContainsFunc(plan.Entries, Entry.Punt), name)
			}
			if !slices.Contains([]string{"fptas", "ptas", "density", "region-heap", "punt-greedy"}, name) {
				require.True(t, plan.Bounded && plan.Bound == plan.Hit, name)
			}
		}
		best := planByName(t, "optimal", Options{NoPunts: true}, problem)
		require.False(t, slices.ContainsFunc(best.Entries, Entry.Punt))
		for _, name := range []string{"bottom-up", "left-right", "bottom-up-profit", "left-right-profit"} {
			require.Equal(t, best.Hit, hits[name], name)
		}
		require.Equal(t, hits["punt-dp"], hits["optimal"])
		require.True(t, slices.IsSorted([]int64{hits["leaves"], best.Hit, hits["optimal"], hits["compact"]}), hits)
		require.True(t, slices.IsSorted([]int64{hits["leaves"], hits["partial"], hits["expand"], hits["disjoint"], hits["compact"]}), hits)
		require.LessOrEqual(t, hits["hosts"], hits["expand"])
	})
}

func TestEveryPlannerTakesExtremes(t *testing.T) {
	routes := ruletext.Parse[fib.Route]("10.0.0.0/8=a 10.1.0.0/16=b ::/0=a ::/1=b 8000::/1=c")
	demand := []Demand{{netip.MustParseAddr("10.0.0.1"), 5}, {netip.MustParseAddr("::1"), 3}}
	for _, name := range Names() {
		require.Empty(t, planByName(t, name, Options{}, Problem{}).Entries)
		roomy := planByName(t, name, Options{}, Problem{Routes: routes, Demand: demand, Capacity: Capacity{Slots: math.MaxInt}})
		require.GreaterOrEqual(t, roomy.Hit, int64(3), name)
		wide := planByName(t, name, Options{}, Problem{Routes: routes, Demand: demand, Capacity: Capacity{Slots: 9, IPv6Slots: math.MaxInt}})
		require.Equal(t, roomy.Hit-3, wide.Hit, name)

		planner, err := Named(name, Options{})
		require.NoError(t, err)
		_, err = planner.Plan(t.Context(), Problem{Routes: []fib.Route{{}}})
		require.ErrorIs(t, err, ErrInvalidProblem, name)
	}
}

func TestEveryPlannerKeepsALimitOrRefusesIt(t *testing.T) {
	anyPrefixes := []string{"compact", "disjoint"}
	flat := append([]string{"leaves", "hosts", "expand", "partial"}, anyPrefixes...)
	rapid.Check(t, func(t *rapid.T) {
		problem := drawRouteProblem(t)
		c := &problem.Capacity
		c.Slots += 3
		able := Names()
		switch rapid.IntRange(0, 6).Draw(t, "limit") {
		case 0:
			c.IPv4Pool, able = 2, anyPrefixes
		case 1:
			c.IPv6Pool, able = 2, anyPrefixes
		case 2:
			c.Actions, able = 1, anyPrefixes
		case 3:
			c.IPv4Lengths, able = LengthRange(1, 24), flat
		case 4:
			c.IPv6Lengths, able = LengthRange(0, 64), flat
		case 5:
			c.Disjoint, able = true, flat
		default: // these bar nothing
			c.IPv4Pool, c.IPv4Lengths = c.Slots, LengthRange(0, 32)
		}
		for _, name := range Names() {
			if slices.Contains(able, name) {
				planByName(t, name, Options{}, problem)
				continue
			}
			planner, err := Named(name, Options{})
			require.NoError(t, err)
			_, err = planner.Plan(context.Background(), problem)
			require.ErrorIs(t, err, ErrUnsupported, name)
		}
	})
}

func TestNamedRejects(t *testing.T) {
	_, err := Named("best", Options{})
	require.ErrorContains(t, err, "punt-greedy, optimal, compact")
	for _, options := range []Options{{Epsilon: -1}, {Epsilon: math.NaN()}, {NoPunts: true}, {Limit: solver.Limit{Steps: -1}}} {
		_, err := Named("punt-dp", options)
		require.Error(t, err, "%+v", options)
	}
}
