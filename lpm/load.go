package lpm

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"slices"
)

// Load inserts many routes, to the same effect as a loop over [Table.Insert]:
// they may come in any order, and the last value for a prefix stands. If a
// prefix is invalid, nothing changes.
//
// It is about three times faster than the loop if it brings at least a quarter as
// many routes as the table has. A lookup beside it gives an answer that it could
// have given beside the loop.
func (t *Table[V]) Load(routes iter.Seq2[netip.Prefix, V]) error {
	// Until they are in the table, the id of these routes is a place in values.
	var v4, v6 []route
	var values []V
	for prefix, value := range routes {
		p, is4, err := locate(prefix)
		if err != nil {
			return fmt.Errorf("lpm: load: route %d: %w", len(values)+1, err)
		}
		r := route{p.key, valueID(len(values)), uint8(p.bits)}
		if is4 {
			v4 = push(v4, r)
		} else {
			v6 = push(v6, r)
		}
		values = push(values, value)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.load(v4, true, values)
	t.load(v6, false, values)
	return nil
}

// push is append, but doubles even a large slice, which leaves less garbage.
func push[E any](s []E, e E) []E {
	if len(s) == cap(s) {
		s = slices.Grow(s, len(s))
	}
	return append(s, e)
}

func (t *Table[V]) load(routes []route, is4 bool, values []V) {
	f := t.family(is4)
	before := f.root.Load().size()
	if len(routes) <= before/4 {
		for _, r := range routes {
			t.insert(r.path(), is4, values[r.id])
		}
		return
	}
	routes = lastOfEach(routes)
	for i, r := range routes {
		routes[i].id = t.values.acquire(values[r.id])
	}
	routes, replaced := merge(f.root.Load(), routes)
	f.rebuild(routes, is4, t.values.fitNarrow())
	t.size.Add(int64(len(routes) - before))
	for _, id := range replaced {
		t.values.release(id)
	}
}

// lastOfEach sorts routes, and keeps the one with the highest id for each prefix.
func lastOfEach(routes []route) []route {
	if !slices.IsSortedFunc(routes, latestFirst) {
		radixSort(routes, make([]route, len(routes)), 0)
	}
	return slices.CompactFunc(routes, func(a, b route) bool { return a.path() == b.path() })
}

func latestFirst(a, b route) int {
	if order := compareRoutes(a, b); order != 0 {
		return order
	}
	return cmp.Compare(b.id, a.id)
}

// radixSort sorts routes whose keys agree before depth. Comparisons alone would
// take half the time of a load.
func radixSort(routes, scratch []route, depth int) {
	if len(routes) <= 24 || depth == 128 {
		slices.SortFunc(routes, latestFirst)
		return
	}
	var next [slots + 1]int // where each slot's next route goes
	for i := range routes {
		next[slotOf(routes[i].key, depth)+1]++
	}
	for slot := range slots {
		next[slot+1] += next[slot]
	}
	for _, r := range routes {
		slot := slotOf(r.key, depth)
		scratch[next[slot]] = r
		next[slot]++
	}
	copy(routes, scratch)
	start := 0
	for _, end := range next[:slots] {
		if end-start > 1 {
			radixSort(routes[start:end], scratch, depth+stride)
		}
		start = end
	}
}

// merge returns in order the given routes and the others under root, and the ids
// of those under root that the given ones replace.
func merge(root *node, routes []route) (all []route, replaced []valueID) {
	if root == nil {
		return routes, nil
	}
	all = make([]route, 0, root.size()+len(routes))
	root.subnets(path{}, path{}, func(p path, id valueID) bool {
		old := route{p.key, id, uint8(p.bits)}
		for len(routes) > 0 && compareRoutes(routes[0], old) < 0 {
			all, routes = append(all, routes[0]), routes[1:]
		}
		if len(routes) > 0 && routes[0].path() == p {
			replaced = push(replaced, id)
		} else {
			all = append(all, old)
		}
		return true
	})
	return append(all, routes...), replaced
}

// Clone returns a table with the same routes, as they were at one instant. The
// two change independently. Values are copied as by assignment.
func (t *Table[V]) Clone() *Table[V] {
	c := new(Table[V])
	// A table holds only valid prefixes, so this cannot fail.
	_ = c.Load(func(yield func(netip.Prefix, V) bool) {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.All()(yield)
	})
	return c
}
