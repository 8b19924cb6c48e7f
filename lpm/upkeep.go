package lpm

// What an index may cost. Whatever it cannot afford stays with the trie.
const (
	// A /8 gets its cells when it has busyFrom routes. In a family of largeFrom
	// routes all do, or if its cells are wide, any with a branch.
	busyFrom, largeFrom = 512, 1 << 18
	// An index is given up when it has fewer routes than this for each page.
	minRoutesPerPage = 64
	// There is a block for every few routes at most, and no more than references
	// allow. Buckets get only the first half of either, since a block for one of
	// those speeds up few routes.
	routesPerBlock, maxBlocks = 2, int(firstRef / slots)
	// One change makes so many blocks, and leaves the rest to later changes.
	blocksPerChange = 64
	// So many retired blocks are worth the readers' retries at the end of an era.
	retiredPerEra = 64
	// A slab is as many pages as make a huge page.
	slabPages = 8
)

// upkeep is what only the writer knows of an index.
type upkeep struct {
	unseen  bool        // no reader has it yet
	painted [slots]bool // the /8s that have cells

	slab      []page // the unused rest
	pageCount int

	nextRef       cell
	blocks        int // in use
	retired, free []cell
	postponed     map[path]struct{} // cells that wait for a block

	// These two are set anew for each change.
	routes, credit int
}

func newIndex(root *node, is4, narrow bool) *index {
	x := &index{is4: is4, narrow: narrow}
	x.upkeep = upkeep{nextRef: firstRef, postponed: map[path]struct{}{}}
	for i := range x.pages {
		x.pages[i].Store(&noPage)
	}
	x.paintShort(root)
	return x
}

// deserves reports whether a /8 of the trie under root should have cells. The
// first of IPv6 never has, because addresses in it may stand for IPv4.
func deserves(root *node, is4, narrow bool, slot int) bool {
	b := root.branch()
	if b == nil || b.routes < busyFrom || slot == 0 && !is4 {
		return false
	}
	kid := b.kid(slot)
	return kid.size() >= busyFrom || b.routes >= largeFrom && (narrow || kid.branch() != nil)
}

// include gives cells to a /8.
func (x *index) include(root *node, slot int) {
	if x.pages[slot].Load() == &noPage {
		p := x.newPage()
		x.pages[slot].Store(p)
		if x.narrow {
			x.pages[slot^1].Store(p)
		}
	}
	x.painted[slot] = true
	x.paint(root, scope{path{}.step(slot), true})
}

// newPage returns a page of ask. All but the first few come from slabs, which
// the kernel can back with huge pages.
func (x *index) newPage() *page {
	x.pageCount++
	if x.pageCount <= slabPages/2 {
		return new(page)
	}
	if len(x.slab) == 0 {
		x.slab = make([]page, slabPages)
		adviseHuge(x.slab)
	}
	p := &x.slab[0]
	x.slab = x.slab[1:]
	return p
}

// grants reports whether the routes of n, at the end of a path, may have a block
// now. If they may have one later, it notes that.
func (x *index) grants(n *node, at path) bool {
	share := 1
	if n.branch() == nil {
		share = 2
	}
	switch {
	case x.blocks+len(x.retired)+len(x.postponed) >= maxBlocks/share:
		return false
	case x.blocks >= x.routes/routesPerBlock/share || x.credit == 0:
		x.postponed[at] = struct{}{}
		return false
	}
	x.credit--
	delete(x.postponed, at)
	return true
}

// catchUp spends what a change has left of its credit on postponed blocks.
func (x *index) catchUp(root *node) {
	if len(x.postponed) == 0 {
		return
	}
	for at := range x.postponed {
		if x.credit < 2 || x.blocks >= x.routes/routesPerBlock/2 {
			return
		}
		x.credit--
		delete(x.postponed, at)
		x.paint(root, scope{path: at.step(0)})
	}
}

// newBlock returns a block of ask.
func (x *index) newBlock() (ref cell) {
	x.blocks++
	if last := len(x.free) - 1; last >= 0 {
		ref, x.free = x.free[last], x.free[:last]
		return ref
	}
	ref = x.nextRef
	x.nextRef += slots
	if ref%pageWords == 0 {
		x.blockPages[ref/pageWords].Store(x.newPage())
	}
	return ref
}

// abandon gives up what the cell at the end of a path has for p, which was the
// last route within it. Readers may still be in the blocks, so those are not free
// before the era has ended.
func (x *index) abandon(c cell, at, p path) {
	if c < firstRef {
		delete(x.postponed, at)
		return
	}
	r, slot := x.block(c), slotOf(p.key, at.bits)
	x.abandon(r[slot], at.step(slot), p)
	x.fill(r, 0, slots, ask)
	x.retired = append(x.retired, c)
	x.blocks--
}

// recycle frees the blocks that were retired in an era that has ended.
func (x *index) recycle() {
	x.free, x.retired = append(x.free, x.retired...), x.retired[:0]
}
