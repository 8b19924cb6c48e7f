package cache_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
)

// run runs the cache until the test ends. A synctest bubble fails on any
// goroutine that is left then.
func run(t *testing.T, c *cache.Cache) {
	done := make(chan error)
	go func() { done <- c.Run(t.Context()) }()
	t.Cleanup(func() { assert.NoError(t, <-done) })
	synctest.Wait()
}

func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

func TestFaultAtEveryPosition(t *testing.T) {
	next := []string{"10.0.0.0/8 a", "10.0.0.0/9 -", "10.1.1.0/24 c", "11.0.0.0/9 d"}
	for name, work := range map[string]func(*rig) error{
		"refresh": func(r *rig) error {
			r.planner = fixed(next...)
			if err := r.replan(context.Background()); !errors.Is(err, errInjected) == (r.Stats().Errors > 0) {
				return errors.New("Refresh and Stats disagree on the error")
			}
			return nil
		},
		"repair": func(r *rig) error { return r.change("10.2.0.0/16 x") },
	} {
		t.Run(name, func(t *testing.T) {
			position := 0
			for reached := true; reached; position++ {
				synctest.Test(t, func(t *testing.T) {
					r := newRig(t, 4, cache.Config{}, nested...)
					r.Record(addr("10.9.0.0"), 1)
					r.install(nested...)
					calls := 0
					r.backend.Torn = position%2 == 1
					r.backend.Panics = position%4 >= 2
					r.backend.Fault = func(string) bool { calls++; return calls == 1+position/4 }
					require.NoError(t, work(r))
					if reached = calls > position/4; !reached {
						return
					}
					require.ErrorIs(t, r.Stats().LastError, errInjected)
					require.ErrorIs(t, r.Stats().Bypass, errInjected)
					require.True(t, r.backend.Bypassed)

					r.planner = plan.Compact{}
					run(t, r.Cache)
					require.NoError(t, r.Stats().Bypass)
					require.True(t, r.backend.Hits(addr("10.9.0.0")))
				})
			}
			assert.Greater(t, position, 16)
		})
	}
}

func TestRunRetriesWithBackoff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 4, cache.Config{Interval: time.Hour}, nested...)
		run(t, r.Cache)
		repaired := time.Now().Add(time.Minute)
		r.backend.Fault = func(operation string) bool { return operation == "write" && time.Now().Before(repaired) }
		require.NoError(t, r.change("11.0.0.0/8 x"))
		pass(time.Minute)
		require.ErrorIs(t, r.Stats().Bypass, errInjected)
		assert.InDelta(t, 10, r.Stats().Errors, 2)
		pass(time.Minute)
		require.NoError(t, r.Stats().Bypass)
		assert.True(t, r.backend.Hits(addr("11.0.0.1")))
	})
}

func TestWithoutBypassTheBackendIsEmptied(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	r.install(nested...)
	r.backend.Fault = func(operation string) bool { return operation == "bypass" }
	require.NoError(t, r.table.Suspend(nil))
	assert.Empty(t, r.backend.Entries)
	require.NoError(t, r.change("11.0.0.0/8 x"))
}

func TestDeadCardRefusesChangesUntilClosed(t *testing.T) {
	good := newRig(t, 4, cache.Config{}, nested...)
	dead := attach(t, good.table, plan.Capacity{Slots: 4}, cache.Config{})
	good.install(nested...)
	dead.install(nested...)
	dead.backend.Fault = func(string) bool { return true }

	require.ErrorIs(t, dead.change("11.0.0.0/8 x"), errInjected)
	action, _ := good.table.Get(prefix("11.0.0.0/8"))
	assert.Equal(t, "d", action.String())
	good.requireEntries(nested...)

	require.ErrorIs(t, dead.Close(), errInjected)
	require.NoError(t, good.change("11.0.0.0/8 x"))

	require.ErrorIs(t, dead.Close(), errInjected, "it is still answering")
	dead.backend.Fault = nil
	require.NoError(t, dead.Close())
	assert.True(t, dead.backend.Bypassed)
}

func TestFailedOrSlowCardLeavesOthersRight(t *testing.T) {
	good := newRig(t, 4, cache.Config{}, nested...)
	bad := attach(t, good.table, plan.Capacity{Slots: 4}, cache.Config{})
	good.install(nested...)
	bad.install(nested...)
	bad.backend.Fault = func(operation string) bool {
		good.backend.Check() // for however long this card takes
		assert.NoError(t, good.Stats().Bypass)
		action, _ := good.Lookup(addr("11.0.0.1"))
		assert.Equal(t, "d", action.String())
		return operation == "write"
	}
	require.NoError(t, good.change("11.0.0.0/8 x"))
	assert.True(t, good.backend.Hits(addr("11.0.0.1")))
	assert.True(t, bad.backend.Bypassed)
}

func TestBadPlanners(t *testing.T) {
	for name, c := range map[string]struct {
		planner plan.Planner
		want    string
	}{
		"errs":          {plan.PlannerFunc(func(context.Context, plan.Problem) (plan.Plan, error) { return plan.Plan{}, errInjected }), "injected"},
		"panics":        {plan.PlannerFunc(func(context.Context, plan.Problem) (plan.Plan, error) { panic("oops") }), "panic: oops"},
		"is unsafe":     {fixed("10.0.0.0/8 a"), "unsafe"},
		"over capacity": {fixed(append(nested, "12.0.0.0/8 -")...), "unsafe"},
		"runs out of time": {plan.PlannerFunc(func(ctx context.Context, _ plan.Problem) (plan.Plan, error) {
			<-ctx.Done()
			return plan.Plan{}, ctx.Err()
		}), "deadline exceeded"},
		"overruns": {plan.PlannerFunc(func(context.Context, plan.Problem) (plan.Plan, error) {
			<-time.After(40 * time.Second)
			return plan.Plan{}, nil
		}), "still running"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, 4, cache.Config{}, nested...)
				r.install(nested[2:]...)
				r.planner = c.planner
				require.ErrorContains(t, r.replan(t.Context()), c.want)
				require.ErrorContains(t, r.Stats().LastError, c.want)
				r.requireEntries(nested[2:]...)
				pass(time.Minute)
				r.install(nested...)
				r.requireEntries(nested...)
			})
		})
	}
}

func TestCancelledRefreshWritesNothing(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	ctx, cancel := context.WithCancel(t.Context())
	r.planner = plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) {
		cancel()
		return fixed(nested...).Plan(ctx, p)
	})
	for range 2 {
		require.ErrorIs(t, r.Refresh(ctx), context.Canceled)
	}
	r.requireEntries()
	assert.Zero(t, r.Stats().Errors)
}

func TestFaultCountsThoughTheContextEnded(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	r.backend.Fault = func(operation string) bool {
		cancel() // as when a write hangs past a deadline
		return operation == "write"
	}
	require.ErrorIs(t, r.Refresh(ctx), errInjected)
	require.ErrorIs(t, r.Stats().LastError, errInjected)
}

func TestSuspendedTableBypasses(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	r.install(nested...)
	lost := errors.New("events lost")
	require.NoError(t, r.table.Suspend(lost))
	late := attach(t, r.table, plan.Capacity{Slots: 4}, cache.Config{})
	late.refresh()
	require.NoError(t, r.change("11.0.0.0/8 x"))
	for _, r := range []*rig{r, late} {
		require.ErrorIs(t, r.Stats().Bypass, lost)
		assert.True(t, r.backend.Bypassed)
	}
	require.NoError(t, r.table.Resume())
	assert.True(t, r.backend.Hits(addr("11.0.0.1")) && late.backend.Hits(addr("11.0.0.1")))
}
