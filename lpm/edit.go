package lpm

import (
	"slices"
	"sync/atomic"
)

// A bucket bursts above burstAbove routes. A branch folds back at foldAt, which
// is well below, so that a flapping route does neither again and again.
const burstAbove, foldAt = 8, 4

// put gives p the id, in place if the trie has p.
func (t *trie) put(p path, id valueID, place *valueID) {
	if place != nil {
		atomic.StoreUint32(place, id)
	} else {
		add(&t.root, 0, route{p.key, id, uint8(p.bits)})
	}
	t.version.Add(1)
}

// remove takes out p, which the trie has.
func (t *trie) remove(p path) {
	remove(&t.root, 0, p)
	t.version.Add(1)
}

// replace puts other routes in the place of all that the trie has.
func (t *trie) replace(root *node) {
	t.root.Store(root)
	t.version.Add(1)
}

// add puts r under the node that l links to, which is at the given depth.
func add(l *link, depth int, r route) {
	b := l.Load().branch()
	if b == nil {
		routes := append(make([]route, 0, burstAbove+1), l.Load().list()...)
		i, _ := slices.BinarySearchFunc(routes, r, compareRoutes)
		l.Store(build(slices.Insert(routes, i, r), depth))
		return
	}
	b.routes++
	s := r.path().spanAt(depth)
	switch i := b.kidSlots.rank(s.first); {
	case int(r.bits) <= depth+stride:
		c := *b
		c.spans.flip(s.number())
		c.ids = with(b.ids, b.spans.rank(s.number()))
		c.ids[b.spans.rank(s.number())] = r.id
		l.Store(&c.node)
	case !b.kidSlots.has(s.first):
		c := *b
		c.kidSlots.flip(s.first)
		c.kids = with(b.kids, i)
		c.kids[i].Store(newBucket([]route{r}))
		l.Store(&c.node)
	default:
		add(&b.kids[i], depth+stride, r)
	}
}

// remove takes p from under the node that l links to, which is at the given depth.
func remove(l *link, depth int, p path) {
	n := l.Load()
	b := n.branch()
	if b == nil || b.routes-1 <= foldAt {
		routes, at := make([]route, 0, burstAbove), p.cut(depth)
		n.subnets(at, at, func(other path, id valueID) bool {
			if other != p {
				routes = append(routes, route{other.key, id, uint8(other.bits)})
			}
			return true
		})
		l.Store(build(routes, depth))
		return
	}
	b.routes--
	s := p.spanAt(depth)
	switch i := b.kidSlots.rank(s.first); {
	case p.bits <= depth+stride:
		c := *b
		c.spans.flip(s.number())
		c.ids = without(b.ids, b.spans.rank(s.number()))
		l.Store(&c.node)
	case b.kid(s.first).size() == 1:
		c := *b
		c.kidSlots.flip(s.first)
		c.kids = without(b.kids, i)
		l.Store(&c.node)
	default:
		remove(&b.kids[i], depth+stride, p)
	}
}

// with returns a copy of s that has a zero element inserted at i.
func with[E any](s []E, i int) []E {
	c := make([]E, len(s)+1)
	copy(c, s[:i])
	copy(c[i+1:], s[i:])
	return c
}

// without returns a copy of s that lacks element i.
func without[E any](s []E, i int) []E { return slices.Concat(s[:i], s[i+1:]) }

func compareRoutes(a, b route) int {
	switch {
	case a.key == b.key:
		return int(a.bits) - int(b.bits)
	case a.key.Less(b.key):
		return -1
	}
	return 1
}

// build returns a node at the given depth for routes that are in order.
func build(routes []route, depth int) *node {
	if len(routes) <= burstAbove {
		return newBucket(routes)
	}
	b := &branch{routes: len(routes)}
	ids, kids := make([]valueID, 0, setSize), make([]*node, 0, slots)
	for len(routes) > 0 {
		s, taken := routes[0].path().spanAt(depth), 1
		if int(routes[0].bits) <= depth+stride {
			b.spans.flip(s.number())
			ids = append(ids, routes[0].id)
		} else {
			for taken < len(routes) && slotOf(routes[taken].key, depth) == s.first {
				taken++
			}
			b.kidSlots.flip(s.first)
			kids = append(kids, build(routes[:taken], depth+stride))
		}
		routes = routes[taken:]
	}
	b.ids, b.kids = append([]valueID(nil), ids...), make([]link, len(kids))
	for i, kid := range kids {
		b.kids[i].Store(kid)
	}
	return &b.node
}

// newBucket returns a bucket with a copy of the routes, or nil for none. The
// copy shares the node's allocation, which spares a lookup one wait for memory.
func newBucket(routes []route) *node {
	switch size := len(routes); {
	case size == 0:
		return nil
	case size == 1:
		b := new(roomy[[1]route])
		return b.fill(b.room[:], routes)
	case size == 2:
		b := new(roomy[[2]route])
		return b.fill(b.room[:], routes)
	case size <= 4:
		b := new(roomy[[4]route])
		return b.fill(b.room[:], routes)
	}
	b := new(roomy[[burstAbove]route])
	return b.fill(b.room[:], routes)
}

type roomy[Room any] struct {
	node
	room Room
}

func (n *node) fill(room, routes []route) *node {
	n.bucket = room[:copy(room, routes)]
	return n
}
