package engine

import (
	"iter"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// side names one of the two sets of entries in a tree.
type side uint8

const (
	held   side = iota // what the backend has
	wanted             // what it should have
)

// state is what one side has at a prefix: nothing, a punt or a hit.
type state struct {
	action  fib.Action
	present bool
}

var (
	absent = state{}
	punt   = state{present: true}
)

func (s state) hits() bool { return !s.action.IsZero() }

// node is a prefix that either side has, or a fork between such prefixes.
type node struct {
	span
	kids   [2]*node
	on     [2]state // by side
	parent *node

	worth float64 // the demand that it answers, or would if it hit
	price float64 // its key in queue
	queue *queue
	index int32 // its place in queue
	wound int32 // one more than its place among the wounds, or 0

	// These equal the number of the round that has visited it, that deletes it,
	// or that needs it to stay.
	seen, going, relied uint32

	lane     Lane  // where it waits to be written, or 0
	refusals uint8 // how often the backend has had no room for it
	lacking  bool  // the backend lacks it or, if it is not wanted, a topmost wanted node within it
	busy     bool  // a write to it is under way
	stale    bool  // its held hit is about to become wrong
	pinned   bool
	admitted bool
	demoted  bool // a punt only because of a route change, which another may undo
}

// vacant reports whether n is only a fork.
func (n *node) vacant() bool { return !n.on[held].present && !n.on[wanted].present && !n.busy }

// tree is a binary trie without one-way branches, for each family.
type tree struct {
	roots [families]*node
	sieve sieve // of the prefixes given to insert
}

// locate returns the longest node that covers s and is shorter, and the topmost
// node within s. Either may be nil.
func (t *tree) locate(s span) (outer, top *node) {
	n := t.roots[s.family]
	for n != nil && n.bits < s.bits {
		if n.key.Common(s.key) < int(n.bits) {
			return outer, nil
		}
		outer, n = n, n.kids[s.bit(n.bits)]
	}
	if n != nil && s.covers(n.span) {
		return outer, n
	}
	return outer, nil
}

// longest returns the longest node that covers s, or nil.
func (t *tree) longest(s span) *node {
	outer, top := t.locate(s)
	if top != nil && top.span == s {
		return top
	}
	return outer
}

// find returns the node for s, or nil.
func (t *tree) find(s span) *node {
	if n := t.longest(s); n != nil && n.span == s {
		return n
	}
	return nil
}

// link returns the pointer by which parent, or the root if that is nil, leads to s.
func (t *tree) link(parent *node, s span) **node {
	if parent == nil {
		return &t.roots[s.family]
	}
	return &parent.kids[s.bit(parent.bits)]
}

// insert returns the node for s, which it adds if need be.
func (t *tree) insert(s span) *node {
	t.sieve.add(s)
	outer := t.longest(s)
	if outer != nil && outer.span == s {
		return outer
	}
	n, link := &node{span: s, parent: outer}, t.link(outer, s)
	other := *link
	*link = n
	if other == nil {
		return n
	}
	above := n
	if !s.covers(other.span) {
		above = &node{span: s.withBits(s.key.Common(other.key)), parent: outer}
		*link, *t.link(above, s), n.parent = above, n, above
	}
	*t.link(above, other.span), other.parent = other, above
	above.lacking = other.lacking
	return n
}

// prune removes n, and then its parent, if they have no purpose left.
func (t *tree) prune(n *node) {
	for n != nil && n.vacant() && (n.kids[0] == nil || n.kids[1] == nil) {
		link, only := t.link(n.parent, n.span), n.kids[0]
		if *link != n {
			return // it has gone already
		}
		if only == nil {
			only = n.kids[1]
		}
		*link = only
		if only != nil {
			only.parent = n.parent
		}
		n = n.parent
	}
}

// all yields every node in prefix order.
func (t *tree) all() iter.Seq[*node] {
	return func(yield func(*node) bool) { _ = t.roots[ipv4].walk(yield) && t.roots[ipv6].walk(yield) }
}

// after yields the nodes that follow s in prefix order, or all for nil.
func (t *tree) after(s *span) iter.Seq[*node] {
	return func(yield func(*node) bool) {
		_ = t.roots[ipv4].walkAfter(s, yield) && t.roots[ipv6].walkAfter(s, yield)
	}
}

func (n *node) walkAfter(s *span, yield func(*node) bool) bool {
	if n == nil || s == nil || compareSpans(n.span, *s) > 0 {
		return n.walk(yield)
	}
	return !n.covers(*s) || n.kids[0].walkAfter(s, yield) && n.kids[1].walkAfter(s, yield)
}

// subtree yields n, which may be nil, and the nodes within it, in prefix order.
func (n *node) subtree() iter.Seq[*node] {
	return func(yield func(*node) bool) { n.walk(yield) }
}

func (n *node) walk(yield func(*node) bool) bool {
	return n == nil || yield(n) && n.kids[0].walk(yield) && n.kids[1].walk(yield)
}

// children yields the topmost entries of one side that lie within n.
func (n *node) children(side side) iter.Seq[*node] {
	return func(yield func(*node) bool) { _ = n.kids[0].topmost(side, yield) && n.kids[1].topmost(side, yield) }
}

func (n *node) topmost(side side, yield func(*node) bool) bool {
	switch {
	case n == nil:
		return true
	case n.on[side].present:
		return yield(n)
	}
	return n.kids[0].topmost(side, yield) && n.kids[1].topmost(side, yield)
}

// missingChildren yields the wanted children of n that are not held.
func (n *node) missingChildren() iter.Seq[*node] {
	return func(yield func(*node) bool) { _ = n.kids[0].missing(yield) && n.kids[1].missing(yield) }
}

func (n *node) missing(yield func(*node) bool) bool {
	switch {
	case n == nil || !n.lacking:
		return true
	case n.on[wanted].present:
		return yield(n)
	}
	return n.kids[0].missing(yield) && n.kids[1].missing(yield)
}

// complete reports whether all the wanted children of n are held.
func (n *node) complete() bool {
	return (n.kids[0] == nil || !n.kids[0].lacking) && (n.kids[1] == nil || !n.kids[1].lacking)
}

// noteLack brings lacking up to date after a change to n.
func (n *node) noteLack() {
	for ; n != nil; n = n.parent {
		lacking := !n.on[held].present
		if !n.on[wanted].present {
			lacking = !n.complete()
		}
		if lacking == n.lacking {
			return
		}
		n.lacking = lacking
	}
}

// nearest returns the longest entry of one side among n, which may be nil, and
// the nodes that cover it.
func (n *node) nearest(side side) *node {
	for n != nil && !n.on[side].present {
		n = n.parent
	}
	return n
}

// above returns the entry of one side that n's addresses would fall to, or nil.
func (n *node) above(side side) *node { return n.parent.nearest(side) }

// hits reports whether n, which may be nil, is a hit on one side.
func (n *node) hits(side side) bool { return n != nil && n.on[side].hits() }

// decides reports whether n is the longest entry of its side for some address
// from first to last, which lie within it. Hider, if set, returns a span that
// takes an address out of the question.
func (n *node) decides(side side, first, last cidr.Key, hider func(host span) (span, bool)) bool {
	// Step over whatever hides the address at hand. Mostly nothing does.
	for key := first; ; {
		host := n.host(key)
		over, hidden := n.childOver(side, host)
		if !hidden && hider != nil {
			over, hidden = hider(host)
		}
		if !hidden || !over.last().Less(last) {
			return !hidden
		}
		key = over.last().Next()
	}
}

// childOver returns the child of n that covers a host within n.
func (n *node) childOver(side side, host span) (span, bool) {
	if mapped.covers(host) {
		return mapped, true
	}
	for n.bits < host.bits {
		n = n.kids[host.bit(n.bits)]
		if n == nil || !n.covers(host) {
			break
		}
		if n.on[side].present {
			return n.span, true
		}
	}
	return span{}, false
}
