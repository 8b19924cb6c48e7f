package lpm

import (
	"math"
	"sync/atomic"
)

// family is the routes of IPv4 or of IPv6, and keeps their index in step.
type family struct {
	index atomic.Pointer[index] // nil while the trie is small
	_     [64]byte              // keeps what every change writes off the line that every lookup reads
	trie
	cursor uint8 // the /8 that the next change looks after
}

// change gives p the id, or removes it for id 0, and returns the id that it had.
// Here and below, fit says whether all of the table's ids fit a narrow cell.
func (f *family) change(p path, id valueID, is4, fit bool) (old valueID) {
	x := f.index.Load()
	// This comes first, so that the wait for the cell overlaps those for the trie.
	oneCell := x != nil && id != 0 && x.isOneCell(p)
	place := f.find(p)
	if place != nil {
		old = *place
	}
	if old == id {
		return old
	}
	if x != nil && (x.narrow && id > maxNarrow || f.root.Load().size() < x.pageCount*minRoutesPerPage) {
		x = nil // later changes make another, a /8 at a time
		f.index.Store(nil)
	}
	if x != nil {
		x.retract(p)
	}
	if id == 0 {
		f.remove(p)
	} else {
		f.put(p, id, place)
	}
	root := f.root.Load()
	switch {
	case x == nil:
	case oneCell:
		x.paintOneCell(p, id)
	default:
		x.routes, x.credit = root.size(), blocksPerChange
		x.paint(root, scope{path: p})
		x.catchUp(root)
	}
	f.cursor++
	_ = f.grow(slotOf(p.key, 0), is4, fit) || f.grow(int(f.cursor), is4, fit)
	return old
}

// grow gives cells to a /8 if it deserves and lacks them, and reports whether it did.
func (f *family) grow(slot int, is4, fit bool) bool {
	x, root, narrow := f.index.Load(), f.root.Load(), is4 && fit
	if x != nil {
		narrow = x.narrow
	}
	if x != nil && x.painted[slot] || !deserves(root, is4, narrow, slot) {
		return false
	}
	if x == nil {
		x = newIndex(root, is4, narrow)
		f.index.Store(x)
	}
	x.routes, x.credit = root.size(), blocksPerChange
	x.include(root, slot)
	return true
}

// rebuild replaces all routes at one instant with the given ones, which are in
// order. Until then, readers have the old trie and its index.
func (f *family) rebuild(routes []route, is4, fit bool) {
	root, narrow := build(routes, 0), is4 && fit
	var x *index
	for slot := range slots {
		if !deserves(root, is4, narrow, slot) {
			continue
		}
		if x == nil {
			x = newIndex(root, is4, narrow)
			x.unseen, x.routes, x.credit = true, len(routes), math.MaxInt
		}
		x.include(root, slot)
	}
	if x != nil {
		x.unseen = false
	}
	f.index.Store(nil)
	f.replace(root)
	f.index.Store(x)
}
