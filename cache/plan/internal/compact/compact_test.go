package compact_test

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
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

// parseDemand reads "ADDRESS=WEIGHT ...".
func parseDemand(t *testing.T, text string) (demand []plan.Demand) {
	for field := range strings.FieldsSeq(text) {
		addr, weight, _ := strings.Cut(field, "=")
		d := plan.Demand{Addr: netip.MustParseAddr(addr)}
		_, err := fmt.Sscan(weight, &d.Weight)
		require.NoError(t, err)
		demand = append(demand, d)
	}
	return demand
}

func TestCompactChoices(t *testing.T) {
	const rivals = "10.0.0.0/8=a 20.0.0.0/8=b"
	for _, c := range []struct {
		name, routes, demand, installed string
		slots                           int
		inertia                         float64
		want                            string
	}{
		{name: "no routes", demand: "10.0.0.1=5", slots: 3},
		{name: "no room", routes: rivals, demand: "10.0.0.1=5"},
		{name: "merges neighbours", routes: "10.0.0.0/9=a 10.128.0.0/9=a", demand: "10.0.0.1=1", slots: 1, want: "10.0.0.0/8=a"},
		{name: "slices as widely as is safe", routes: "10.0.0.0/8=a 10.0.0.0/24=b", demand: "10.70.0.1=1", slots: 1, want: "10.64.0.0/10=a"},
		{
			name: "one narrow punt for many routes", routes: "10.0.0.0/8=a 10.0.0.0/24=b 10.0.1.0/24=c 10.0.3.0/24=local",
			demand: "10.1.0.0=1 10.2.0.0=1 10.4.0.0=1", slots: 2, want: "10.0.0.0/8=a 10.0.0.0/22",
		},
		{
			name: "a hit where a punt would do", routes: "10.0.0.0/8=a 10.0.0.0/24=b 20.0.0.0/30=c",
			demand: "10.1.0.0=1 10.2.0.0=1 10.4.0.0=1", slots: 2, want: "10.0.0.0/8=a 10.0.0.0/24=b",
		},
		{name: "the wider of equals", routes: "10.0.0.0/24=a 20.0.0.0/8=b", demand: "10.0.0.1=1 20.0.0.1=1", slots: 1, want: "20.0.0.0/8=b"},
		{name: "demand before space", routes: "10.0.0.1/32=a ::/0=b", demand: "10.0.0.1=1", slots: 1, want: "10.0.0.1/32=a"},
		{name: "spare slot", routes: "10.0.0.1/32=a 20.0.0.0/16=b 30.0.0.0/8=c", demand: "10.0.0.1=1", slots: 2, want: "10.0.0.1/32=a 30.0.0.0/8=c"},
		{name: "across the mapped block", routes: "::fffe:0:0/96=a ::fffc:0:0/95=a", slots: 1, want: "::fffc:0:0/94=a"},
		{name: "inertia keeps a near equal", routes: rivals, demand: "10.0.0.1=100 20.0.0.1=90", installed: "20.0.0.0/8=b", inertia: 0.3, slots: 1, want: "20.0.0.0/8=b"},
		{name: "no inertia", routes: rivals, demand: "10.0.0.1=100 20.0.0.1=90", installed: "20.0.0.0/8=b", slots: 1, want: "10.0.0.0/8=a"},
		{name: "inertia yields", routes: rivals, demand: "10.0.0.1=100 20.0.0.1=50", installed: "20.0.0.0/8=b", inertia: 0.3, slots: 1, want: "10.0.0.0/8=a"},
		{name: "stale entry", routes: rivals, demand: "10.0.0.1=100 20.0.0.1=99", installed: "20.0.0.0/8=a", inertia: 1, slots: 1, want: "10.0.0.0/8=a"},
		{name: "installed over capacity", routes: rivals, demand: "10.0.0.1=1 20.0.0.1=2", installed: rivals, inertia: 1, slots: 1, want: "20.0.0.0/8=b"},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := planCompact(t, plan.Problem{
				Routes: ruletext.Parse[fib.Route](c.routes), Demand: parseDemand(t, c.demand), Capacity: plan.Capacity{Slots: c.slots},
				Installed: ruletext.Parse[plan.Entry](c.installed), Inertia: c.inertia,
			})
			require.Equal(t, ruletext.Parse[plan.Entry](c.want), got.Entries)
		})
	}
}

func TestCompactExtremeCapacity(t *testing.T) {
	problem := plan.Problem{Routes: ruletext.Parse[fib.Route]("10.0.0.0/8=a ::/0=b"), Demand: parseDemand(t, "10.0.0.1=1 ::1=9223372036854775806")}
	for capacity, hit := range map[plan.Capacity]int64{
		{Slots: math.MaxInt}:                             math.MaxInt64,
		{Slots: 5, IPv6Slots: math.MaxInt}:               1,
		{Slots: 5, IPv4Slots: math.MaxInt}:               math.MaxInt64 - 1,
		{Slots: math.MaxInt32, IPv6Slots: math.MaxInt32}: math.MaxInt64 - 1,
	} {
		problem.Capacity = capacity
		got := planCompact(t, problem)
		require.Equal(t, [2]int64{hit, hit}, [2]int64{got.Hit, got.Bound}, "%+v", capacity)
	}
	if math.MaxInt > math.MaxInt32 {
		_, err := plan.Compact{}.Plan(t.Context(), plan.Problem{Capacity: plan.Capacity{Slots: math.MaxInt, IPv6Slots: math.MaxInt}})
		require.ErrorIs(t, err, plan.ErrInvalidProblem)
	}
}

// everyAnswer returns one unit of demand in each range that has one answer.
func everyAnswer(routes []fib.Route) (demand []plan.Demand) {
	for _, is4 := range []bool{true, false} {
		table := rules.Sweep[fib.Route]{Rules: rules.OfFamily(routes, is4)}
		for k := cidr.MaxKey.Next(); ; {
			route, last := table.Seek(k)
			if route.Action.Cacheable() && !k.Addr(is4).Is4In6() {
				demand = append(demand, plan.Demand{Addr: k.Addr(is4), Weight: 1}, plan.Demand{Addr: last.Addr(is4), Weight: 1})
			}
			if k = last.Next(); last == cidr.MaxKey {
				break
			}
		}
	}
	return slices.DeleteFunc(demand, func(d plan.Demand) bool { return d.Addr.Is4In6() })
}

func slotsOf(entries []plan.Entry, c plan.Capacity) (slots int) {
	for _, e := range entries {
		slots += c.SlotsFor(e.Prefix)
	}
	return slots
}

func TestCompactCachesEverythingThatFits(t *testing.T) {
	for seed := range uint64(60) {
		problem := tangledProblem(seed, []int{5, 50, 3000}[seed%3])
		everything := everyAnswer(problem.Routes)
		problem.Capacity.Slots = math.MaxInt
		whole := planCompact(t, problem).Entries
		require.EqualValues(t, len(everything), plan.Score(whole, everything), "seed %d", seed)
		require.LessOrEqual(t, len(whole), len(problem.Routes))

		problem.Capacity.Slots = slotsOf(whole, problem.Capacity)
		require.Equal(t, whole, planCompact(t, problem).Entries, "seed %d", seed)
		problem.Demand = nil
		require.EqualValues(t, len(everything), plan.Score(planCompact(t, problem).Entries, everything), "seed %d", seed)
	}
}

func TestCompactFindsTheSmallestTable(t *testing.T) {
	// Two entries do what these five routes do.
	routes := ruletext.Parse[fib.Route]("10.0.0.0/10=a 10.64.0.0/10=a 10.128.0.0/10=a 10.192.0.0/11=b 10.224.0.0/11=a")
	got := planCompact(t, plan.Problem{Routes: routes, Capacity: plan.Capacity{Slots: 100}})
	require.Equal(t, ruletext.Parse[plan.Entry]("10.0.0.0/8=a 10.192.0.0/11=b"), got.Entries)
}

func sampleDemand(traffic *synth.Traffic, packets int) []plan.Demand {
	demand := make([]plan.Demand, packets)
	for i := range demand {
		demand[i] = plan.Demand{Addr: traffic.Next(), Weight: 1}
	}
	return demand
}

func TestCompactUsesEverySlot(t *testing.T) {
	routes := synth.Table(1, 20_000)
	for _, packets := range []int{0, 100, 50_000} {
		demand := sampleDemand(synth.NewTraffic(1, routes, 10_000), packets)
		for _, slots := range []int{1, 101, 2001} {
			problem := plan.Problem{Routes: routes, Demand: demand, Capacity: plan.Capacity{Slots: slots, IPv6Slots: 2}}
			got := planCompact(t, problem)
			require.Equal(t, slots, slotsOf(got.Entries, problem.Capacity), "%d packets", packets)
			require.Equal(t, got.Bound, got.Hit)
		}
	}
}

func TestCompactIsSteady(t *testing.T) {
	for seed := range uint64(84) {
		problem := tangledProblem(seed, []int{5, 20, 100, 2000}[seed%4])
		first := planCompact(t, problem)
		rand.New(rand.NewPCG(seed, 1)).Shuffle(len(problem.Demand), func(i, j int) {
			problem.Demand[i], problem.Demand[j] = problem.Demand[j], problem.Demand[i]
		})
		require.Equal(t, first, planCompact(t, problem), "seed %d", seed)

		problem.Installed, problem.Inertia = first.Entries, []float64{0.2, 0.5, 1}[seed%3]
		require.Equal(t, first.Entries, planCompact(t, problem).Entries, "seed %d", seed)
	}
}

// Keeping an entry costs at most its bonus, whatever is installed, and the
// bound still holds for the plans that keep nothing.
func TestCompactBoundHoldsUnderInertia(t *testing.T) {
	for seed := range uint64(84) {
		problem := tangledProblem(seed, []int{5, 20, 100, 2000}[seed%4])
		fresh := planCompact(t, problem)
		other := problem
		other.Demand, other.Capacity.Slots = problem.Demand[:len(problem.Demand)/2], 2*problem.Capacity.Slots
		other.Routes = problem.Routes[:len(problem.Routes)*9/10]
		problem.Installed, problem.Inertia = planCompact(t, other).Entries, []float64{0.1, 0.5, 1}[seed%3]
		got := planCompact(t, problem)
		require.GreaterOrEqual(t, got.Bound, fresh.Hit, "seed %d", seed)
		require.GreaterOrEqual(t, float64(got.Hit), float64(fresh.Hit)-problem.Inertia*float64(got.Bound)-1, "seed %d", seed)
	}
}

// countdownContext ends when its error has been asked for a number of times.
type countdownContext struct {
	context.Context
	left int
}

func (c *countdownContext) Err() error {
	if c.left--; c.left < 0 {
		return context.Canceled
	}
	return nil
}

func TestCompactStopsAtAnyPoint(t *testing.T) {
	problem := tangledProblem(3, 400)
	want := planCompact(t, problem)
	for checks := 0; ; checks++ {
		got, err := plan.Compact{}.Plan(&countdownContext{t.Context(), checks}, problem)
		if err == nil {
			require.Equal(t, want, got)
			require.Greater(t, checks, 4)
			return
		}
		require.ErrorIs(t, err, context.Canceled)
		require.Zero(t, got)
	}
}

func TestSpaceTrieIsLinearInLongRoutes(t *testing.T) {
	problem, rng := plan.Problem{Capacity: plan.Capacity{Slots: 1}}, rand.New(rand.NewPCG(1, 1))
	for range 1000 {
		addr := synth.AddrIn(rng, netip.MustParsePrefix("2000::/3"))
		problem.Routes = append(problem.Routes, fib.Route{Prefix: netip.PrefixFrom(addr, 128), Action: fib.Unnamed()})
		problem.Demand = append(problem.Demand, plan.Demand{Addr: addr, Weight: 1})
	}
	size, err := compact.TrieSize(t.Context(), restate(problem))
	require.NoError(t, err)
	require.Less(t, size, 8*len(problem.Routes))
}
