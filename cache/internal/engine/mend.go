package engine

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/fib"
)

// maxRoutesExamined bounds the time that one route change spends on letting an
// entry hit again. An entry over more routes waits for the next refresh.
const maxRoutesExamined = 4096

// mend lets the wounded entries hit again, as far as the table allows, after a
// batch of so many changes.
func (e *Engine) mend(changes int) {
	if len(e.wounds) == 0 {
		return
	}
	limit := maxRoutesExamined + changes
	before := len(e.goals[Repair])
	for i := 0; i < len(e.wounds); i++ { // a cut adds wounds
		switch w := e.wounds[i]; {
		case int(w.node.wound) != i+1:
		case e.room.Disjoint:
			e.split(w, limit)
		default:
			e.mendNested(w, limit)
		}
	}
	clear(e.wounds)
	e.wounds = e.wounds[:0]
	e.trim()
	slices.SortStableFunc(e.goals[Repair][before:], func(a, b *node) int { return cmp.Compare(a.worth, b.worth) })
}

func (e *Engine) mendNested(w wound, limit int) {
	n := w.node
	to := state{e.soleAction(n, limit), true}
	if !to.hits() && n.hits(wanted) && e.cut(n, w.dirty) {
		to = n.on[wanted]
	}
	e.heal(n, to)
}

// heal ends a wound.
func (e *Engine) heal(n *node, to state) {
	if n.hits(wanted) && !to.hits() {
		e.lost += n.worth
	} else if !n.hits(wanted) && to.hits() {
		e.lost -= n.worth
	}
	n.wound, n.demoted = 0, !to.hits()
	e.want(n, to)
}

// soleAction returns the action that n may have for all the addresses that it
// decides, or else the zero action.
func (e *Engine) soleAction(n *node, limit int) (sole fib.Action) {
	// While routes move one by one, the two ends tell at once that it is too early.
	first, last := n.host(n.key), n.host(n.last())
	if n.decides(wanted, first.key, first.last(), nil) && n.decides(wanted, last.key, last.last(), nil) {
		a, _ := e.Routes.Table.Lookup(first.addr())
		if b, _ := e.Routes.Table.Lookup(last.addr()); a != b {
			return fib.Action{}
		}
	}
	for r := range runs(e.Routes.Within(n.prefix()), limit) {
		if !sole.IsZero() && r.action == sole || !n.decides(wanted, r.first, r.last, nil) {
			continue
		}
		if !sole.IsZero() || r.action.IsZero() {
			return fib.Action{}
		}
		sole = r.action
	}
	return sole
}

// bar returns the worth from which an entry is still split around a change. It
// rises with the writes spent on that since the last plan, so that a flood of
// changes costs about one write a slot, and then only the hottest are defended.
func (e *Engine) bar() float64 {
	slots := float64(max(e.room.Slots, 64))
	over := float64(e.churn)/slots - 0.5
	if over < 0 {
		return 0
	}
	// Without demand, it is address space that counts.
	return max(e.total, spaceWorth) * min(math.Exp2(16*over)/slots, 0.5)
}

// cut wants a wounded punt around each dirty part of a wounded hit, which is then
// right again. It reports false if they would cost more than the hit is worth.
func (e *Engine) cut(n *node, dirty []span) bool {
	value := n.value()
	if value < e.bar()*float64(len(dirty)) {
		return false
	}
	var spans []span
	for _, d := range dirty {
		over, ok := e.room.widen(d, n.span)
		if !ok {
			return false
		}
		spans = append(spans, over)
	}
	var shields []*node
	moved := 0.0
	for _, s := range spans {
		if m := e.insert(s); !m.on[wanted].present {
			m.worth, m.pinned, m.demoted = e.share(n, s), n.pinned, true
			e.want(m, punt)
			e.hurt(m, s)
			shields, moved = append(shields, m), moved+m.worth
		}
	}
	if !e.makeWay(n, value) {
		for _, m := range shields {
			if m.on[wanted].present && m.wound != 0 {
				e.want(m, absent)
			}
		}
		return false
	}
	n.worth = max(n.worth-moved, 0)
	e.lost += moved
	e.churn += 2 * len(shields)
	return true
}

// makeWay evicts until the wanted set fits, unless that costs the given value or
// the hit n itself.
func (e *Engine) makeWay(n *node, value float64) bool {
	for {
		family, over := e.room.excess(e.use[wanted].slots)
		if !over {
			return true
		}
		v := e.cheapest(family)
		if v.price >= value || v.node == n || v.yield == n || v.fold != nil && v.fold.covers(n.span) {
			return false
		}
		value -= v.price
		e.lost += v.price
		e.churn += v.writes()
		e.evict(v)
	}
}

// share estimates how much of n's worth lies in a part of it.
func (e *Engine) share(n *node, part span) float64 {
	if all := e.demand.within(n.span); all > 0 {
		return n.worth * e.demand.within(part) / all
	}
	return math.Ldexp(n.worth, int(n.bits)-int(part.bits))
}

// split replaces a wounded entry that may not nest by the widest safe parts of it.
func (e *Engine) split(w wound, limit int) {
	n := w.node
	old := *n
	slices.SortFunc(w.dirty, compareSpans)
	routes := func(yield func(netip.Prefix, fib.Action) bool) {
		if w.dirty[0].covers(old.span) {
			e.Routes.Within(old.prefix())(yield)
			return
		}
		more := yield(old.prefix(), old.on[wanted].action)
		outer := w.dirty[0]
		for i, d := range w.dirty {
			if more && (i == 0 || !outer.covers(d)) {
				outer = d
				e.Routes.Within(d.prefix())(func(p netip.Prefix, action fib.Action) bool {
					more = yield(p, action)
					return more
				})
			}
		}
	}
	e.want(n, absent)
	e.lost += old.worth
	bar := e.bar()
	for r := range runs(routes, limit) {
		if r.action.IsZero() {
			continue
		}
		for block := range blocks(r.first, r.last, old.family) {
			for _, part := range e.parts(block) {
				worth := e.share(&old, part)
				if part != old.span && !old.pinned && (worth+spaceWorth*part.size() < bar || !e.affords(part, worth)) {
					continue
				}
				m := e.insert(part)
				m.worth, m.pinned, m.admitted = worth, old.pinned, old.admitted
				e.want(m, state{r.action, true})
				e.lost -= worth
				if part != old.span {
					e.churn += 2
				}
			}
		}
	}
}

// affords reports whether an entry fits, or is worth more than the cheapest.
func (e *Engine) affords(s span, worth float64) bool {
	family, over := e.room.excessWith(e.use[wanted].slots, s.family)
	return !over || e.cheapest(family).price < worth+spaceWorth*s.size()
}

// parts returns s if the backend takes it, or else its widest parts that it
// takes and that have demand.
func (e *Engine) parts(s span) (parts []span) {
	bits, ok := e.room.narrow(s)
	switch {
	case !ok:
		return nil
	case bits == int(s.bits):
		return []span{s}
	}
	for _, p := range e.demand.points(s) {
		parts = append(parts, s.host(p.key).withBits(bits))
	}
	return slices.Compact(parts)
}
