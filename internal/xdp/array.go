package xdp

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/internal/cidr"
)

// The array layout is a multibit trie in memory shared with the program. The
// root decides on 16 bits, and each node below, one cache line, on 4 more. A
// word is a link to a node or else the final answer, pushed down from the entry
// that covers it. So a lookup is decided by one word, and a write changes an
// address's answer in one store.
//
// A node exists only where an entry ends or, for IPv6, where the trie branches;
// a guard node checks the bits that are skipped. An IPv4 entry thus adds at most
// one node on each of 4 levels, and an IPv6 entry at most two nodes and a guard
// for each. A write costs its depth, plus the words under its prefix that no
// longer entry hides.

const (
	rootBits      = 16
	nodeBits      = 4
	nodesPerEntry = 4

	linkBit     = 1 << 30
	guardBit    = 1 << 29
	nibbleShift = 24

	// The words of a guard, after its prefix and its mask.
	guardInside  = 8
	guardOutside = 9
)

type nodeWords [1 << nodeBits]uint32

// A node is Go's view of a root or a node, with what the program does not need.
type node struct {
	key        cidr.Key // an address under the node
	start, end int      // the bits that it decides on
	id         uint32
	words      []uint32
	cells      []cell
	entries    int // those that end within its bits
	children   int
}

// A cell is Go's view of a word.
type cell struct {
	answer
	guard uint32 // the id of the guard before child, if the child has one
	child *node
}

// An answer comes from the longest entry that covers a whole cell, if any does.
type answer struct {
	target Target
	bits   uint8
}

type arrayLayout struct {
	root4, root6 *node
	nodes        []nodeWords
	ids          pool
	targets      map[netip.Prefix]Target
}

func newArrayLayout(state *bpfState, nodes []nodeWords) *arrayLayout {
	root := func(words []uint32) *node {
		return &node{end: rootBits, words: words, cells: make([]cell, len(words))}
	}
	return &arrayLayout{
		root4:   root(state.Root4[:]),
		root6:   root(state.Root6[:]),
		nodes:   nodes,
		ids:     newPool(&state.Generation, len(nodes)),
		targets: map[netip.Prefix]Target{},
	}
}

// index returns the cell that key falls in.
func (n *node) index(key cidr.Key) int {
	half := key.Hi
	if n.start >= 64 {
		half = key.Lo
	}
	return int(half << (n.start % 64) >> (64 - (n.end - n.start)))
}

func (n *node) guards(child *node) bool { return child != nil && child.start > n.end }

func (a *arrayLayout) root(prefix netip.Prefix) *node {
	if prefix.Addr().Is4() {
		return a.root4
	}
	return a.root6
}

func (a *arrayLayout) put(prefix netip.Prefix, target Target) error {
	// Within the capacity this holds by the bound above, and no write below can fail.
	if a.ids.available() < 2*nodesPerEntry {
		return fmt.Errorf("%w: the trie is out of nodes", cache.ErrNoRoom)
	}
	n := a.root(prefix)
	for prefix.Bits() > n.end {
		n = a.descend(n, prefix)
	}
	if _, present := a.targets[prefix]; !present {
		n.entries++
	}
	a.targets[prefix] = target
	a.paintPrefix(n, prefix, answer{target, uint8(prefix.Bits())})
	return nil
}

// descend returns the next node on the way from n to prefix, making it if need
// be. A new node changes no answer, and is complete before it is linked.
func (a *arrayLayout) descend(n *node, prefix netip.Prefix) *node {
	key := cidr.KeyOf(prefix.Addr())
	i := n.index(key)
	old := n.cells[i].child
	start := (prefix.Bits() - 1) / nodeBits * nodeBits
	if prefix.Addr().Is4() {
		start = n.end
	}
	if old != nil {
		if start = min(start, key.Common(old.key)/nodeBits*nodeBits); start >= old.start {
			return old
		}
	}
	child := &node{key: key, start: start, end: start + nodeBits, cells: make([]cell, len(nodeWords{}))}
	child.id, _ = a.ids.get()
	child.words = a.nodes[child.id][:]
	for j := range child.cells {
		child.cells[j].answer = n.cells[i].answer
		atomic.StoreUint32(&child.words[j], uint32(n.cells[i].target))
	}
	if old != nil {
		a.link(child, child.index(old.key), old)
	}
	a.link(n, i, child)
	return child
}

// link makes cell i of n lead to child, or to its own answer if child is nil.
func (a *arrayLayout) link(n *node, i int, child *node) {
	c := &n.cells[i]
	old := *c
	word := uint32(c.target)
	if child != nil {
		word = linkBit | uint32(child.start/nodeBits)<<nibbleShift | child.id
		n.children++
	}
	if n.guards(child) {
		c.guard = a.newGuard(child, word, c.target)
		word = linkBit | guardBit | c.guard
	}
	c.child = child
	atomic.StoreUint32(&n.words[i], word)
	if old.child != nil {
		n.children--
	}
	if n.guards(old.child) {
		a.ids.put(old.guard)
	}
}

func (a *arrayLayout) newGuard(child *node, inside uint32, outside Target) uint32 {
	id, _ := a.ids.get()
	words := &a.nodes[id]
	mask := cidr.Mask(child.start)
	for i, half := range [...]uint64{child.key.Hi, child.key.Lo, mask.Hi, mask.Lo} {
		var b [8]byte
		binary.NativeEndian.PutUint64(b[:], half)
		atomic.StoreUint32(&words[2*i], binary.NativeEndian.Uint32(b[:4]))
		atomic.StoreUint32(&words[2*i+1], binary.NativeEndian.Uint32(b[4:]))
	}
	atomic.StoreUint32(&words[guardInside], inside)
	atomic.StoreUint32(&words[guardOutside], uint32(outside))
	return id
}

// paintPrefix gives a new answer to the addresses of prefix, which ends in n,
// except those that a longer entry has.
func (a *arrayLayout) paintPrefix(n *node, prefix netip.Prefix, with answer) {
	first := n.index(cidr.KeyOf(prefix.Addr()))
	a.paint(n, first, first+1<<(n.end-prefix.Bits()), uint8(prefix.Bits()), with)
}

func (a *arrayLayout) paint(n *node, from, to int, bits uint8, with answer) {
	for i := from; i < to; i++ {
		c := &n.cells[i]
		if c.bits > bits {
			continue
		}
		c.answer = with
		if c.child == nil {
			atomic.StoreUint32(&n.words[i], uint32(with.target))
			continue
		}
		if n.guards(c.child) {
			atomic.StoreUint32(&a.nodes[c.guard][guardOutside], uint32(with.target))
		}
		a.paint(c.child, 0, len(c.child.cells), bits, with)
	}
}

func (a *arrayLayout) remove(prefix netip.Prefix) error {
	delete(a.targets, prefix)
	a.removeBelow(a.root(prefix), prefix, answer{})
	return nil
}

// removeBelow removes prefix from under n, with the nodes that only it needed.
// The entries that end above n give the answer inherited.
func (a *arrayLayout) removeBelow(n *node, prefix netip.Prefix, inherited answer) {
	if prefix.Bits() <= n.end {
		n.entries--
		a.paintPrefix(n, prefix, a.covering(n, prefix, inherited))
		return
	}
	i := n.index(cidr.KeyOf(prefix.Addr()))
	child := n.cells[i].child
	a.removeBelow(child, prefix, n.cells[i].answer)
	if child.entries > 0 || child.children > 1 || child.children == 1 && prefix.Addr().Is4() {
		return
	}
	var only cell
	for _, c := range child.cells {
		if c.child != nil {
			only = c
		}
	}
	a.link(n, i, only.child)
	a.ids.put(child.id)
	if child.guards(only.child) {
		a.ids.put(only.guard)
	}
}

// covering returns the answer that prefix, which ends in n, was hiding.
func (a *arrayLayout) covering(n *node, prefix netip.Prefix, inherited answer) answer {
	for bits := prefix.Bits() - 1; bits >= n.start; bits-- {
		if target, ok := a.targets[netip.PrefixFrom(prefix.Addr(), bits).Masked()]; ok {
			return answer{target, uint8(bits)}
		}
	}
	return inherited
}
