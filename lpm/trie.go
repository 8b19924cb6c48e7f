package lpm

import (
	"sync/atomic"
	"unsafe"

	"github.com/hotfib/hotfib/internal/cidr"
)

// trie holds the routes of one family. It is a burst trie: a few routes lie in
// a bucket, whatever their lengths, and a bucket that overflows becomes a branch
// on the next byte. So scattered routes cost no chains of nodes.
//
// Every change is one atomic store, of an id or of the link to a new node, and
// then a step of version. A reader that sees one version before and after its
// walk has overlapped one store at most, and so has seen the trie either with
// that change or without it.
type trie struct {
	root    link
	version atomic.Uint64
}

type link = atomic.Pointer[node]

// route is a prefix and the id of its value.
type route struct {
	key  cidr.Key
	id   valueID
	bits uint8
}

func (r *route) path() path { return path{r.key, int(r.bits)} }

// match is a route that is known to cover an address. The zero match is none.
type match struct {
	id   valueID
	bits int
}

// node is a bucket, or else the head of a branch. Once it is linked, only the
// ids and links in it change.
type node struct {
	bucket []route // in order
}

// branch decides one byte. It holds the routes that end in that byte, and its
// kids hold the longer ones.
type branch struct {
	node
	kids     []link
	kidSlots set
	ids      []valueID
	spans    set // of the routes, by number
	routes   int // here and below; for the writer
}

// branch returns the branch that n is the head of, or nil. An interface would
// tell the two kinds apart as well, but cannot be stored in one step.
func (n *node) branch() *branch {
	if n == nil || n.bucket != nil {
		return nil
	}
	return (*branch)(unsafe.Pointer(n))
}

// list returns the routes of a bucket, and none for nil.
func (n *node) list() []route {
	if n == nil {
		return nil
	}
	return n.bucket
}

// size counts the routes under n, for the writer.
func (n *node) size() int {
	if b := n.branch(); b != nil {
		return b.routes
	}
	return len(n.list())
}

func (b *branch) kid(slot int) *node {
	if !b.kidSlots.has(slot) {
		return nil
	}
	return b.kids[b.kidSlots.rank(slot)].Load()
}

// longest returns the number of b's longest route that covers a slot, or none.
func (b *branch) longest(slot int) int { return b.spans.lastOf(&covering[uint8(slot)]) }

// route returns the route with the given number, in a branch of that depth.
func (b *branch) route(number, depth int) match {
	return match{atomic.LoadUint32(&b.ids[b.spans.rank(number)]), depth + spans[number].bits}
}

// find returns where the id of exactly p is kept, or nil.
func (t *trie) find(p path) *valueID {
	n := t.root.Load()
	for depth := 0; n.branch() != nil; depth += stride {
		b, s := n.branch(), p.spanAt(depth)
		if p.bits > depth+stride {
			n = b.kid(s.first)
			continue
		}
		if number := s.number(); b.spans.has(number) {
			return &b.ids[b.spans.rank(number)]
		}
		return nil
	}
	for i := range n.list() {
		if r := &n.bucket[i]; r.path() == p {
			return &r.id
		}
	}
	return nil
}

// longest returns the longest route that covers key.
func (t *trie) longest(key cidr.Key) match {
	var passed [128 / stride]*branch
	n, level := t.root.Load(), 0
	for rest := key.Hi; n != nil && n.bucket == nil; rest <<= stride {
		if level == 64/stride {
			rest = key.Lo
		}
		b := n.branch()
		passed[level&15], n = b, b.kid(int(rest>>56))
		level++
	}
	bucket := n.list()
	for i := len(bucket) - 1; i >= 0; i-- {
		if r := &bucket[i]; agree(r.key, key, r.bits) {
			return match{atomic.LoadUint32(&r.id), int(r.bits)}
		}
	}
	for level--; level >= 0; level-- {
		if b := passed[level&15]; len(b.ids) > 0 {
			if number := b.longest(slotOf(key, level*stride)); number != none {
				return b.route(number, level*stride)
			}
		}
	}
	return match{}
}

// warm has the processor fetch the nodes on the way to each key. Going level by
// level, it waits for memory once for all of them.
func (t *trie) warm(keys []cidr.Key) {
	var links [lanes]*link
	var nodes [lanes]*node
	for i := range keys {
		nodes[i] = t.root.Load()
	}
	for depth := 0; len(keys) > 0; depth += stride {
		going := 0
		for i, key := range keys {
			if b, slot := nodes[i].branch(), slotOf(key, depth); b != nil && b.kidSlots.has(slot) {
				keys[going], links[going] = key, &b.kids[b.kidSlots.rank(slot)]
				prefetch(unsafe.Pointer(links[going]))
				going++
			}
		}
		keys = keys[:going]
		for i := range keys {
			nodes[i] = links[i].Load()
			prefetch(unsafe.Pointer(nodes[i]))
		}
	}
}
