package engine

import (
	"slices"

	"github.com/hotfib/hotfib/fib"
)

// roundSize is how many writes the scheduler looks ahead. A round may go out in
// several batches, so the writes do not depend on how fast the backend is.
const roundSize = 256

// round gathers the writes that the leading goals of a lane can have at once.
type round struct {
	*Engine
	lane          Lane
	size          int
	puts, deletes []*node
	defers        bool // the goal at hand waits for the plan
}

// nextRound returns the next writes of a lane, all puts or all deletes.
func (e *Engine) nextRound(lane Lane) []write {
	for len(e.goals[lane]) > 0 {
		r := round{Engine: e, lane: lane, size: roundSize}
		if lane == Plan && e.gradual {
			r.size = 1
		}
		e.rounds++
		before := len(e.goals[lane])
		r.gather()
		if writes := r.choose(); len(writes) > 0 {
			return writes[:min(len(writes), r.size)]
		}
		if goals := e.goals[lane]; len(goals) == before {
			// The leading goal waits for a wound to be mended.
			goals[before-1].lane, e.goals[lane] = 0, goals[:before-1]
		}
	}
	return nil
}

func (r *round) full() bool { return len(r.puts)+len(r.deletes) >= r.size }

// gather visits the leading goals, and drops those that are met.
func (r *round) gather() {
	goals := r.goals[r.lane]
	var open []*node
	for len(goals) > 0 && !r.full() && len(open) < r.size {
		n := goals[len(goals)-1]
		goals = goals[:len(goals)-1]
		r.defers = false
		r.visit(n)
		switch {
		case n.settled():
			n.lane = 0
		case !r.defers:
			open = append(open, n)
		case r.planning:
			// A route change must not wait for a refresh's writes.
			n.lane, r.goals[Plan] = Plan, append(r.goals[Plan], n)
		default:
			n.lane = Plan
		}
	}
	slices.Reverse(open)
	r.goals[r.lane] = append(goals, open...)
}

// visit adds the write that n needs, or else those that must come first.
func (r *round) visit(n *node) {
	if n.settled() || r.full() {
		return
	}
	if n.lane > r.lane {
		r.defers = true
		return
	}
	if n.seen == r.rounds {
		return
	}
	n.seen = r.rounds
	switch {
	case !n.on[wanted].present:
		r.visitLeaving(n)
	case r.room.Disjoint:
		r.visitDisjoint(n)
	case n.target().hits() && !n.complete():
		r.visitMissing(n)
	default:
		r.puts = append(r.puts, n)
	}
}

// target returns what may be written for a wanted entry.
func (n *node) target() state {
	if n.wound != 0 {
		return punt
	}
	return n.on[wanted]
}

func (r *round) visitMissing(n *node) {
	for child := range n.missingChildren() {
		if r.visit(child); r.full() || r.defers {
			return
		}
	}
}

func (r *round) visitDisjoint(n *node) {
	if n.wound != 0 {
		return
	}
	overlapping := slices.Collect(n.children(held))
	if above := n.above(held); above != nil {
		overlapping = append(overlapping, above)
	}
	for _, m := range overlapping {
		r.visit(m)
	}
	if len(overlapping) == 0 {
		r.puts = append(r.puts, n)
	}
}

func (r *round) visitLeaving(n *node) {
	heir, meant := n.above(held), n.above(wanted)
	switch {
	case n.mayGo():
		r.delete(n)
	case !heir.on[wanted].present:
		r.visit(heir)
	case !meant.settled():
		r.visit(meant)
	case heir.wound != 0:
		// Mending it decides what becomes of its addresses. Until then, n is spare.
	default:
		r.visitMissing(n)
	}
}

// mayGo reports whether the held entries keep the promise without n, which is
// not wanted.
func (n *node) mayGo() bool {
	heir := n.above(held)
	if !heir.hits(held) || heir.on[held] == n.on[held] {
		return true
	}
	// They do if the wanted ones give the same action to all that heir would gain.
	meant := n.above(wanted)
	return meant != nil && meant.target() == heir.on[held] && n.complete()
}

// delete adds n, which may go, unless the round deletes an entry that is next to
// it in a chain. A lookup could miss both.
func (r *round) delete(n *node) bool {
	heir := n.above(held)
	if n.going == r.rounds || n.relied == r.rounds || heir != nil && heir.going == r.rounds {
		return false
	}
	if heir != nil {
		heir.relied = r.rounds
	}
	n.going, r.deletes = r.rounds, append(r.deletes, n)
	return true
}

// choose prefers the puts if the first of them fits, and otherwise makes room.
func (r *round) choose() []write {
	// Those that were refused wait until the others have shown whether there is room.
	slices.SortStableFunc(r.puts, func(a, b *node) int { return int(min(a.refusals, 1)) - int(min(b.refusals, 1)) })
	var fitting []write
	slots, added, unplaced := r.use[held].slots, map[fib.Action]bool{}, map[fib.Action]bool{}
	for _, n := range r.puts {
		to := n.target()
		newAction := to.hits() && r.use[held].actions[to.action] == 0 && !added[to.action]
		if newAction && len(r.use[held].actions)+len(added) >= r.room.actions {
			unplaced[to.action] = true
			continue
		}
		if !n.on[held].present {
			if _, over := r.room.excessWith(slots, n.family); over {
				continue
			}
			slots[n.family] += r.room.width[n.family]
		}
		if newAction {
			added[to.action] = true
		}
		fitting = append(fitting, write{n.span, to})
	}
	if len(fitting) > 0 && fitting[0].span == r.puts[0].span {
		return fitting
	}
	if len(r.puts) > 0 && unplaced[r.puts[0].target().action] {
		return r.retire(len(unplaced))
	}
	family, short := r.makeRoom()
	switch {
	case len(r.deletes) > 0:
		return writesOf(r.deletes, absent)
	case len(fitting) > 0 || short == 0:
		return fitting
	}
	return r.unblock(family, short)
}

func writesOf(nodes []*node, to state) []write {
	writes := make([]write, len(nodes))
	for i, n := range nodes {
		writes[i] = write{n.span, to}
	}
	return writes
}

// makeRoom adds deletions of the cheapest spare entries until the puts fit. It
// returns how many still do not, and the family that the first needs room from.
func (r *round) makeRoom() (family uint8, short int) {
	slots := r.use[held].slots
	for _, n := range r.deletes {
		slots[n.family] -= r.room.width[n.family]
	}
	var taken []*node
	for _, n := range r.puts {
		if n.on[held].present {
			continue
		}
		from, over := r.room.excessWith(slots, n.family)
		for over {
			victim := r.takeSpare(from)
			if victim == nil {
				break
			}
			if r.delete(victim) {
				slots[victim.family] -= r.room.width[victim.family]
			}
			taken = append(taken, victim)
			from, over = r.room.excessWith(slots, n.family)
		}
		switch {
		case !over:
			slots[n.family] += r.room.width[n.family]
		case short == 0:
			family, short = from, 1
		default:
			short++
		}
	}
	r.reprice(taken) // the round may never be written
	return family, short
}

// takeSpare takes the cheapest entry that may go out of its queue, or returns nil.
func (e *Engine) takeSpare(family uint8) *node {
	for n := e.spare.first(family); n != nil; n = e.spare.first(family) {
		if n.mayGo() {
			n.dequeue()
			return n
		}
		e.blocked.offer(n, n.above(held).worth)
	}
	return nil
}

// unblock is for when every spare entry shields a hit. The least valuable of
// these hits must then punt for a while.
func (r *round) unblock(family uint8, count int) []write {
	var taken, yielding []*node
	for n := r.blocked.first(family); n != nil && len(taken) < count; n = r.blocked.first(family) {
		if len(taken) > 0 && n.price > 2*taken[0].price {
			break
		}
		n.dequeue()
		taken = append(taken, n)
		if n.mayGo() {
			r.delete(n)
		} else if heir := n.above(held); !slices.Contains(yielding, heir) {
			yielding = append(yielding, heir)
		}
	}
	r.reprice(taken)
	if len(r.deletes) > 0 {
		return writesOf(r.deletes, absent)
	}
	return writesOf(yielding, punt)
}

// retire frees so many actions that are no longer wanted.
func (r *round) retire(count int) []write {
	users := r.usersOfLeast(held, count, func(a fib.Action) bool { return r.use[wanted].actions[a] == 0 })
	return writesOf(users, r.missState())
}

// missState returns what makes the addresses of a hit miss.
func (e *Engine) missState() state {
	if e.room.Disjoint {
		return absent
	}
	return punt
}
