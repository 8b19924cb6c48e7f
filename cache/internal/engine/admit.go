package engine

import (
	"math"
	"slices"

	"github.com/hotfib/hotfib/fib"
)

const (
	// margin is how many times more than the coldest entry a candidate must be worth.
	margin = 1.5
	// Old demand loses half its worth while this share of the slots is given to
	// candidates. So the more traffic turns over, the more recency counts.
	halfLife = 1.0 / 8
	// maxRoutesAdmitted bounds the search for the widest safe prefix.
	maxRoutesAdmitted = 512
)

// Admit wants entries for the best candidates of the last [Engine.Observe] that
// are left, within a budget of writes in the lane [Repair]. It returns how many,
// and the writes that it expects them to take.
func (e *Engine) Admit(budget int) (admitted, writes int) {
	s := &e.scout
	if e.broken {
		return 0, 0
	}
	for ; len(s.candidates) > 0; s.candidates = s.candidates[1:] {
		c := s.candidates[0]
		cost := 1
		if family, over := e.room.excessWith(e.use[wanted].slots, c.host.family); over {
			cost += e.cheapest(family).writes()
		}
		if writes+cost > budget {
			break
		}
		if !e.admit(c) {
			continue
		}
		if g := s.ghost(c.host); g.host == c.host {
			g.weight = 0
		}
		if e.journal != nil {
			e.journal.admitted = append(e.journal.admitted, c)
		}
		writes, admitted = writes+cost, admitted+1
	}
	return admitted, writes
}

func (e *Engine) admit(c candidate) bool {
	around := e.longest(c.host).nearest(wanted)
	if around.hits(wanted) || around != nil && around.wound != 0 {
		return false
	}
	price := 0.0
	family, full := e.room.excessWith(e.use[wanted].slots, c.host.family)
	if full {
		v := e.cheapest(family)
		price = v.price
		if v.node == nil || c.value*e.scale <= margin*price {
			return false
		}
	}
	safe, action, ok := e.widest(c.host)
	if !ok || e.mayChange(safe) || e.use[wanted].actions[action] == 0 && len(e.use[wanted].actions) >= e.room.actions {
		return false
	}
	n := e.insert(safe)
	// It starts above the coldest, or the next candidate would evict it unheard.
	n.worth = max(c.weight*e.scale, 2*price+c.weight*e.scale/2)
	n.admitted, n.demoted = true, false
	e.want(n, state{action, true})
	e.trim()
	if full {
		e.age()
	}
	return true
}

// mayChange reports whether the routes within s may be changing.
func (e *Engine) mayChange(s span) bool {
	const few = 64
	return len(e.changing) > few || slices.ContainsFunc(e.changing, func(c fib.Change) bool { return s.overlaps(spanOf(c.Prefix)) })
}

// widest returns the widest prefix around a host that has one answer, and that
// would decide the host if it were wanted.
func (e *Engine) widest(host span) (safe span, action fib.Action, ok bool) {
	low, high := 0, int(host.bits)
	if around := e.longest(host).nearest(wanted); around != nil {
		low = int(around.bits)
	}
	// Most routes have no other within them, so begin with the host's own.
	route, _ := e.Routes.Table.LookupRoute(host.addr())
	found := high + 1
	for bits, step := max(route.Prefix.Bits(), low), 0; low <= high; step++ {
		if sole := e.uniform(host.withBits(bits)); sole.IsZero() {
			low = bits + 1
		} else {
			found, high, action = bits, bits-1, sole
		}
		bits = (low + high) / 2
		if step == 0 && !action.IsZero() {
			bits = high
		}
	}
	if action.IsZero() {
		return span{}, action, false
	}
	bits, ok := e.room.narrow(host.withBits(found))
	return host.withBits(bits), action, ok
}

// uniform returns the action of all of s if an entry may go there, or the zero action.
func (e *Engine) uniform(s span) fib.Action {
	if _, top := e.locate(s); top != nil && e.room.Disjoint {
		if count, _ := top.appraise(); count > 0 {
			return fib.Action{}
		}
	}
	for r := range runs(e.Routes.Within(s.prefix()), maxRoutesAdmitted) {
		if r.last == s.last() {
			return r.action
		}
		break
	}
	return fib.Action{}
}

// age makes new demand count for more, which spares it lowering every worth.
func (e *Engine) age() {
	e.scale *= math.Exp2(1 / max(halfLife*float64(e.room.Slots), 4))
	if e.scale < 1e100 {
		return
	}
	nodes := slices.Collect(e.all())
	for _, n := range nodes {
		n.worth /= e.scale
	}
	for _, points := range e.demand {
		for i := range points {
			points[i].sum /= e.scale
		}
	}
	e.total, e.lost, e.scale = e.total/e.scale, e.lost/e.scale, 1
	e.reprice(nodes)
}
