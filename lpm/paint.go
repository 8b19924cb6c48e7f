package lpm

import "sync/atomic"

// reach bounds the work of a change. A cell holds a route only if that is at most
// so many bits shorter than the cell's own prefix, so no route is in many more
// than 65,536 cells, and a default route is in none.
const reach = 16

// rowDepth is where the way to a cell comes to its page.
const rowDepth = pageBits - stride

// reaches reports whether a route of the given length may be in a row at depth.
func reaches(bits, depth int) bool { return depth+stride-bits <= reach }

// row is the cells for the 256 slots of one byte: a part of a page, or a block.
type row []uint32

// pageRow returns the row of the /16 with the given number.
func (x *index) pageRow(number int) row {
	if x.narrow {
		return x.pages[number>>8].Load()[number%512*slots/2:][:slots/2]
	}
	return x.pages[number>>8].Load()[number%256*slots:][:slots]
}

func (x *index) block(ref cell) row {
	return x.blockPages[ref/pageWords].Load()[ref%pageWords:][:slots]
}

// refAt returns the cell of a slot, and whether it refers to a block.
func (x *index) refAt(r row, slot int) (ref cell, ok bool) {
	if x.is4 {
		return ask, false
	}
	return r[slot], r[slot] >= firstRef
}

// fill sets the cells from first to end.
func (x *index) fill(r row, first, end int, c cell) {
	if x.narrow {
		if first%2 == 1 {
			x.store(&r[first/2], r[first/2]&maxNarrow|c<<16)
		}
		if end%2 == 1 {
			x.store(&r[end/2], r[end/2]&^maxNarrow|c)
		}
		first, end, c = (first+1)/2, end/2, c<<16|c
	}
	for i := first; i < end; i++ {
		x.store(&r[i], c)
	}
}

func (x *index) store(word *uint32, value uint32) {
	switch {
	case x.unseen || plainIsAtomic: // an atomic store takes twenty times as long
		*word = value
	case *word != value:
		atomic.StoreUint32(word, value)
	}
}

// retract sets every cell to ask that a change to p could make wrong.
func (x *index) retract(p path) {
	if !reaches(p.bits, rowDepth) {
		x.short.Store(nil)
		return
	}
	if !x.painted[slotOf(p.key, 0)] {
		return
	}
	first := int(p.key.Hi >> (64 - rowDepth))
	for i := range 1 << max(rowDepth-p.bits, 0) {
		x.retractRow(x.pageRow(first+i), rowDepth, p)
	}
}

func (x *index) retractRow(r row, depth int, p path) {
	s := p.spanAt(depth)
	if x.is4 {
		x.fill(r, s.first, s.end(), ask)
		return
	}
	for slot := s.first; slot < s.end(); slot++ {
		if ref, ok := x.refAt(r, slot); !ok {
			x.store(&r[slot], ask)
		} else if reaches(p.bits, depth+stride) {
			x.retractRow(x.block(ref), depth+stride, p)
		}
	}
}

// scope is what there is to paint: the retracted cells of a prefix that has
// changed, or if it is fresh, all that lies within it.
type scope struct {
	path
	fresh bool
}

// paint copies a trie's answers into the cells of a scope.
func (x *index) paint(root *node, s scope) {
	if !reaches(s.bits, rowDepth) {
		x.paintShort(root)
	} else if x.painted[slotOf(s.key, 0)] {
		x.paintRow(nil, root, path{}, match{}, s)
	}
}

// isOneCell reports whether p is an IPv4 /24 with a cell and no longer route within
// it, as that of most changes is. A route for it decides the cell without the trie.
func (x *index) isOneCell(p path) bool {
	if !x.is4 || p.bits != pageBits {
		return false
	}
	_, known := x.answer(p.key)
	return known
}

func (x *index) paintOneCell(p path, id valueID) {
	slot := slotOf(p.key, rowDepth)
	x.fill(x.pageRow(int(p.key.Hi>>(64-rowDepth))), slot, slot+1, cellOf(match{id, p.bits}, rowDepth))
}

// paintShort publishes the answers of the routes that reach no cell.
func (x *index) paintShort(root *node) {
	short := new([slots]valueID)
	for slot := 0; slot < slots; slot += 2 {
		root.supernets(0, path{}.extend(span{slot, stride - 1}), func(_ path, id valueID) bool {
			short[slot], short[slot+1] = id, id
			return false
		})
	}
	x.short.Store(short)
}

// paintRow paints the row at the end of the path at, where n has the routes and
// outer is the longest one above them. Before rowDepth there is no row, and it
// only finds its way.
func (x *index) paintRow(r row, n *node, at path, outer match, s scope) {
	if at.bits == rowDepth {
		r = x.pageRow(int(at.key.Hi >> (64 - rowDepth)))
	}
	todo := s.spanAt(at.bits)
	for slot := todo.first; slot < todo.end(); {
		best, below, end := n.stretch(at, slot)
		if best.id == 0 {
			best = outer
		}
		end = min(end, todo.end())
		switch {
		case r == nil:
			for i := slot; i < end; i++ {
				x.paintRow(nil, below, at.step(i), best, s)
			}
		case below != nil:
			x.paintBelow(r, slot, below, at.step(slot), best, s)
		default:
			if s.bits > at.bits+stride && !x.is4 { // the last route within the slot has gone
				x.abandon(r[slot], at.step(slot), s.path)
			}
			x.fill(r, slot, end, cellOf(best, at.bits))
		}
		slot = end
	}
}

// cellOf returns the cell for the longest route of a slot in a row at depth.
func cellOf(m match, depth int) cell {
	switch {
	case reaches(m.bits, depth) && m.id < firstRef:
		return m.id
	case !reaches(m.bits, depth) && depth == rowDepth:
		return bare
	}
	return ask
}

// paintBelow paints a slot that has longer routes in it. Its cell refers to a
// block, or gets one, or stays ask.
func (x *index) paintBelow(r row, slot int, n *node, at path, outer match, s scope) {
	ref, ok := x.refAt(r, slot)
	switch {
	case ok:
		if reaches(s.bits, at.bits) {
			x.paintRow(x.block(ref), n, at, outer, s)
		}
	case x.is4 || at.bits == maxBits:
	case (s.fresh || s.bits > at.bits) && x.grants(n, at):
		ref = x.newBlock()
		x.paintRow(x.block(ref), n, at, outer, scope{at, true})
		x.store(&r[slot], ref)
	}
}
