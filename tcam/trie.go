package tcam

import (
	"net/netip"
	"sync/atomic"
	"unsafe"

	"github.com/hotfib/hotfib/internal/cidr"
)

const (
	stride      = 4
	maxRootBits = 16
	// rootCellsPerSlot is the most that a root may have, which makes it 1 KiB a slot.
	rootCellsPerSlot = 128
)

// rootBitsFor returns how many bits of an address the root of a trie takes in one
// step. A wide root saves steps, but would be nearly all of a small table.
func rootBitsFor(slots int) uint {
	bits := uint(stride)
	for bits < maxRootBits && 1<<(bits+stride)/rootCellsPerSlot <= slots {
		bits += stride
	}
	return bits
}

// trie divides one family's addresses into blocks, and has the winning rule of
// each block in a cell. It is changed in place. An address has one cell, so its
// answer changes in one step, and since a change leaves no garbage, the nodes lie
// close together in memory. That is worth more to a small table than the
// compression of an lpm.Table.
//
// A *trie points to the first cell of the root, which spares a match the read of
// a slice header and a bounds check.
type trie[V any] cell[V]

func newTrie[V any](rootBits uint) *trie[V] { return (*trie[V])(&make([]cell[V], 1<<rootBits)[0]) }

func (t *trie[V]) root(rootBits uint) []cell[V] { return unsafe.Slice((*cell[V])(t), 1<<rootBits) }

type node[V any] [1 << stride]cell[V]

// cell holds nil, a *row, or a pointer to the second byte of a node. The odd
// address tells the two apart without a further read.
type cell[V any] struct{ p unsafe.Pointer }

func (c *cell[V]) load() (*row[V], *node[V]) {
	p := atomic.LoadPointer(&c.p)
	if uintptr(p)&1 != 0 {
		return nil, (*node[V])(unsafe.Add(p, -1))
	}
	return (*row[V])(p), nil
}

func (c *cell[V]) setRow(r *row[V])   { atomic.StorePointer(&c.p, unsafe.Pointer(r)) }
func (c *cell[V]) setNode(n *node[V]) { atomic.StorePointer(&c.p, unsafe.Add(unsafe.Pointer(n), 1)) }

func (t *trie[V]) match(key cidr.Key, rootBits uint) *row[V] {
	taken, rest := rootBits%64, -rootBits%64 // the compiler then knows that the shifts are in range
	p := atomic.LoadPointer((*unsafe.Pointer)(unsafe.Add(unsafe.Pointer(t), uintptr(key.Hi>>rest)*unsafe.Sizeof(*t))))
	for hi, lo := key.Hi<<taken|key.Lo>>rest, key.Lo<<taken; uintptr(p)&1 != 0; {
		p = atomic.LoadPointer(&(*node[V])(unsafe.Add(p, -1))[hi>>(64-stride)].p)
		hi, lo = hi<<stride|lo>>(64-stride), lo<<stride
	}
	return (*row[V])(p)
}

// block is the addresses of one cell, or of one rule.
type block struct {
	key  cidr.Key
	bits int
}

func (b block) prefix(is4 bool) netip.Prefix { return netip.PrefixFrom(b.key.Addr(is4), b.bits) }

// index returns the number that key has in the given bits after b's.
func (b block) index(key cidr.Key, width int) int {
	if b.bits >= 64 {
		key.Hi = key.Lo
	}
	return int(key.Hi << (b.bits % 64) >> (64 - width))
}

// part returns the i-th of the 2^width parts of b.
func (b block) part(i, width int) block {
	if bits := uint64(i) << (64 - width - b.bits%64); b.bits >= 64 {
		b.key.Lo |= bits
	} else {
		b.key.Hi |= bits
	}
	return block{b.key, b.bits + width}
}

// painter brings the cells of one prefix up to date.
type painter[V any] struct {
	target block
	// winner returns the rule for a cell, given the one that it has.
	winner func(block, *row[V]) *row[V]
	// divided reports whether some rule is longer than a block and lies within it.
	divided func(block) bool
}

// paint visits the target's part of cells, which divide b by width bits.
func (p *painter[V]) paint(cells []cell[V], b block, width int) {
	first, count := 0, len(cells)
	if p.target.bits > b.bits {
		first, count = b.index(p.target.key, width), 1<<max(b.bits+width-p.target.bits, 0)
	}
	for i := first; i < first+count; i++ {
		c, part := &cells[i], b.part(i, width)
		r, n := c.load()
		onTheWay := part.bits < p.target.bits
		if n == nil && onTheWay {
			n = new(node[V])
			for j := range n {
				n[j].p = unsafe.Pointer(r)
			}
			c.setNode(n)
		}
		if n == nil {
			if winner := p.winner(part, r); winner != r {
				c.setRow(winner)
			}
			continue
		}
		if p.paint(n[:], part, stride); onTheWay && !p.divided(part) {
			r, _ = n[0].load()
			c.setRow(r)
		}
	}
}
