package cache_test

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/tcam"
)

// moody is a backend with every ability, whose calls do as a test says.
type moody struct {
	*tcam.Backend
	mood     atomic.Pointer[func(method string) error]
	renewals atomic.Int64
}

// onMoody returns a cache that holds all the nested routes.
func onMoody(t *testing.T) (*cache.Cache, *fib.Table, *moody) {
	backend, err := tcam.NewBackend(plan.Capacity{Slots: 8})
	require.NoError(t, err)
	m, table := &moody{Backend: backend}, newRig(t, 0, cache.Config{}, nested...).table
	c, err := cache.New(table, m, cache.Config{})
	require.NoError(t, err)
	require.NoError(t, c.Refresh(t.Context()))
	return c, table, m
}

// on makes the given methods call do first. With none, all is well again.
func (m *moody) on(do func() error, methods ...string) {
	mood := func(method string) error {
		if slices.Contains(methods, method) {
			return do()
		}
		return nil
	}
	m.mood.Store(&mood)
}

func (m *moody) enter(method string) error {
	if mood := m.mood.Load(); mood != nil {
		return (*mood)(method)
	}
	return nil
}

var errShort = errors.New("write nothing, and give no reason")

func (m *moody) Put(entries []plan.Entry) (int, error) {
	switch err := m.enter("Put"); {
	case errors.Is(err, errShort):
		return 0, nil
	case err != nil:
		return 0, err
	}
	return m.Backend.Put(entries)
}

func (m *moody) Counts() (cache.Counts, error)              { return cache.Counts{Hits: 7}, m.enter("Counts") }
func (m *moody) ReadSamples(func(netip.Addr, uint64)) error { return m.enter("ReadSamples") }
func (m *moody) Supports(fib.Action) bool                   { return m.enter("Supports") == nil }
func (m *moody) Abstains() error                            { return m.enter("Abstains") }

func (m *moody) RenewLease() error {
	m.renewals.Add(1)
	return m.enter("RenewLease")
}

func (m *moody) hits(a string) bool {
	_, result := m.Match(addr(a))
	return result == cache.Hit
}

func elapsed(work func()) time.Duration {
	start := time.Now()
	work()
	return time.Since(start)
}

func TestHungBackend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, table, m := onMoody(t)
		run(t, c)
		require.EqualValues(t, 7, c.Stats().Hits)
		release := make(chan error)
		m.on(func() error { return <-release }, "Put", "Counts")
		changed := make(chan error, 1)
		go func() { changed <- table.Insert(prefix("11.0.0.0/8"), actions[0]) }()
		pass(5 * time.Second)
		assert.Empty(t, changed, "the backend may still give the old answer")

		assert.Less(t, elapsed(func() {
			for range 10 {
				stats := c.Stats()
				assert.GreaterOrEqual(t, stats.Stalled, 5*time.Second)
				assert.ErrorContains(t, stats.LastError, "put: the backend has hung")
				assert.EqualValues(t, 1, stats.Errors)
				assert.EqualValues(t, 7, stats.Hits, "the last counts stand")
				assert.Len(t, c.Entries(), 4)
				assert.Equal(t, cache.Hit, c.Explain(addr("10.0.0.1")).Result)
			}
		}), 100*time.Millisecond)
		renewals := m.renewals.Load()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, c.Refresh(ctx), context.DeadlineExceeded)
		assert.Equal(t, renewals, m.renewals.Load(), "a hung backend loses its lease")

		assert.Less(t, elapsed(func() { require.ErrorContains(t, c.Close(), "hung") }), 3*time.Second)
		require.NoError(t, <-changed, "a closed cache holds nothing up")
		close(release)
		synctest.Wait()
		assert.False(t, m.hits("10.0.0.1"), "it is bypassed once it wakes")
		require.NoError(t, c.Close())
	})
}

func TestChangesElsewherePassAHungRefresh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, table, m := onMoody(t)
		require.NoError(t, table.Insert(prefix("12.0.0.0/8"), actions[0]))
		release := make(chan error)
		m.on(func() error { return <-release }, "Put")
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, c.Refresh(ctx), context.DeadlineExceeded)
		assert.Zero(t, elapsed(func() { require.NoError(t, table.Insert(prefix("13.0.0.0/8"), actions[0])) }))
		close(release)
		require.NoError(t, c.Refresh(t.Context()))
		assert.True(t, m.hits("12.0.0.1") && m.hits("13.0.0.1"))
	})
}

func TestHungSamplerStopsNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, table, m := onMoody(t)
		release := make(chan error)
		defer close(release)
		m.on(func() error { return <-release }, "ReadSamples")
		require.NoError(t, table.Insert(prefix("12.0.0.0/8"), actions[0]))
		run(t, c)
		pass(10 * time.Second)
		assert.True(t, m.hits("12.0.0.1"))
		assert.Greater(t, m.renewals.Load(), int64(95))
		require.ErrorContains(t, c.Close(), "read samples: the backend has hung")
		assert.False(t, m.hits("12.0.0.1"))
	})
}

func TestEveryMethodMayFailOrPanic(t *testing.T) {
	moods := map[string]func() error{"errs": func() error { return errInjected }, "panics": func() error { panic(errInjected) }}
	for method, bypasses := range map[string]bool{"Put": true, "RenewLease": true, "ReadSamples": false, "Counts": false} {
		for name, mood := range moods {
			t.Run(method+" "+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					c, table, m := onMoody(t)
					run(t, c)
					m.on(mood, method)
					require.NoError(t, table.Insert(prefix("11.0.0.0/8"), actions[0]))
					pass(time.Second)
					stats := c.Stats()
					require.ErrorIs(t, stats.LastError, errInjected)
					assert.Equal(t, bypasses, stats.Bypass != nil)
					assert.Equal(t, bypasses, !m.hits("10.0.0.1"))

					m.on(nil)
					pass(5 * time.Second)
					require.NoError(t, c.Stats().Bypass)
					assert.True(t, m.hits("11.0.0.1"))
				})
			})
		}
	}
}

func TestFilterThatPanicsDeclines(t *testing.T) {
	c, table, m := onMoody(t)
	m.on(func() error { panic("oops") }, "Supports")
	require.NoError(t, table.Insert(prefix("11.0.0.0/8"), actions[0]))
	assert.False(t, m.hits("11.0.0.1"))
	assert.ErrorContains(t, c.Stats().LastError, "panic: oops")
}

func TestWritesThatBreakTheContractAreFaults(t *testing.T) {
	for want, err := range map[string]error{"stopped after 0 of 1 entries: the backend gave no reason": errShort, "needs none": cache.ErrNoRoom} {
		c, table, m := onMoody(t)
		m.on(func() error { return err }, "Put")
		require.NoError(t, table.Insert(prefix("11.0.0.0/8"), actions[0]))
		require.ErrorContains(t, c.Stats().Bypass, want)
		assert.False(t, m.hits("11.0.0.1"))
	}
}

func TestAbstentionShows(t *testing.T) {
	c, _, m := onMoody(t)
	m.on(func() error { return errInjected }, "Abstains")
	require.ErrorIs(t, c.Stats().Bypass, errInjected)
	assert.Contains(t, c.Explain(addr("10.0.0.1")).String(), "miss: the cache is bypassed: injected fault")
}

func TestOverdueTableLosesTheLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, table, m := onMoody(t)
		table.Vouch(time.Second)
		run(t, c)
		pass(time.Minute)
		assert.InDelta(t, 12, m.renewals.Load(), 1)
		assert.Zero(t, c.Stats().Errors)
	})
}

func TestCloseWhilePlanning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 4, cache.Config{}, nested...)
		r.install(nested[2:]...)
		r.planner = plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) {
			<-ctx.Done()
			return fixed(nested...).Plan(ctx, p)
		})
		done := make(chan error)
		go func() { done <- r.replan(t.Context()) }()
		synctest.Wait()
		assert.Zero(t, elapsed(func() { require.NoError(t, r.Close()) }))
		require.ErrorIs(t, <-done, cache.ErrClosed)
		r.requireEntries()
		assert.True(t, r.backend.Bypassed)
		assert.Zero(t, r.Stats().Errors)
	})
}

func TestWatcherMayCallTheCache(t *testing.T) {
	r := newRig(t, 6, cache.Config{}, nested...)
	r.refresh()
	use := func() {
		r.Record(addr("11.1.0.1"), 100)
		require.NoError(t, errors.Join(r.Pin(prefix("10.1.1.0/24")), r.Exclude(prefix("10.9.0.0/16")), r.Refresh(t.Context()), r.Admit(time.Now())))
		assert.Equal(t, r.backend.Snapshot(), r.Entries())
		assert.Equal(t, "pinned", r.Explain(addr("10.1.1.1")).Reason)
		assert.Zero(t, r.Stats().Errors)
	}
	stop, err := r.table.Watch(fib.Watcher{
		Before: func(fib.Event) error { use(); return nil },
		After:  func(fib.Event) { r.backend.Check(); use() },
	})
	require.NoError(t, err)
	require.NoError(t, r.change("11.1.0.0/16 x"))
	assert.True(t, r.backend.Hits(addr("11.1.0.1")))
	stop()

	_, err = r.table.Watch(fib.Watcher{Before: func(fib.Event) error { return r.Close() }})
	require.NoError(t, err)
	require.NoError(t, r.change("11.1.0.0/16 y"))
	r.requireEntries()
}
