package lpm

import (
	"sync/atomic"
	"unsafe"

	"github.com/hotfib/hotfib/internal/cidr"
)

// index answers most lookups in a large trie from plain arrays of cells. There
// is a cell for every /24 of the busier /8s. In IPv6, a cell with longer routes
// in it refers to a block: 256 cells for the next byte, and so on down to /64.
//
// It is a cache of the trie, and a cell that can be reached never disagrees with
// it: a change sets its cells to ask before it touches the trie, and paints them
// afterwards. So a change takes effect at one instant, that of the trie's store.
// What a reader finds in a block or an index that was unlinked under it was
// right until then, which is during its call.
type index struct {
	pages [slots]atomic.Pointer[page] // by /8; noPage where there is none
	// narrow halves the memory that lookups touch: a cell is 16 bits, and a page
	// serves two /8s. It is for IPv4, while every id fits.
	narrow bool
	is4    bool
	// short has the answer for the bare cells of each /8, and is nil while that
	// changes. It is never changed in place.
	short atomic.Pointer[[slots]valueID]
	// blockPages is indexed by the upper half of a reference. Entries below the
	// first reference stay nil, and let a batch index it with any cell.
	blockPages [2 * firstRef / pageWords]atomic.Pointer[page]

	upkeep // for the writer
}

// cell is ask, bare, the id of a value, or from firstRef on a reference to a block:
// the place of its first word in blockPages.
type cell = uint32

const (
	ask       cell = 0 // only the trie knows
	bare      cell = 1 // no route is here but perhaps one shorter than /8
	maxNarrow cell = 1<<16 - 1
	firstRef  cell = 1 << 26
)

const (
	pageWords = 1 << 16
	// The cells of pages stand for prefixes of pageBits, and those of the
	// deepest blocks for prefixes of maxBits.
	pageBits, maxBits = 24, 64
)

type page [pageWords]uint32

// load reads a word of the page. Indexing would first test p for nil by reading
// its start, and the starts of all pages fight for the same few cache lines.
func (p *page) load(i uint16) uint32 {
	return atomic.LoadUint32((*uint32)(unsafe.Add(unsafe.Pointer(p), 4*int(i))))
}

// noPage is all ask, and never written.
var noPage page

// portableNarrowCell returns the cell of an IPv4 address in a narrow index.
func (x *index) portableNarrowCell(addr uint32) cell {
	return x.pages[addr>>24].Load().load(uint16(addr>>9)) >> (addr >> 4 & 16) & maxNarrow
}

// wideCell returns the cell for the first 32 bits of an address in a page of an
// index that is not narrow.
func (x *index) wideCell(addr uint32) cell {
	return x.pages[addr>>24].Load().load(uint16(addr >> 8))
}

// blockCell returns a cell of the block that ref refers to.
func (x *index) blockCell(ref cell, slot uint8) cell {
	return x.blockPages[ref/pageWords%cell(len(x.blockPages))].Load().load(uint16(ref) | uint16(slot))
}

// lastCell returns the last cell on the way to the first 64 bits of an address, in
// an index that is not narrow.
func (x *index) lastCell(addr uint64) cell {
	c := x.wideCell(uint32(addr >> 32))
	for shift := 56 - pageBits; c >= firstRef && shift >= 0; shift -= stride {
		c = x.blockCell(c, uint8(addr>>(shift&63)))
	}
	return c
}

// answer returns the id for key, which is 0 if it has no route, and whether the
// index knows.
func (x *index) answer(key cidr.Key) (id valueID, known bool) {
	short := x.short.Load()
	var c cell
	if x.narrow {
		c = x.narrowCell(uint32(key.Hi >> 32))
	} else {
		c = x.lastCell(key.Hi)
	}
	if c != bare {
		return c, c != ask
	}
	// Otherwise a short route could answer that was gone, or not there yet, when
	// the cell was bare.
	if short == nil || x.short.Load() != short {
		return 0, false
	}
	return short[key.Hi>>56], true
}
