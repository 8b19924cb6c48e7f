package engine

import (
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/cache/plan"
)

// Lane is a class of writes. Each goes ahead of those after it.
type Lane uint8

// The lanes.
const (
	Urgent Lane = iota + 1 // what a route change or an exclusion must wait for
	Repair                 // what follows from them, and admission
	Plan                   // what a refresh wants
)

// Batch is writes of one kind, of which any subset is safe. A barrier must follow.
type Batch struct {
	Lane    Lane
	Puts    []plan.Entry
	Deletes []netip.Prefix
}

// Len returns the number of writes.
func (b Batch) Len() int { return len(b.Puts) + len(b.Deletes) }

type write struct {
	span
	to state
}

// Pending reports whether there may be writes left in the lanes up to the given one.
func (e *Engine) Pending(upTo Lane) bool {
	switch {
	case e.broken:
		return false
	case len(e.doubts) > 0 || len(e.threats) > 0 || e.shield != nil:
		return true
	}
	return upTo >= Repair && len(e.goals[Repair]) > 0 || upTo == Plan && len(e.goals[Plan]) > 0
}

// Next returns at most limit writes from the first lane that has any, up to the
// given one. Unless there are none, [Engine.Done] or [Engine.Fail] must follow
// before the next call. Any other method may come between.
func (e *Engine) Next(upTo Lane, limit int) (batch Batch) {
	if e.broken {
		return Batch{}
	}
	e.lane, e.flight = Urgent, e.urgent(limit)
	for len(e.flight) == 0 && e.lane < upTo {
		e.lane++
		if len(e.goals[e.lane]) > 0 && (len(e.round) == 0 || e.roundLane != e.lane) {
			e.round, e.roundLane = e.nextRound(e.lane), e.lane
		}
		if e.roundLane == e.lane {
			n := min(limit, len(e.round))
			e.flight, e.round = e.round[:n], e.round[n:]
		}
	}
	for _, w := range e.flight {
		e.insert(w.span).busy = true
		if w.to.present {
			batch.Puts = append(batch.Puts, plan.Entry{Prefix: w.prefix(), Action: w.to.action})
		} else {
			batch.Deletes = append(batch.Deletes, w.prefix())
		}
	}
	batch.Lane = e.lane
	e.tidy()
	return batch
}

// Done records that the first writes of the batch, and a barrier, have been made.
// If that is not all, the backend had no room for the next. Done reports false
// if that write needed no room, so that the backend is at fault.
func (e *Engine) Done(written int) bool {
	flight := e.flight
	e.flight = nil
	if e.lane != e.roundLane || written < len(flight) {
		e.round = nil
	}
	for _, w := range flight[:written] {
		n := e.insert(w.span)
		e.room.accepted(&e.use[held], n, w.to)
		n.busy, n.stale = false, false
		e.hold(n, w.to)
	}
	ok := written == len(flight) || e.refused(e.insert(flight[written].span), flight[written].to)
	for _, w := range flight[written:] {
		n := e.insert(w.span)
		n.busy = false
		e.prune(n)
	}
	e.dropMet()
	e.tidy()
	return ok
}

// hold changes the held set.
func (e *Engine) hold(n *node, to state) {
	e.journal.noteWrite(n.span)
	e.set(n, held, to)
	if n.settled() {
		n.lane = 0
	}
	e.schedule(n, max(e.lane, Repair))
	// The write may have changed what it costs to delete the entries around it.
	var around []*node
	if e.spare.first(families) != nil || e.blocked.first(families) != nil {
		around = append(around, n.above(held))
		around = slices.AppendSeq(around, n.children(held))
	}
	for _, m := range around {
		if m != nil && !m.on[wanted].present {
			e.requeue(m)
		}
	}
	if !n.on[wanted].present {
		e.requeue(n)
	}
}

// settled reports whether n needs no write for now. A wounded entry must not be
// written as a hit, so it is content to be there.
func (n *node) settled() bool {
	return n.on[held] == n.on[wanted] || n.wound != 0 && n.on[held].present
}

// schedule makes n the next goal of a lane, unless it waits in one already.
func (e *Engine) schedule(n *node, lane Lane) {
	if n.lane == 0 && !n.settled() {
		n.lane = lane
		e.goals[lane] = append(e.goals[lane], n)
	}
}

// leaveToPlan makes the repair goals from the given index on the next of the plan.
func (e *Engine) leaveToPlan(from int) {
	moved := e.goals[Repair][from:]
	for _, n := range moved {
		if n.lane == Repair {
			n.lane = Plan
		}
	}
	e.goals[Plan], e.goals[Repair] = append(e.goals[Plan], moved...), e.goals[Repair][:from]
}

// dropMet drops the leading goals that are met, so that Pending is mostly exact.
func (e *Engine) dropMet() {
	for len(e.threats) > 0 && !e.threatened(e.threats[len(e.threats)-1]) {
		e.threats = e.threats[:len(e.threats)-1]
	}
	if e.shield != nil && !e.shieldNeeded() {
		e.shield = nil
	}
	for lane, goals := range e.goals {
		for len(goals) > 0 && goals[len(goals)-1].settled() {
			goals[len(goals)-1].lane = 0
			goals = goals[:len(goals)-1]
		}
		e.goals[lane] = goals
	}
}

// EndPlan gives up whatever is left to write of the plan.
func (e *Engine) EndPlan() {
	e.planning, e.goals[Plan], e.round = false, nil, nil
	e.tidy()
}

// tidy makes the wanted set equal to the held one, once nothing more is going to
// be written. A mixture of the two would not be safe, so it waits for repairs.
func (e *Engine) tidy() {
	if e.differing == 0 || e.planning || e.broken || e.changing != nil || len(e.flight) > 0 || e.Pending(Repair) {
		return
	}
	var differing []*node
	for n := range e.all() {
		if n.on[held] != n.on[wanted] {
			differing = append(differing, n)
		}
	}
	for _, n := range differing {
		e.set(n, wanted, n.on[held])
		n.lane, n.pinned, n.refusals = 0, false, 0
		if !n.hits(held) && !n.demoted {
			n.worth = 0
		}
	}
	e.goals[Plan], e.round = nil, nil
	e.reprice(differing)
}
