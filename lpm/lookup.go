package lpm

import (
	"encoding/binary"
	"net/netip"

	"github.com/hotfib/hotfib/internal/cidr"
)

// Lookup returns the value of the longest prefix that contains addr.
func (t *Table[V]) Lookup(addr netip.Addr) (value V, ok bool) {
	// The fewer instructions this takes, the more lookups the processor overlaps.
	// So the usual cases call nothing.
	if !addr.Is4() {
		return t.lookup6(addr)
	}
	b := addr.As4()
	raw, e := binary.BigEndian.Uint32(b[:]), t.values.era.Load()
	c := ask
	switch x := t.v4.index.Load(); {
	case x == nil || e == nil:
	case x.narrow:
		c = x.narrowCell(raw)
		if slot := uint(c) - uint(firstID); slot < uint(len(e.few)) {
			value = loadWord(&e.few[slot], e.word)
			if t.values.era.Load() == e {
				return value, true
			}
		}
	default:
		c = x.wideCell(raw)
		if word := e.wordAt(c); word != nil {
			value = loadWord(word, e.word)
			if t.values.era.Load() == e {
				return value, true
			}
		}
	}
	if c != ask {
		return t.lookup(&t.v4, key4(raw))
	}
	value, _, ok = t.longest(&t.v4, key4(raw))
	return value, ok
}

// lookup6 is Lookup for any address that is not plain IPv4.
func (t *Table[V]) lookup6(addr netip.Addr) (value V, ok bool) {
	b := addr.AsSlice()
	if len(b) != 16 {
		return value, false
	}
	c, e := ask, t.values.era.Load()
	if x := t.v6.index.Load(); x != nil {
		c = x.lastCell(binary.BigEndian.Uint64(b))
		if word := e.wordAt(c); word != nil {
			value = loadWord(word, e.word)
			if t.values.era.Load() == e {
				return value, true
			}
		}
	}
	f, key := t.keyOf6((*[16]byte)(b))
	if c != ask || f == &t.v4 { // an IPv4-mapped address has yet to try its own index
		return t.lookup(f, key)
	}
	value, _, ok = t.longest(f, key)
	return value, ok
}

func key4(addr uint32) cidr.Key { return cidr.Key{Hi: uint64(addr) << 32} }

// keyOf applies the input rules to an address. An invalid one has no family.
func (t *Table[V]) keyOf(addr netip.Addr) (*family, cidr.Key) {
	switch b := addr.AsSlice(); len(b) { // As16 would stall on its own stores
	case 4:
		return &t.v4, key4(binary.BigEndian.Uint32(b))
	case 16:
		return t.keyOf6((*[16]byte)(b))
	}
	return nil, cidr.Key{}
}

func (t *Table[V]) keyOf6(addr *[16]byte) (*family, cidr.Key) {
	hi, lo := binary.BigEndian.Uint64(addr[:8]), binary.BigEndian.Uint64(addr[8:])
	if hi == 0 && lo>>32 == 0xffff {
		return &t.v4, key4(uint32(lo))
	}
	return &t.v6, cidr.Key{Hi: hi, Lo: lo}
}

// lookup is Lookup for every case.
func (t *Table[V]) lookup(f *family, key cidr.Key) (value V, ok bool) {
	if f == nil {
		return value, false
	}
	e := t.values.era.Load()
	if x := f.index.Load(); x != nil {
		if id, known := x.answer(key); known {
			value, ok = e.get(id)
			if ok == (id != 0) && t.values.era.Load() == e {
				return value, ok
			}
		}
	}
	value, _, ok = t.longest(f, key)
	return value, ok
}

// LookupPrefix is like [Table.Lookup], and also returns the prefix that matched.
// It is several times slower in a large table.
func (t *Table[V]) LookupPrefix(addr netip.Addr) (prefix netip.Prefix, value V, ok bool) {
	f, key := t.keyOf(addr)
	if f == nil {
		return prefix, value, false
	}
	value, bits, ok := t.longest(f, key)
	if ok {
		prefix = path{key: key}.cut(bits).prefix(f == &t.v4)
	}
	return prefix, value, ok
}

// longest asks the trie. An id is released only after the step of the version
// that removed it, so an unchanged version vouches for the value too.
func (t *Table[V]) longest(f *family, key cidr.Key) (value V, bits int, ok bool) {
	for {
		version := f.version.Load()
		m := f.longest(key)
		value, ok = t.values.era.Load().get(m.id)
		if f.version.Load() == version {
			return value, m.bits, ok
		}
	}
}
