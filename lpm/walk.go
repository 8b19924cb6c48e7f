package lpm

import "sync/atomic"

// subnets yields in order the routes under n that lie within p, and reports
// whether yield wants more. The node is at the end of the path at, which leads
// towards p or lies within it.
func (n *node) subnets(at, p path, yield func(path, valueID) bool) bool {
	b := n.branch()
	if b == nil {
		for i := range n.list() {
			if r := &n.bucket[i]; p.covers(r.path()) && !yield(r.path(), atomic.LoadUint32(&r.id)) {
				return false
			}
		}
		return true
	}
	within := p.spanAt(at.bits)
	if p.bits > at.bits+stride {
		return b.kid(within.first).subnets(at.step(within.first), p, yield)
	}
	number, slot := b.spans.next(within.number()), b.kidSlots.next(within.first)
	for {
		s := spans[number]
		switch {
		case min(s.first, slot) >= within.end():
			return true
		case s.first <= slot:
			if !yield(at.extend(s), b.route(number, at.bits).id) {
				return false
			}
			number = b.spans.next(number + 1)
		default:
			if !b.kid(slot).subnets(at.step(slot), p, yield) {
				return false
			}
			slot = b.kidSlots.next(slot + 1)
		}
	}
}

// supernets yields the routes under n that cover p, longest first, and reports
// whether yield wants more. The node is at the given depth on the way to p.
func (n *node) supernets(depth int, p path, yield func(path, valueID) bool) bool {
	b := n.branch()
	if b == nil {
		for i := len(n.list()) - 1; i >= 0; i-- {
			if r := &n.bucket[i]; r.path().covers(p) && !yield(r.path(), atomic.LoadUint32(&r.id)) {
				return false
			}
		}
		return true
	}
	s := p.spanAt(depth)
	if p.bits > depth+stride && !b.kid(s.first).supernets(depth+stride, p, yield) {
		return false
	}
	for ; s.bits >= 0 && len(b.ids) > 0; s.bits-- {
		s.first &^= 0xff >> s.bits
		if number := s.number(); b.spans.has(number) && !yield(p.cut(depth+s.bits), b.route(number, depth).id) {
			return false
		}
	}
	return true
}

// stretch describes the slots from the given one to end, of the byte after the
// path at. In all of them, best is the longest route of n that covers the slot.
// If there are longer routes within the slot, below has them, and the stretch is
// that slot alone.
func (n *node) stretch(at path, slot int) (best match, below *node, end int) {
	end = slots
	if b := n.branch(); b != nil {
		if number := b.longest(slot); number != none {
			best, end = b.route(number, at.bits), spans[number].end()
		}
		if below = b.kid(slot); below != nil {
			return best, below, slot + 1
		}
		nextRoute := spans[b.spans.next(span{slot, stride}.number()+1)]
		return best, nil, min(end, nextRoute.first, b.kidSlots.next(slot))
	}
	here := at.step(slot)
	for _, r := range n.list() {
		switch p := r.path(); {
		case p.covers(here):
			best, end = match{r.id, p.bits}, p.spanAt(at.bits).end()
		case here.covers(p):
			return best, n, slot + 1
		case at.covers(p) && slotOf(p.key, at.bits) > slot:
			return best, nil, min(end, slotOf(p.key, at.bits))
		}
	}
	return best, nil, end
}
