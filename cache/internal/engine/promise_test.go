package engine_test

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/internal/engine"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/internal/testkit/strict"
)

// rig is an engine, a table and a strict backend, with no shell between them.
type rig struct {
	*engine.Engine
	t       require.TestingT
	table   *fib.Table
	backend *strict.Backend
}

func newRig(t require.TestingT, capacity plan.Capacity) *rig {
	r := &rig{t: t, table: new(fib.Table)}
	r.backend = strict.New(t, r.table, capacity)
	r.Engine = engine.New(engine.Routes{Table: r.table, Supports: r.backend.Supports}, capacity)
	return r
}

// put makes the writes of a batch, and returns how many.
func (r *rig) put(batch engine.Batch) int {
	written, err := r.backend.Put(batch.Puts)
	if len(batch.Deletes) > 0 {
		written, err = r.backend.Delete(batch.Deletes)
	}
	if !errors.Is(err, cache.ErrNoRoom) {
		require.NoError(r.t, err)
	}
	return written
}

func (r *rig) done(written int) {
	require.NoError(r.t, r.backend.Barrier())
	require.True(r.t, r.Done(written))
	require.Equal(r.t, r.backend.Snapshot(), r.Entries())
}

func routesOf(view engine.Routes) (routes []fib.Route) {
	for p, action := range view.All() {
		routes = append(routes, fib.Route{Prefix: p, Action: action})
	}
	return routes
}

// race is a writer, a route source and a refresh, each of which takes one small
// step at a time, in any order.
type race struct {
	*rig
	t        *rapid.T
	prefixes []netip.Prefix
	actions  []fib.Action

	batch   engine.Batch
	written int // of batch, or -1 before its writes

	changes  []fib.Change // announced, and not yet made
	mayApply bool

	draft    *engine.Draft
	stage    int
	proposal engine.Proposal
	capacity plan.Capacity
}

func (r *race) write() {
	switch {
	case r.batch.Len() == 0:
		r.batch, r.written = r.Next(engine.Lane(rapid.IntRange(1, 3).Draw(r.t, "lane")), rapid.IntRange(1, 5).Draw(r.t, "limit")), -1
	case r.written < 0:
		r.written = r.put(r.batch)
	default:
		r.done(r.written)
		r.batch = engine.Batch{}
	}
}

// drain writes until a lane is empty.
func (r *race) drain(lane engine.Lane) {
	for r.batch.Len() > 0 {
		r.write()
	}
	for batches := 0; r.Pending(lane); batches++ {
		require.Less(r.t, batches, 1000, "the writes never end")
		if batch := r.Next(lane, 8); batch.Len() > 0 {
			r.done(r.put(batch))
		}
	}
}

func (r *race) drawChange() fib.Change {
	return fib.Change{Prefix: rapid.SampledFrom(r.prefixes).Draw(r.t, "prefix"), Action: rapid.SampledFrom(r.actions).Draw(r.t, "action")}
}

func (r *race) change() {
	switch {
	case !r.Changing():
		r.changes = make([]fib.Change, rapid.SampledFrom([]int{1, 1, 2, 5}).Draw(r.t, "changes"))
		for i := range r.changes {
			r.changes[i] = r.drawChange()
		}
		r.Begin(r.changes)
		r.mayApply = !r.Pending(engine.Urgent)
	case !r.mayApply:
		r.drain(engine.Urgent)
		r.mayApply = true
	case len(r.changes) == 0 || rapid.IntRange(0, 9).Draw(r.t, "refused") == 9:
		r.End()
	default:
		require.NoError(r.t, r.table.Apply(r.changes[0]))
		r.changes = r.changes[1:]
	}
}

func (r *race) drawDemand() (demand []plan.Demand) {
	for range rapid.IntRange(0, 8).Draw(r.t, "destinations") {
		addr := cidr.Addr(rapid.SampledFrom(r.backend.Probes).Draw(r.t, "destination"))
		if addr.IsValid() {
			demand = append(demand, plan.Demand{Addr: addr, Weight: rapid.Int64Range(1, 50).Draw(r.t, "weight")})
		}
	}
	return demand
}

func (r *race) refresh() {
	switch r.stage {
	case 0:
		r.Probe(true)
		r.draft = r.Draft()
	case 1:
		if r.draft.Copy(r.Engine, 3) {
			return
		}
		problem := plan.Problem{Routes: routesOf(r.draft.Routes()), Demand: r.drawDemand(), Capacity: r.capacity}
		result, err := plan.Compact{}.Plan(r.t.Context(), problem)
		require.NoError(r.t, err)
		r.proposal = engine.Proposal{Planned: result.Entries, Gradual: rapid.Bool().Draw(r.t, "gradual")}
		r.draft.Weigh(problem.Demand, 1)
		r.draft.Propose(r.proposal)
	case 2:
		r.draft.Fetch(r.Engine)
	case 3:
		r.draft.CatchUp()
	case 4:
		r.Adopt(r.draft)
	case 5:
		if rapid.Bool().Draw(r.t, "finished") {
			r.drain(engine.Plan)
		}
	case 6:
		r.EndPlan()
	}
	r.stage = (r.stage + 1) % 7
}

func (r *race) admit() {
	var samples []engine.Sample
	for _, d := range r.drawDemand() {
		samples = append(samples, engine.Sample{Addr: d.Addr, Weight: float64(d.Weight), Certain: float64(d.Weight)})
	}
	r.Observe(samples, 1, true)
	r.Admit(8)
}

func (r *race) exclude() {
	p := rapid.SampledFrom(r.prefixes).Draw(r.t, "excluded")
	if len(r.Routes.Excluded) > 0 {
		r.Routes.Excluded = nil
		return
	}
	r.Routes.Excluded = r.Routes.Excluded.With(p)
	r.Exclude(p)
	r.drain(engine.Urgent)
}

func (r *race) check() {
	r.backend.Check()
	for _, addr := range r.backend.Probes {
		excluded := addr.IsValid() && !addr.Is4In6() && r.Routes.Excluded.Covers(netip.PrefixFrom(addr, addr.BitLen()))
		require.False(r.t, excluded && r.backend.Hits(addr), "%v is excluded", addr)
	}
}

func TestPromiseInEveryInterleaving(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		capacity := strict.Capacity(t)
		r := &race{rig: newRig(t, capacity), t: t, capacity: capacity, prefixes: rapid.SliceOfN(model.Prefixes(t), 4, 16).Draw(t, "prefixes")}
		r.actions = []fib.Action{via("a"), via("b"), {}, via("a"), via("c"), strict.Declined}
		r.backend.Probes = model.Edges(r.prefixes...)
		for range 2 * len(r.prefixes) {
			require.NoError(t, r.table.Apply(r.drawChange()))
		}
		if rapid.IntRange(0, 3).Draw(t, "cramped") == 3 {
			r.backend.Room = &plan.Capacity{Slots: capacity.Slots * 2 / 3, Actions: rapid.IntRange(0, 2).Draw(t, "true actions")}
		}
		steps := []func(){r.write, r.write, r.write, r.change, r.change, r.change, r.refresh, r.refresh, r.admit, r.exclude}
		for range 150 {
			steps[rapid.Uint64().Draw(t, "step")*0x9e3779b97f4a7c15>>32%uint64(len(steps))]()
			r.check()
		}

		// Left in peace, the backend comes to hold just the plan.
		for r.Changing() {
			r.change()
		}
		for r.stage != 0 {
			r.refresh()
		}
		r.drain(engine.Repair)
		r.backend.Room = nil
		for r.stage != 5 {
			r.refresh()
		}
		r.drain(engine.Plan)
		for _, addr := range r.backend.Probes {
			planned := plan.Score(r.proposal.Planned, []plan.Demand{{Addr: addr, Weight: 1}}) == 1
			require.True(t, !planned || r.backend.Hits(cidr.Addr(addr)), "%v should hit", addr)
		}
		if !r.proposal.Gradual {
			require.ElementsMatch(t, r.proposal.Planned, r.Entries())
		}
	})
}

func via(label string) fib.Action { return fib.Via(fib.NextHop{Label: label}) }
