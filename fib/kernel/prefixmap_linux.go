package kernel

import (
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/internal/cidr"
)

// entry is what the mirror knows of a prefix. The zero entry is nothing.
type entry struct {
	group *group
	sweep uint32 // the last sweep that found the group in a dump
}

// prefixMap maps the prefixes of one family to entries. Nearly all of a real
// table are short enough to share a word with their length, which halves the
// memory of a map keyed by netip.Prefix.
type prefixMap struct {
	ipv6  bool
	short map[uint64]entry
	long  map[netip.Prefix]entry
}

const maxShort = 56

func newPrefixMap(ipv6 bool) prefixMap {
	return prefixMap{ipv6, map[uint64]entry{}, map[netip.Prefix]entry{}}
}

func pack(p netip.Prefix) uint64 { return cidr.KeyOf(p.Addr()).Hi | uint64(p.Bits()) }

func (m prefixMap) unpack(key uint64) netip.Prefix {
	return netip.PrefixFrom(cidr.Key{Hi: key &^ 0xff}.Addr(!m.ipv6), int(key&0xff))
}

func (m prefixMap) len() int { return len(m.short) + len(m.long) }

func (m prefixMap) get(p netip.Prefix) entry {
	if p.Bits() > maxShort {
		return m.long[p]
	}
	return m.short[pack(p)]
}

// put stores e or, if it has no group, removes p.
func (m prefixMap) put(p netip.Prefix, e entry) {
	switch long := p.Bits() > maxShort; {
	case long && e.group == nil:
		delete(m.long, p)
	case long:
		m.long[p] = e
	case e.group == nil:
		delete(m.short, pack(p))
	default:
		m.short[pack(p)] = e
	}
}

// where yields the prefixes whose entries match. The loop may put them.
func (m prefixMap) where(match func(entry) bool) iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		for key, e := range m.short {
			if match(e) && !yield(m.unpack(key)) {
				return
			}
		}
		for p, e := range m.long {
			if match(e) && !yield(p) {
				return
			}
		}
	}
}

// sorted yields the short prefixes in order, and then the long ones. A table
// takes them several times as fast so as in the order of a map.
func (m prefixMap) sorted() iter.Seq[netip.Prefix] {
	return func(yield func(netip.Prefix) bool) {
		keys := slices.AppendSeq(make([]uint64, 0, len(m.short)), maps.Keys(m.short))
		slices.Sort(keys)
		for _, key := range keys {
			if !yield(m.unpack(key)) {
				return
			}
		}
		slices.Values(slices.SortedFunc(maps.Keys(m.long), netip.Prefix.Compare))(yield)
	}
}
