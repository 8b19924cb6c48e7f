package engine

import (
	"net/netip"

	"github.com/hotfib/hotfib/fib"
)

// A route change is repaired in two steps. Before the table changes, the held
// hits that would become wrong are made to miss, and the wanted ones are wounded:
// they keep their place, but nothing may rely on them. Afterwards the wounds are
// mended from the table as it has become.

// region is the addresses that one change gives a new answer: those of its
// prefix, less those of the longer routes that stay.
type region struct {
	span
	answer    fib.Action
	whole     bool                  // longer routes take nothing out of it
	alone     bool                  // no other change comes with it
	withdrawn map[netip.Prefix]bool // the routes that may not stay
}

// wound is a wanted entry that a change has put in doubt.
type wound struct {
	node  *node
	dirty []span // a hit is still right outside these
}

// Begin announces canonical changes, while the table still gives the old answers.
// They may be made once nothing is pending in the lane [Urgent]. The engine reads
// the slice until [Engine.End].
func (e *Engine) Begin(changes []fib.Change) {
	e.changing = changes
	if e.broken {
		return
	}
	var withdrawn map[netip.Prefix]bool
	for _, c := range changes {
		r := region{span: spanOf(c.Prefix), answer: c.Action, alone: len(changes) == 1}
		if !e.sieve.mayOverlap(r.span) {
			continue
		}
		outer, top := e.locate(r.span)
		if top == nil && !outer.occupied() {
			continue
		}
		if withdrawn == nil && !r.alone {
			withdrawn = withdrawals(changes)
		}
		r.withdrawn = withdrawn
		if c.Action.IsZero() {
			r.answer = e.Routes.fallback(c.Prefix, withdrawn)
		}
		e.retract(r, outer, top)
	}
}

// occupied reports whether there is an entry at or above n, or may soon be.
func (n *node) occupied() bool {
	for n != nil && n.vacant() {
		n = n.parent
	}
	return n != nil
}

func withdrawals(changes []fib.Change) map[netip.Prefix]bool {
	withdrawn := map[netip.Prefix]bool{}
	for _, c := range changes {
		if c.Action.IsZero() {
			withdrawn[c.Prefix] = true
		}
	}
	return withdrawn
}

// Changing reports whether it is between [Engine.Begin] and [Engine.End].
func (e *Engine) Changing() bool { return e.changing != nil }

// End says that the table stands still again, with any part of the changes made.
func (e *Engine) End() {
	if e.journal != nil {
		for _, c := range e.changing {
			e.journal.regions = append(e.journal.regions, region{span: spanOf(c.Prefix)})
		}
	}
	size := len(e.changing)
	e.changing = nil
	if !e.broken {
		e.mend(size)
		e.tidy()
	}
}

// Exclude takes a canonical prefix, which has just joined the exclusions of
// Routes, out of the entries. That is done once nothing is pending in [Urgent].
func (e *Engine) Exclude(prefix netip.Prefix) {
	r := region{span: spanOf(prefix), whole: true, alone: true}
	if e.journal != nil {
		e.journal.regions = append(e.journal.regions, r)
	}
	if e.broken {
		return
	}
	outer, top := e.locate(r.span)
	e.retract(r, outer, top)
	if e.changing == nil {
		e.mend(1)
	}
}

func (e *Engine) retract(r region, outer, top *node) {
	if e.injure(r, outer, top) {
		outer, top = e.locate(r.span)
	}
	e.doubt(r, outer, top)
}

// injure wounds the wanted entries that would be wrong in a region, and the
// demoted ones that might hit again. It reports whether it may have changed the tree.
func (e *Engine) injure(r region, outer, top *node) bool {
	for n := range top.subtree() {
		if e.wrong(n, wanted, r) || e.revives(n, r) {
			e.hurt(n, r.span)
		}
	}
	n := outer.nearest(wanted)
	if n == nil || !e.wrong(n, wanted, r) && !e.revives(n, r) {
		return false
	}
	fresh := n.wound == 0
	e.hurt(n, r.span)
	if !fresh || !r.alone || !n.hits(wanted) || e.room.Disjoint {
		return false
	}
	// A punt that is cut out at once spares the rest of the hit a pause.
	if e.cut(n, []span{r.span}) {
		e.heal(n, n.on[wanted])
	}
	return true
}

func (e *Engine) hurt(n *node, dirty span) {
	if n.wound == 0 {
		e.wounds = append(e.wounds, wound{node: n})
		n.wound = int32(len(e.wounds))
		e.round = nil
	}
	if w := &e.wounds[n.wound-1]; n.hits(wanted) {
		w.dirty = append(w.dirty, dirty)
	}
}

// wrong reports whether n is a hit of one side that gives some address of r
// another answer.
func (e *Engine) wrong(n *node, side side, r region) bool {
	return n.hits(side) && n.on[side].action != r.answer && e.touches(n, side, r)
}

// revives reports whether r may let a demoted entry hit again.
func (e *Engine) revives(n *node, r region) bool {
	if !n.demoted || n.wound != 0 || n.on[wanted] != punt || r.whole {
		return false
	}
	unchanged := r.alone && e.Routes.covering(r.prefix()) == r.answer
	return !unchanged && e.touches(n, wanted, r)
}

// touches reports whether n, which overlaps r, decides an address of it.
func (e *Engine) touches(n *node, side side, r region) bool {
	both := n.span
	if r.bits > both.bits {
		both = r.span
	}
	return n.decides(side, both.key, both.last(), func(host span) (span, bool) {
		if r.whole {
			return span{}, false
		}
		route, ok := e.Routes.Table.LookupRoute(host.addr())
		if !ok || route.Prefix.Bits() <= int(r.bits) || r.withdrawn[route.Prefix] {
			return span{}, false
		}
		return spanOf(route.Prefix), true
	})
}
