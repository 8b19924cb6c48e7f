package engine

import (
	"cmp"
	"slices"

	"github.com/hotfib/hotfib/cache/plan"
)

// Draft is a plan on its way into an engine. It has a tree of its own, so the
// slow work on it runs beside route changes, in methods that take no Engine.
type Draft struct {
	// Installed is what [Draft.Copy] found in the backend. It is only to be read.
	Installed []plan.Entry
	next      Engine
	behind    []region
}

// journal is what has happened in an engine since a draft last heard of it.
type journal struct {
	regions  []region
	written  []span
	admitted []candidate
}

func (j *journal) noteWrite(s span) {
	if j != nil {
		j.written = append(j.written, s)
	}
}

// Draft begins a draft, which [Engine.Adopt] or [Engine.Discard] ends. Its routes
// must be read after this call. They may change meanwhile.
func (e *Engine) Draft() *Draft {
	d := &Draft{next: Engine{layout: newLayout(e.room.Slots), room: e.room}}
	e.journal = new(journal)
	d.Fetch(e)
	return d
}

// Copy adds up to so many of the held entries to Installed, and reports whether
// there may be more. Writes may come between two calls, since Adopt looks again
// at every entry that was written.
func (d *Draft) Copy(e *Engine, limit int) (more bool) {
	if e.broken {
		return false
	}
	var after *span
	if size := len(d.Installed); size > 0 {
		after = new(spanOf(d.Installed[size-1].Prefix))
	}
	for n := range e.after(after) {
		if limit == 0 {
			return true
		}
		if n.on[held].present {
			d.Installed, limit = append(d.Installed, plan.Entry{Prefix: n.prefix(), Action: n.on[held].action}), limit-1
		}
	}
	return false
}

// Discard ends the draft, if there is one.
func (e *Engine) Discard() { e.journal = nil }

// Routes returns the routes to plan for.
func (d *Draft) Routes() Routes { return d.next.Routes }

// Weigh gives the draft the demand, each weight to be multiplied by unit.
func (d *Draft) Weigh(demand []plan.Demand, unit float64) { d.next.demand = newProfile(demand, unit) }

// Proposal is entries that are safe together for the draft's routes.
type Proposal struct {
	Pinned, Planned []plan.Entry
	// Gradual is for a plan that may be given up after any write. Each write then
	// serves the most valuable hit, and entries stay until their slots are needed.
	Gradual bool
}

// Propose sets the wanted entries and orders the writes. It returns the share of
// the demand that they answer.
func (d *Draft) Propose(p Proposal) (hitRatio float64) {
	e := &d.next
	e.planning, e.gradual = true, p.Gradual
	for _, entry := range d.Installed {
		e.set(e.insert(spanOf(entry.Prefix)), held, state{entry.Action, true})
	}
	for i, entries := range [][]plan.Entry{p.Pinned, p.Planned} {
		for _, entry := range entries {
			n := e.insert(spanOf(entry.Prefix))
			n.pinned = i == 0
			e.set(n, wanted, state{entry.Action, true})
		}
	}
	gains, hit := e.weigh()
	e.demand.thin(min(max(e.room.Slots, 16), 1<<16) * 32)
	e.order(gains)
	for n := range e.all() {
		if n.on != [2]state{} {
			e.requeue(n)
		}
	}
	e.trim()
	if e.total == 0 {
		return 0
	}
	return hit / e.total
}

// weigh credits each destination to the entries that answer it. It returns what
// each write would gain, and the demand that the wanted entries answer.
func (e *Engine) weigh() (gains map[*node]float64, hit float64) {
	gains = map[*node]float64{}
	for family := range uint8(families) {
		for i, p := range e.demand[family] {
			weight := p.sum - e.demand.before(family, i)
			e.total += weight
			at := e.longest(span{family: family}.host(p.key))
			now, then := at.nearest(held), at.nearest(wanted)
			if now.hits(held) && !now.on[wanted].present {
				now.worth += weight
			}
			if !then.hits(wanted) {
				continue
			}
			then.worth += weight
			hit += weight
			if !now.hits(held) {
				gains[then] += weight
				if now != nil && now.bits > then.bits {
					gains[now] += weight // for deleting this punt
				}
			}
		}
	}
	return gains, hit
}

// order fills the lane Plan: first the writes that make hits, by their gain for
// each write that they take, and then the rest.
func (e *Engine) order(gains map[*node]float64) {
	type goal struct {
		node  *node
		yield float64
	}
	var gainful []goal
	var rest []*node
	for n := range e.all() {
		if n.settled() {
			continue
		}
		n.lane = Plan
		switch {
		case n.hits(wanted):
			gainful = append(gainful, goal{n, gains[n] / float64(n.cost())})
		case n.on == [2]state{held: punt} && n.above(wanted).hits(wanted):
			gainful = append(gainful, goal{n, gains[n] / float64(1+n.above(wanted).cost())})
		case !e.gradual:
			rest = append(rest, n)
		}
	}
	slices.Reverse(rest)
	slices.Reverse(gainful)
	slices.SortStableFunc(gainful, func(a, b goal) int {
		if a.node.pinned != b.node.pinned {
			return cmp.Compare(a.node.value(), b.node.value())
		}
		return cmp.Or(cmp.Compare(a.yield, b.yield), cmp.Compare(a.node.value(), b.node.value()))
	})
	e.goals[Plan] = rest
	for _, g := range gainful {
		e.goals[Plan] = append(e.goals[Plan], g.node)
	}
}

// cost estimates the writes that a wanted entry needs. While the lane is being
// ordered, a node's price is free to remember that.
func (n *node) cost() int {
	if n.price == 0 && !n.settled() {
		n.price = 1
		if n.hits(wanted) {
			for child := range n.missingChildren() {
				n.price += float64(child.cost())
			}
		}
	}
	return int(n.price)
}

// Fetch takes over the changes that the draft has missed, and returns their number.
func (d *Draft) Fetch(e *Engine) int {
	d.next.Routes = e.Routes
	d.next.Routes.Excluded = slices.Clone(e.Routes.Excluded)
	d.behind, e.journal.regions = append(d.behind, e.journal.regions...), nil
	return len(d.behind)
}

// CatchUp repairs the draft for the changes fetched.
//
// Its routes were read while changes went on, but are right for every prefix that
// no change has touched. So an address can have another answer only if it lies in
// the region of a change. What this reads of a table that is still moving is
// checked in the same way the next time.
func (d *Draft) CatchUp() {
	e := &d.next
	for _, r := range d.behind {
		outer, top := e.locate(r.span)
		if top == nil && !outer.occupied() {
			continue
		}
		r.alone = false
		if !r.whole {
			r.answer = e.Routes.covering(r.prefix())
		}
		e.injure(r, outer, top)
	}
	e.mend(len(d.behind))
	d.behind = nil
}

// Adopt makes the draft's entries the wanted ones. The engine must not be broken.
func (e *Engine) Adopt(d *Draft) {
	d.Fetch(e)
	d.CatchUp()
	next, journal := &d.next, e.journal
	next.lane = Plan
	for _, s := range journal.written {
		now := absent
		if n := e.find(s); n != nil {
			now = n.on[held]
		}
		next.hold(next.insert(s), now)
	}
	for _, w := range e.flight {
		next.insert(w.span).busy = true
	}
	for _, s := range e.threats {
		if e.threatened(s) {
			next.find(s).stale = true
		}
	}
	e.layout, e.journal = next.layout, nil
	e.scout.forget()

	// Nobody knows how much of a batch under way the draft has seen.
	for _, c := range e.changing {
		s := spanOf(c.Prefix)
		outer, top := e.locate(s)
		e.injure(region{span: s, whole: true}, outer, top)
	}
	e.trim()
	// The plan has not heard of what was admitted while it was made.
	for _, c := range journal.admitted {
		e.admit(c)
	}
	e.leaveToPlan(0)
}
