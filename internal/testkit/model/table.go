// Package model holds slow and obviously right stand-ins for the real
// structures, and generators of awkward input, for tests.
package model

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/internal/cidr"
)

// Table is a longest-prefix-match table that tries every prefix. Its keys must
// be canonical.
type Table[V any] map[netip.Prefix]V

// Lookup returns the longest prefix that contains addr, and its value.
func (t Table[V]) Lookup(addr netip.Addr) (prefix netip.Prefix, value V, ok bool) {
	addr = cidr.Addr(addr)
	if len(t) > addr.BitLen() { // then there are fewer lengths to try than prefixes
		for bits := addr.BitLen(); bits >= 0 && !ok; bits-- {
			prefix = netip.PrefixFrom(addr, bits).Masked()
			value, ok = t[prefix]
		}
		if !ok {
			prefix = netip.Prefix{}
		}
		return prefix, value, ok
	}
	for p, v := range t {
		if p.Contains(addr) && p.Bits() > prefix.Bits() {
			prefix, value, ok = p, v, true
		}
	}
	return prefix, value, ok
}

// Prefixes returns the keys in order.
func (t Table[V]) Prefixes() []netip.Prefix {
	return slices.SortedFunc(maps.Keys(t), netip.Prefix.Compare)
}

// Edges returns the first and last address of each prefix and their neighbours
// outside it. An answer can change only at such a place, so tables that agree
// on the edges of all their prefixes agree everywhere.
func Edges(prefixes ...netip.Prefix) []netip.Addr {
	var edges []netip.Addr
	for _, p := range prefixes {
		first, last := p.Masked().Addr(), cidr.Last(p)
		edges = append(edges, first.Prev(), first, last, last.Next())
		if p.Contains(cidr.Mapped.Addr()) {
			// The IPv6 space has a hole there, and so two more edges.
			edges = append(edges, cidr.Mapped.Addr().Prev(), cidr.Last(cidr.Mapped).Next())
		}
	}
	slices.SortFunc(edges, netip.Addr.Compare)
	return slices.DeleteFunc(slices.Compact(edges), func(a netip.Addr) bool { return !a.IsValid() })
}
