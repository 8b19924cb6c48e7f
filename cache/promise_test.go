package cache_test

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/internal/testkit/strict"
)

var actions = []fib.Action{
	fib.Via(fib.NextHop{Label: "a"}), fib.Via(fib.NextHop{Label: "b"}), {},
	fib.Drop.Action(), fib.Local.Action(), declined,
}

// world is a random table with a cache on it, and all that can happen to them.
type world struct {
	*rig
	t        *rapid.T
	config   cache.Config
	prefixes []netip.Prefix
	excluded map[netip.Prefix]bool
	pinned   map[netip.Prefix]bool
	now      time.Time
}

func newWorld(t *rapid.T) *world {
	w := &world{t: t, prefixes: rapid.SliceOfN(model.Prefixes(t), 4, 24).Draw(t, "prefixes")}
	w.excluded, w.pinned = map[netip.Prefix]bool{}, map[netip.Prefix]bool{}
	w.config = cache.Config{
		MaxWrites: rapid.SampledFrom([]int{0, 0, 0, 1, 2, 5}).Draw(t, "max writes"),
		Inertia:   rapid.SampledFrom([]float64{-1, 0}).Draw(t, "inertia"),
		Decay:     1,
		AdmitRate: 100,
	}
	capacity := strict.Capacity(t)
	w.rig = attach(t, new(fib.Table), capacity, w.config)
	w.backend.Probes = model.Edges(w.prefixes...)
	// Also at the instant when the table has changed and the cache not yet heard of it.
	_, err := w.table.Watch(fib.Watcher{Before: w.checkAhead})
	require.NoError(t, err)
	for _, p := range w.prefixes {
		require.NoError(t, w.table.Apply(fib.Change{Prefix: p, Action: rapid.SampledFrom(actions).Draw(t, "action")}))
	}
	return w
}

// checkAhead checks the backend against the table that the event will leave.
func (w *world) checkAhead(e fib.Event) error {
	next := *w.backend
	next.Table = new(fib.Table)
	for p, action := range w.table.All() {
		require.NoError(w.t, next.Table.Insert(p, action))
	}
	require.NoError(w.t, next.Table.Apply(fib.Change{Prefix: e.Prefix, Action: e.New}))
	next.Check()
	return nil
}

func (w *world) prefix() netip.Prefix { return rapid.SampledFrom(w.prefixes).Draw(w.t, "prefix") }

func (w *world) drawChange() fib.Change {
	return fib.Change{Prefix: w.prefix(), Action: rapid.SampledFrom(actions).Draw(w.t, "action")}
}

func (w *world) answers() (answers []fib.Action) {
	for _, a := range w.backend.Probes {
		action, _ := w.table.Lookup(a)
		answers = append(answers, action)
	}
	return answers
}

// tolerate accepts only the errors that the test has asked for.
func (w *world) tolerate(err error) {
	if !errors.Is(err, errInjected) && !errors.Is(err, cache.ErrPinTooLarge) {
		require.NoError(w.t, err)
	}
}

func (w *world) changeRoute() {
	before, change := w.answers(), w.drawChange()
	healthy := w.Stats().Bypass == nil
	var err error
	written := w.written(func() { err = w.table.Apply(change) })
	w.tolerate(err)
	same := err == nil
	for i, action := range w.answers() {
		same = same && action == before[i]
	}
	if same && healthy {
		require.Empty(w.t, written, "no answer changed")
	}
}

func (w *world) changeRoutes() {
	batch := make([]fib.Change, rapid.IntRange(2, 6).Draw(w.t, "batch"))
	for i := range batch {
		batch[i] = w.drawChange()
	}
	w.tolerate(w.table.Apply(batch...))
}

func (w *world) admit() {
	w.record()
	w.now = w.now.Add(time.Second)
	w.tolerate(w.Admit(w.now))
}

// shrink makes the backend smaller than it says.
func (w *world) shrink() {
	room := w.backend.Declared
	room.Slots = rapid.IntRange(0, room.Slots).Draw(w.t, "true slots")
	room.Actions = rapid.IntRange(0, 2).Draw(w.t, "true actions")
	w.backend.Room = &room
}

func (w *world) record() {
	for range rapid.IntRange(0, 8).Draw(w.t, "destinations") {
		w.Record(rapid.SampledFrom(w.backend.Probes).Draw(w.t, "destination"), rapid.Uint64Range(1, 50).Draw(w.t, "weight"))
	}
}

func (w *world) refreshOvertaken() {
	w.record()
	name := rapid.SampledFrom([]string{"compact", "compact", "optimal", "punt-greedy", "leaves", "hosts", "expand", "disjoint"}).Draw(w.t, "planner")
	planner, err := plan.Named(name, plan.Options{})
	require.NoError(w.t, err)

	// The planner waits, so that the changes happen on the test's goroutine.
	planning, resume, done := make(chan bool, 8), make(chan bool), make(chan error)
	w.planner = plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) {
		planning <- true
		<-resume
		result, err := planner.Plan(ctx, p)
		if errors.Is(err, plan.ErrUnsupported) {
			return plan.Compact{}.Plan(ctx, p)
		}
		return result, err
	})
	go func() { done <- w.replan(context.Background()) }()
	<-planning
	overtaking := rapid.SampledFrom([]int{0, 0, 1, 4}).Draw(w.t, "overtaking changes")
	for range overtaking {
		rapid.SampledFrom([]func(){w.changeRoute, w.changeRoute, w.changeRoutes, w.changePolicy, w.admit}).Draw(w.t, "overtaking")()
	}
	healthy := w.Stats().Bypass == nil
	written := w.written(func() {
		close(resume)
		err = <-done
	})
	w.tolerate(err)
	if w.config.MaxWrites > 0 && healthy && err == nil {
		require.LessOrEqual(w.t, len(written), w.config.MaxWrites)
	}
	if w.config.MaxWrites == 0 && overtaking == 0 && err == nil && w.Stats().Bypass == nil && w.backend.Room == nil {
		w.checkPins()
	}
}

func (w *world) changePolicy() {
	switch p := w.prefix(); rapid.IntRange(0, 3).Draw(w.t, "policy") {
	case 0:
		if err := w.Exclude(p); err == nil {
			w.excluded[p] = true
		} else {
			w.tolerate(err)
			require.NoError(w.t, w.Release(p))
			delete(w.excluded, p)
		}
		delete(w.pinned, p)
	case 1:
		if err := w.Pin(p); err == nil {
			delete(w.excluded, p)
			w.pinned[p] = true
		} else {
			w.tolerate(err)
		}
	default:
		require.NoError(w.t, w.Release(p))
		delete(w.excluded, p)
		delete(w.pinned, p)
	}
}

// checkPins holds after a whole refresh that nothing overtook.
func (w *world) checkPins() {
	among := func(set map[netip.Prefix]bool, a netip.Addr) bool {
		return slices.ContainsFunc(w.prefixes, func(p netip.Prefix) bool { return set[p] && p.Contains(a) })
	}
	for _, a := range w.backend.Probes {
		if action, _ := w.table.Lookup(a); among(w.pinned, a) && !among(w.excluded, a) && !a.Is4In6() && w.backend.Declared.Takes(netip.PrefixFrom(a, a.BitLen())) {
			require.Equal(w.t, action.Cacheable() && action != declined, w.backend.Hits(a), "%v is pinned", a)
		}
	}
}

func (w *world) injectFaults() {
	// Bit i makes the i-th backend call from now fail.
	pattern := rapid.Uint32().Draw(w.t, "faults") << rapid.IntRange(0, 8).Draw(w.t, "delay") << 1
	w.backend.Torn = rapid.Bool().Draw(w.t, "torn")
	w.backend.Panics = rapid.Bool().Draw(w.t, "panics")
	w.backend.Fault = func(string) bool {
		pattern >>= 1
		return pattern&1 != 0
	}
}

func (w *world) checkInvariants() {
	w.backend.Check()
	for p := range w.excluded {
		for _, a := range w.backend.Probes {
			require.False(w.t, p.Contains(a) && !a.Is4In6() && w.backend.Hits(a), "%v is excluded", a)
		}
	}
	if stats := w.Stats(); stats.Bypass == nil {
		require.False(w.t, w.backend.Bypassed)
		require.Equal(w.t, w.backend.Snapshot(), w.Entries())
		require.Equal(w.t, w.backend.Used(), stats.UsedSlots)
		require.Equal(w.t, len(w.backend.Entries), stats.HitEntries+stats.PuntEntries)
	}
}

func TestPromiseAfterEveryWrite(t *testing.T) {
	for name, faults := range map[string]bool{"healthy": false, "faulty": true} {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			w := newWorld(t)
			steps := []func(){w.refreshOvertaken, w.changeRoute, w.changeRoutes, w.refreshOvertaken, w.changeRoute, w.changePolicy, w.admit}
			if faults {
				steps = append(steps, w.injectFaults, w.shrink, func() { w.tolerate(w.table.Suspend(nil)) }, func() { w.tolerate(w.table.Resume()) })
			}
			for range 40 {
				steps[rapid.IntRange(0, len(steps)-1).Draw(t, "step")]()
				w.checkInvariants()
			}

			w.backend.Fault, w.planner = nil, plan.Compact{}
			require.NoError(t, w.table.Resume())
			w.tolerate(w.Refresh(context.Background()))
			require.NoError(t, w.Stats().Bypass, "the cache recovers")
			w.checkInvariants()
		}))
	}
}

// Whatever the limit on writes, refreshes get to every hit of a steady plan.
func TestLimitedRefreshesConverge(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		for range 3 {
			for range 8 {
				w.Record(rapid.SampledFrom(w.backend.Probes).Draw(t, "destination"), rapid.Uint64Range(1, 50).Draw(t, "weight"))
			}
			var steady *plan.Plan
			var demand []plan.Demand
			w.planner = plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) {
				if steady != nil {
					return *steady, nil
				}
				first, err := plan.Compact{}.Plan(ctx, p)
				steady, demand = &first, p.Demand
				return first, err
			})
			for refreshes := 0; len(w.written(w.refresh)) > 0; refreshes++ {
				require.Less(t, refreshes, 200)
				for _, d := range demand {
					w.Record(d.Addr, uint64(d.Weight))
				}
			}
			for _, a := range w.backend.Probes {
				planned := plan.Score(steady.Entries, []plan.Demand{{Addr: a, Weight: 1}}) == 1
				require.True(t, !planned || w.backend.Hits(a), "%v should hit: have %v, want %v", a, w.Entries(), steady.Entries)
			}
		}
	})
}
