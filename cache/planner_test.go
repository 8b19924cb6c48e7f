package cache_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

func TestPlannerGetsValidRoutes(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, "10.0.0.0/8 a", "10.1.0.0/16 local")
	require.NoError(t, r.Exclude(prefix("10.2.0.0/16")))
	var routes []fib.Route
	r.planner = plan.PlannerFunc(func(_ context.Context, p plan.Problem) (plan.Plan, error) {
		routes = p.Routes
		return plan.Plan{}, nil
	})
	require.NoError(t, r.Refresh(t.Context()))
	assert.Equal(t, []fib.Route{
		{Prefix: prefix("10.0.0.0/8"), Action: fib.Via(fib.NextHop{Label: "a"})},
		{Prefix: prefix("10.1.0.0/16"), Action: fib.Unsupported.Action()},
		{Prefix: prefix("10.2.0.0/16"), Action: fib.Unsupported.Action()},
	}, routes)
}

func TestPlannerCannotEditTheRoutesItIsCheckedAgainst(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	r.planner = plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) {
		for i := range p.Routes {
			p.Routes[i].Action = p.Routes[0].Action
		}
		return fixed("10.0.0.0/8 a").Plan(ctx, p)
	})
	require.ErrorIs(t, r.Refresh(t.Context()), plan.ErrUnsafe)
	r.requireEntries()
}

func TestOnlyNewsAreWorthAPlan(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	plans := 0
	r.planner = plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) {
		plans++
		return plan.Compact{}.Plan(ctx, p)
	})
	for i, news := range []func(){
		func() {},
		func() { r.Record(addr("10.0.0.1"), 1) },
		func() { require.NoError(t, r.change("12.0.0.0/8 x")) },
		func() { require.NoError(t, r.Pin(prefix("12.0.0.0/8"))) },
	} {
		news()
		for range 3 {
			require.NoError(t, r.Refresh(t.Context()))
		}
		assert.Equal(t, i+1, plans)
	}
}
