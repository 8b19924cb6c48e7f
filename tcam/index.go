package tcam

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/lpm"
)

// index finds the lowest matching slot without trying every one, as hardware
// does by trying them all at once. For the rules whose masks are prefixes, it
// works out the winner of every address when they are written, in any slot order.
type index[V any] struct {
	v4, v6   atomic.Pointer[trie[V]]
	rootBits uint                      // of both; it never changes
	others   atomic.Pointer[[]*row[V]] // rules whose masks are no prefixes, by slot

	rows lpm.Table[[]*row[V]] // for the writer: the rules with each prefix, by slot
}

func (x *index[V]) match(addr netip.Addr) *row[V] {
	// This is cidr.KeyOf, spelled out to spare the call.
	family, key := &x.v4, cidr.Key{}
	if addr = addr.Unmap(); addr.Is4() {
		b := addr.As4()
		key.Hi = uint64(binary.BigEndian.Uint32(b[:])) << 32
	} else if b := addr.AsSlice(); len(b) == 16 {
		family, key = &x.v6, cidr.Key{Hi: binary.BigEndian.Uint64(b), Lo: binary.BigEndian.Uint64(b[8:])}
	} else {
		return nil
	}
	for {
		var best *row[V]
		others := x.others.Load()
		if t := family.Load(); t != nil {
			best = t.match(key, x.rootBits)
		}
		if x.others.Load() != others {
			continue // the two halves would be from different instants
		}
		if others == nil {
			return best
		}
		for _, r := range *others {
			if best != nil && r.slot >= best.slot {
				break
			}
			if key.And(r.mask) == r.value && r.is4 == (family == &x.v4) {
				return r
			}
		}
		return best
	}
}

// replace swaps the rule of one slot; either may be nil. The new rule comes in
// before the old one goes, so no address falls to a third in between.
func (x *index[V]) replace(old, next *row[V]) {
	if next != nil {
		x.edit(next, func(rows []*row[V]) []*row[V] {
			i, _ := slices.BinarySearchFunc(rows, next.slot, func(r *row[V], slot int) int { return cmp.Compare(r.slot, slot) })
			return slices.Insert(rows, i, next)
		}, func(_ block, winner *row[V]) *row[V] { return lower(next, winner) })
	}
	if old != nil {
		x.edit(old, func(rows []*row[V]) []*row[V] {
			return slices.DeleteFunc(rows, func(r *row[V]) bool { return r == old })
		}, func(b block, winner *row[V]) *row[V] {
			if winner == old {
				return x.lowestOver(b.prefix(old.is4))
			}
			return winner
		})
	}
}

// edit changes the list that r belongs in, and then the winners of its addresses.
func (x *index[V]) edit(r *row[V], change func([]*row[V]) []*row[V], winner func(block, *row[V]) *row[V]) {
	prefix, ok := r.prefix()
	if !ok {
		var rows []*row[V]
		if others := x.others.Load(); others != nil {
			rows = slices.Clone(*others)
		}
		x.others.Store(new(change(rows)))
		return
	}
	// The prefix is valid, so the writes cannot fail.
	rows, _ := x.rows.Get(prefix)
	if rows = change(rows); len(rows) > 0 {
		_ = x.rows.Insert(prefix, rows)
	} else {
		_ = x.rows.Delete(prefix)
	}
	family := &x.v6
	if r.is4 {
		family = &x.v4
	}
	if family.Load() == nil {
		family.Store(newTrie[V](x.rootBits))
	}
	p := painter[V]{block{r.value, prefix.Bits()}, winner, func(b block) bool {
		return len(rows) > 0 || x.hasWithin(b.prefix(r.is4))
	}}
	p.paint(family.Load().root(x.rootBits), block{}, int(x.rootBits))
}

// lowestOver returns the lowest rule that covers prefix, or nil.
func (x *index[V]) lowestOver(prefix netip.Prefix) (lowest *row[V]) {
	if prefix.Addr().Is4In6() {
		// No match comes to such a cell, but it must agree with its neighbours to merge.
		prefix = netip.PrefixFrom(prefix.Addr(), cidr.Mapped.Bits()-1)
	}
	for _, rows := range x.rows.Supernets(prefix) {
		lowest = lower(lowest, rows[0])
	}
	return lowest
}

func (x *index[V]) hasWithin(prefix netip.Prefix) bool {
	for p := range x.rows.Subnets(prefix) {
		if p != prefix {
			return true
		}
	}
	return false
}

// lower returns the rule in the lower slot, or a for a tie; either may be nil.
func lower[V any](a, b *row[V]) *row[V] {
	if a == nil || b != nil && b.slot < a.slot {
		return b
	}
	return a
}

// prefix returns the rule as a prefix, if it is one.
func (r *row[V]) prefix() (netip.Prefix, bool) {
	length := bits.OnesCount64(r.mask.Hi) + bits.OnesCount64(r.mask.Lo)
	return netip.PrefixFrom(r.value.Addr(r.is4), length), r.mask == cidr.Mask(length)
}
