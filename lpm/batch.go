package lpm

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"github.com/hotfib/hotfib/internal/cidr"
)

// lanes is how many lookups of a batch advance together.
const lanes = 64

// laneSet has a bit for each lane.
type laneSet = uint64

const allLanes = ^laneSet(0)

// LookupBatch looks up addrs[i] into values[i] and found[i], for as many
// addresses as all three slices have room for. A miss stores the zero value.
//
// In a large table it is faster than a loop over [Table.Lookup], because it waits
// for the memory of many lookups at once. Each address is answered at its own instant.
func (t *Table[V]) LookupBatch(addrs []netip.Addr, values []V, found []bool) {
	size := min(len(addrs), len(values), len(found))
	if t.v4.index.Load() == nil && t.v6.index.Load() == nil { // a small table has no waits to overlap
		for i, addr := range addrs[:size] {
			values[i], found[i] = t.Lookup(addr)
		}
		return
	}
	for start := 0; start < size; start += lanes {
		end := min(start+lanes, size)
		addrs, values, found := addrs[start:end], values[start:end], found[start:end]
		var cells [lanes]cell
		e := t.values.era.Load()
		gatherMixed(t.v4.index.Load(), t.v6.index.Load(), addrs, &cells)
		if rest := t.settle(e, e.resolve(&cells, values), found); rest != 0 {
			t.finish(rest, &cells, values, found, func(i int) (*family, cidr.Key) { return t.keyOf(addrs[i]) })
		}
	}
}

// LookupBatch4 is [Table.LookupBatch] for IPv4 addresses as they are in a packet,
// and the fastest way to look them up.
func (t *Table[V]) LookupBatch4(addrs [][4]byte, values []V, found []bool) {
	size := min(len(addrs), len(values), len(found))
	for start := 0; start < size; start += lanes {
		end := min(start+lanes, size)
		addrs, values, found := addrs[start:end], values[start:end], found[start:end]
		var cells [lanes]cell
		if rest := t.askIndex4(t.view4(), addrs, &cells, values, found); rest != 0 {
			t.finish(rest, &cells, values, found, func(i int) (*family, cidr.Key) {
				return &t.v4, key4(binary.BigEndian.Uint32(addrs[i][:]))
			})
		}
	}
}

// view is what a batch must load before it reads any cell.
type view[V any] struct {
	era   *era[V]
	index *index
	short *[slots]valueID
}

func (t *Table[V]) view4() (v view[V]) {
	v.era, v.index = t.values.era.Load(), t.v4.index.Load()
	if v.index != nil {
		v.short = v.index.short.Load()
	}
	return v
}

// askIndex4 answers what the index can, and returns the other lanes.
func (t *Table[V]) askIndex4(v view[V], addrs [][4]byte, cells *[lanes]cell, values []V, found []bool) laneSet {
	e, x, rest := v.era, v.index, allLanes
	switch {
	case x == nil || e == nil:
	case x.narrow && len(e.few) > 0:
		rest = e.gatherValues(x, addrs, cells, values)
	default:
		gather4(x, addrs, cells)
		rest = e.resolve(cells, values)
	}
	rest = t.settle(e, rest, found)
	if rest == 0 || v.short == nil {
		return rest
	}
	left := e.resolveBare(v.short, rest, addrs, cells, values, found)
	if x.short.Load() != v.short || t.values.era.Load() != e { // as in index.answer
		return rest
	}
	return left
}

// LookupBatch6 is [Table.LookupBatch4] for IPv6. An IPv4-mapped address is IPv4.
func (t *Table[V]) LookupBatch6(addrs [][16]byte, values []V, found []bool) {
	size := min(len(addrs), len(values), len(found))
	for start := 0; start < size; start += lanes {
		end := min(start+lanes, size)
		addrs, values, found := addrs[start:end], values[start:end], found[start:end]
		var cells [lanes]cell
		e, rest := t.values.era.Load(), allLanes
		if x := t.v6.index.Load(); x != nil {
			gather6(x, addrs, &cells)
			rest = e.resolve(&cells, values)
		}
		if rest = t.settle(e, rest, found); rest != 0 {
			t.finish(rest, &cells, values, found, func(i int) (*family, cidr.Key) { return t.keyOf6(&addrs[i]) })
		}
	}
}

// gatherMixed sorts addresses into their families, and gathers the cells of each.
func gatherMixed(x4, x6 *index, addrs []netip.Addr, cells *[lanes]cell) {
	var (
		raw4         [lanes][4]byte
		raw6         [lanes][16]byte
		lane4, lane6 [lanes]uint8
		n4, n6       uint
	)
	for i, addr := range addrs {
		if addr.Is4() {
			raw4[n4%lanes], lane4[n4%lanes] = addr.As4(), uint8(i)
			n4++
		} else if b := addr.AsSlice(); len(b) == 16 {
			binary.NativeEndian.PutUint64(raw6[n6%lanes][:], binary.NativeEndian.Uint64(b)) // an index reads no more
			lane6[n6%lanes] = uint8(i)
			n6++
		}
	}
	var own [lanes]cell
	if x4 != nil && n4 > 0 {
		gather4(x4, raw4[:n4], &own)
		for i, lane := range lane4[:n4] {
			cells[lane%lanes] = own[i]
		}
	}
	if x6 != nil && n6 > 0 {
		gather6(x6, raw6[:n6], &own)
		for i, lane := range lane6[:n6] {
			cells[lane%lanes] = own[i]
		}
	}
}

// settle marks the lanes as found, and returns those whose values do not stand:
// the given ones, or all if the era in which they were read has ended.
func (t *Table[V]) settle(e *era[V], rest laneSet, found []bool) laneSet {
	if t.values.era.Load() != e {
		rest = allLanes
	}
	copy(found, allFound[:])
	return rest & (allLanes >> (lanes - len(found)))
}

var allFound = func() (found [lanes]bool) {
	for i := range found {
		found[i] = true
	}
	return found
}()

// warmFrom is the size from which a trie is unlikely to lie in the processor's caches.
const warmFrom = 1 << 16

// finish answers the given lanes one by one.
func (t *Table[V]) finish(rest laneSet, cells *[lanes]cell, values []V, found []bool, keyOf func(lane int) (*family, cidr.Key)) {
	if canPrefetch && bits.OnesCount64(rest) > 2 && t.Len() >= warmFrom {
		t.warm(rest, cells, keyOf)
	}
	for ; rest != 0; rest &= rest - 1 {
		i := bits.TrailingZeros64(rest)
		values[i], found[i] = t.lookup(keyOf(i))
	}
}

// warm prepares the tries for the lanes that will ask them.
func (t *Table[V]) warm(rest laneSet, cells *[lanes]cell, keyOf func(lane int) (*family, cidr.Key)) {
	keys4, keys6 := make([]cidr.Key, 0, lanes), make([]cidr.Key, 0, lanes)
	for ; rest != 0; rest &= rest - 1 {
		i := bits.TrailingZeros64(rest)
		if cells[i] != ask {
			continue
		}
		if f, key := keyOf(i); f == &t.v4 {
			keys4 = append(keys4, key)
		} else {
			keys6 = append(keys6, key)
		}
	}
	t.v4.warm(keys4)
	t.v6.warm(keys6)
}
