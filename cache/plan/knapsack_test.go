package plan

import (
	"context"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
	"github.com/hotfib/hotfib/solver"
)

// fixedSolver gives one answer to every problem.
type fixedSolver solver.Solution

func (s fixedSolver) Solve(context.Context, *solver.Forest, int64) (solver.Solution, error) {
	return solver.Solution(s), nil
}

func TestKnapsackDistrustsItsSolver(t *testing.T) {
	problem := Problem{
		Routes:   ruletext.Parse[fib.Route]("10.0.0.0/8=a 10.1.0.0/16=b 20.0.0.0/8=local"),
		Demand:   []Demand{{netip.MustParseAddr("10.0.0.1"), 5}},
		Capacity: Capacity{Slots: 2},
	}
	for _, s := range []solver.Solver{
		solver.OutTree{}, fixedSolver{Chosen: []int{2}}, fixedSolver{Chosen: []int{3}}, fixedSolver{Punts: []int{-1}},
		fixedSolver{Punts: []int{0, 1, 2}},
	} {
		_, err := Knapsack{s}.Plan(t.Context(), problem)
		require.ErrorIs(t, err, ErrUnsafe, "%#v", s)
	}
	for _, s := range []solver.Solver{nil, fixedSolver{Chosen: []int{0}, Punts: []int{1}, Profit: 99}} {
		got, err := Knapsack{s}.Plan(t.Context(), problem)
		require.NoError(t, err)
		require.Equal(t, ruletext.Parse[Entry]("10.0.0.0/8=a 10.1.0.0/16=b"), got.Entries, "a punt that can be a hit is one")
		require.EqualValues(t, 5, got.Hit)
	}
}

func TestSortedDestinations(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, within := range []string{"0.0.0.0/0", "10.0.0.0/29", "::/0", "2001:db8::/61", "2001:db8::/100"} {
		prefix, demand := netip.MustParsePrefix(within), make([]Demand, 20_000)
		for i := range demand {
			demand[i].Addr = synth.AddrIn(rng, prefix)
		}
		got := rules.Destinations(weights(demand), prefix.Addr().Is4())
		slices.SortFunc(demand, func(a, b Demand) int { return a.Addr.Compare(b.Addr) })
		require.True(t, slices.EqualFunc(demand, got, func(d Demand, g rules.Destination) bool { return d.Addr == g.Key.Addr(d.Addr.Is4()) }), within)
	}
}

func TestOptimalInertia(t *testing.T) {
	const rivals = "10.0.0.0/8=a 20.0.0.0/8=b"
	for _, c := range []struct {
		name, routes, installed string
		old, young              int64 // the demand for 10/8 and 20/8
		slots                   int
		inertia                 float64
		want                    string
	}{
		{"afresh", rivals, "10.0.0.0/8=a", 100, 101, 1, 0, "20.0.0.0/8=b"},
		{"noise", rivals, "10.0.0.0/8=a", 100, 140, 1, 0.5, "10.0.0.0/8=a"},
		{"real change", rivals, "10.0.0.0/8=a", 100, 160, 1, 0.5, "20.0.0.0/8=b"},
		{"small counts", rivals, "10.0.0.0/8=a", 1, 1, 1, 0.01, "10.0.0.0/8=a"},
		{"huge counts", rivals, "10.0.0.0/8=a", math.MaxInt64 / 2, math.MaxInt64/2 + 1, 1, 1, "10.0.0.0/8=a"},
		{"stale action", rivals, "10.0.0.0/8=c", 100, 101, 1, 0.5, "20.0.0.0/8=b"},
		{"spare slot", rivals, "10.0.0.0/8=a", 0, 1, 2, 0.5, rivals},
		{"no traffic", rivals, "10.0.0.0/8=a", 0, 0, 1, 0.5, "10.0.0.0/8=a"},
		{"punts count too", "10.0.0.0/8=a 10.1.0.0/16=local 20.0.0.0/8=b 20.1.0.0/16=local", "10.0.0.0/8=a 10.1.0.0/16",
			100, 140, 2, 0.5, "10.0.0.0/8=a 10.1.0.0/16"},
	} {
		got := planByName(t, "optimal", Options{}, Problem{
			Routes: ruletext.Parse[fib.Route](c.routes), Installed: ruletext.Parse[Entry](c.installed), Inertia: c.inertia,
			Demand:   []Demand{{netip.MustParseAddr("10.0.0.1"), c.old}, {netip.MustParseAddr("20.0.0.1"), c.young}},
			Capacity: Capacity{Slots: c.slots},
		})
		require.Equal(t, ruletext.Parse[Entry](c.want), got.Entries, c.name)
		require.Equal(t, c.young, got.Bound, c.name)
	}
}

func TestOptimalKeepsItsOwnPlan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		problem, options := drawRouteProblem(t), Options{NoPunts: rapid.Bool().Draw(t, "no punts")}
		fresh := planByName(t, "optimal", options, problem)
		problem.Inertia = rapid.Float64Range(0.01, 1).Draw(t, "inertia")
		require.Equal(t, fresh.Bound, planByName(t, "optimal", options, problem).Bound)
		problem.Installed = fresh.Entries
		require.Equal(t, fresh, planByName(t, "optimal", options, problem))
	})
}
