package cache_test

import (
	"context"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
)

var nested = []string{"10.0.0.0/8 a", "10.1.0.0/16 b", "10.1.1.0/24 c", "11.0.0.0/8 d"}

func TestWriteOrder(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	assert.Equal(t, []string{"10.1.1.0/24", "11.0.0.0/8", "10.1.0.0/16", "10.0.0.0/8"},
		r.written(func() { r.install(nested...) }), "specific before covering")
	assert.Empty(t, r.written(func() { r.install(nested...) }), "the same plan")
	assert.Equal(t, []string{"10.0.0.0/8", "10.1.0.0/16", "10.0.0.0/9", "10.0.0.0/8"},
		r.written(func() { r.install("10.0.0.0/8 a", "10.0.0.0/9 -", "10.1.1.0/24 c", "11.0.0.0/8 d") }), "demote, delete, insert, promote")
	assert.Equal(t, []string{"10.0.0.0/8", "10.1.1.0/24", "10.0.0.0/9"},
		r.written(func() { r.install("11.0.0.0/8 d") }), "the hit before its shields")
}

func TestRepair(t *testing.T) {
	merged := []string{"10.0.0.0/9 a", "10.128.0.0/9 a", "10.1.0.0/16 a", "11.0.0.0/8 d"}
	for name, c := range map[string]struct {
		slots                 int
		routes, before, after []string
		change                string
		writes                int
	}{
		"a new next hop":               {4, nested, nested, []string{"10.0.0.0/8 a", "10.1.0.0/16 x", "10.1.1.0/24 c", "11.0.0.0/8 d"}, "10.1.0.0/16 x", 2},
		"a withdrawal":                 {4, nested, nested, []string{"10.0.0.0/8 a", "10.1.0.0/16 a", "10.1.1.0/24 c", "11.0.0.0/8 d"}, "10.1.0.0/16 -", 2},
		"no route left":                {4, nested, nested, []string{"10.0.0.0/8 a", "10.1.0.0/16 b", "10.1.1.0/24 c", "11.0.0.0/8 -"}, "11.0.0.0/8 -", 1},
		"the same answer":              {4, nested, nested, nested, "10.2.0.0/16 a", 0},
		"a default route":              {4, nested, nested, nested, "0.0.0.0/0 x", 0},
		"uncached":                     {4, nested, nested[2:], nested[2:], "10.1.0.0/16 x", 0},
		"a hidden route":               {1, merged, []string{"10.0.0.0/8 a"}, []string{"10.0.0.0/8 a"}, "10.0.0.0/8 x", 0},
		"under a merged entry":         {2, merged, []string{"10.0.0.0/8 a"}, []string{"10.0.0.0/8 a", "10.1.0.0/16 x"}, "10.1.0.0/16 x", 2},
		"a route that is never a hit":  {2, merged, []string{"10.0.0.0/8 a"}, []string{"10.0.0.0/8 a", "10.0.0.1/32 -"}, "10.0.0.1/32 local", 1},
		"over a slice":                 {1, merged, []string{"11.2.0.0/16 d"}, []string{"11.2.0.0/16 x"}, "11.0.0.0/8 x", 2},
		"full, under the hotter entry": {2, merged, []string{"10.0.0.0/8 a", "11.0.0.0/8 d"}, []string{"10.0.0.0/8 a", "10.1.0.0/16 x"}, "10.1.0.0/16 x", 3},
		"full, under the colder entry": {2, merged, []string{"10.0.0.0/8 a", "11.0.0.0/8 d"}, []string{"10.0.0.0/8 a", "11.0.0.0/8 -"}, "11.1.0.0/16 x", 1},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.slots, cache.Config{}, c.routes...)
			r.Record(addr("10.2.0.1"), 100)
			r.Record(addr("11.2.0.1"), 1)
			r.install(c.before...)
			assert.Len(t, r.written(func() { require.NoError(t, r.change(c.change)) }), c.writes)
			r.requireEntries(c.after...)
		})
	}
}

func TestFlappingRouteHitsAgain(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	r.install(nested...)
	require.NoError(t, r.change("11.0.0.0/8 -"))
	require.NoError(t, r.change("11.0.0.0/8 d"))
	r.requireEntries(nested...)
}

func TestOvertakenPlanIsRepaired(t *testing.T) {
	r := newRig(t, 6, cache.Config{}, nested...)
	r.planner = plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) {
		assert.NoError(t, r.change("10.1.1.0/24 x"))
		assert.NoError(t, r.change("11.5.0.0/16 y"))
		assert.NoError(t, r.Exclude(prefix("10.0.0.0/16")))
		return fixed(nested...).Plan(ctx, p)
	})
	r.refresh()
	r.requireEntries("10.0.0.0/8 a", "10.0.0.0/16 -", "10.1.0.0/16 b", "10.1.1.0/24 x", "11.0.0.0/8 d", "11.5.0.0/16 y")
}

func TestWriteLimitTakesTheMostValuableFirst(t *testing.T) {
	routes := []string{"1.0.0.0/8 a", "2.0.0.0/8 b", "3.0.0.0/8 c", "4.0.0.0/8 d", "5.0.0.0/8 e", "6.0.0.0/8 f"}
	r := newRig(t, 3, cache.Config{MaxWrites: 2, Decay: 1}, routes...)
	step := func(entries []string, weights ...uint64) {
		for i, route := range parse(routes...) {
			r.Record(route.Prefix.Addr(), weights[i])
		}
		r.install(entries...)
	}
	step(routes[:3], 5, 1, 9, 0, 0, 0)
	r.requireEntries("1.0.0.0/8 a", "3.0.0.0/8 c")
	step(routes[:3], 5, 1, 9, 0, 0, 0)
	r.requireEntries(routes[:3]...)
	step(routes[3:], 5, 6, 1, 10, 30, 20)
	r.requireEntries("1.0.0.0/8 a", "2.0.0.0/8 b", "5.0.0.0/8 e")
}

// One route of another action lies beyond those that a repair has time to examine.
func TestRepairThatGivesUpPunts(t *testing.T) {
	routes := []fib.Route{fib.Route(parse("10.0.0.0/8 a")[0])}
	for i := range 5000 {
		routes = append(routes, fib.Route{Prefix: subnet(10, i+1), Action: actions[1]})
	}
	routes[len(routes)-1].Action = fib.Drop.Action()
	table, c := onTCAM(t, routes[:1], 1, cache.Config{})
	require.NoError(t, c.Refresh(t.Context()))
	require.NoError(t, table.Load(routes))
	require.NoError(t, table.Insert(routes[0].Prefix, actions[1]))
	assert.Equal(t, parse("10.0.0.0/8 -"), c.Entries())
	require.NoError(t, table.Apply(slices.Repeat([]fib.Change{{Prefix: routes[len(routes)-1].Prefix}}, 1000)...))
	assert.Equal(t, parse("10.0.0.0/8 b"), c.Entries(), "a batch has time for more")
}

func TestPinAndExcludeWithoutNesting(t *testing.T) {
	r := attach(t, fibtest.Load(t, nil), plan.Capacity{Slots: 4, Disjoint: true, IPv4Lengths: plan.LengthRange(1, 24)}, cache.Config{})
	require.NoError(t, r.Pin(prefix("10.0.0.0/8")))
	require.NoError(t, r.Pin(prefix("11.0.0.1/32")))
	for _, route := range []string{"10.0.0.0/8 a", "10.0.0.0/10 b", "11.0.0.0/24 c", "12.0.0.0/8 d"} {
		require.NoError(t, r.change(route))
	}
	r.Record(addr("12.0.0.1"), 100)
	r.refresh()
	r.requireEntries("10.0.0.0/10 b", "10.64.0.0/10 a", "10.128.0.0/9 a", "11.0.0.0/24 c")
	require.ErrorIs(t, r.Pin(prefix("12.0.0.0/8")), cache.ErrPinTooLarge)
	require.NoError(t, r.Exclude(prefix("10.128.0.0/10")))
	r.requireEntries("10.0.0.0/10 b", "10.64.0.0/10 a", "10.192.0.0/10 a", "11.0.0.0/24 c")
}
