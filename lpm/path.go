package lpm

import (
	"math/bits"
	"net/netip"

	"github.com/hotfib/hotfib/internal/cidr"
)

const (
	stride = 8           // how many bits of an address one level decides
	slots  = 1 << stride // the values of those bits
)

// path is a masked prefix without its family: the way to a route or a node.
type path struct {
	key  cidr.Key
	bits int
}

func (p path) prefix(is4 bool) netip.Prefix { return netip.PrefixFrom(p.key.Addr(is4), p.bits) }

// cut returns the first bits of p.
func (p path) cut(bits int) path { return path{p.key.And(masks[uint8(bits)]), bits} }

// covers reports whether o lies within p, or equals it.
func (p path) covers(o path) bool { return p.bits <= o.bits && agree(p.key, o.key, uint8(p.bits)) }

// agree reports whether two keys have the same first bits.
func agree(a, b cidr.Key, bits uint8) bool {
	return (a.Hi^b.Hi)&masks[bits].Hi|(a.Lo^b.Lo)&masks[bits].Lo == 0
}

var masks = func() (masks [256]cidr.Key) {
	for bits := range masks {
		masks[bits] = cidr.Mask(min(bits, 128))
	}
	return masks
}()

// slotOf returns the byte of key that is decided at the given depth.
func slotOf(key cidr.Key, depth int) int {
	if depth >= 64 {
		key.Hi = key.Lo
	}
	return int(uint8(key.Hi >> ((56 - depth) & 63)))
}

// extend returns the path of s, a span of the byte after p.
func (p path) extend(s span) path {
	b := uint64(s.first) << ((56 - p.bits) & 63)
	if p.bits >= 64 {
		p.key.Lo |= b
	} else {
		p.key.Hi |= b
	}
	return path{p.key, p.bits + s.bits}
}

// step returns the path of one slot of the byte after p.
func (p path) step(slot int) path { return p.extend(span{slot, stride}) }

// spanAt returns the slots that p touches at a depth: all if it has ended
// before, and one if it goes on.
func (p path) spanAt(depth int) span {
	return span{slotOf(p.key, depth), min(max(p.bits-depth, 0), stride)}
}

// span is a prefix of one byte: its first slot, and how many bits it fixes.
type span struct{ first, bits int }

func (s span) end() int { return s.first + slots>>(s.bits&15) }

// number numbers the 511 spans in the order of their prefixes. So the spans
// within one follow it, and of those that cover a slot the last is the longest.
func (s span) number() int { return 2*s.first - bits.OnesCount8(uint8(s.first)) + s.bits }

// spans finds a span by its number, and has one more past the last slot.
// covering has the numbers of the nine spans that cover each slot.
var spans, covering = func() (spans [setSize]span, covering [slots]bitmap) {
	for slot := range slots {
		for bits := range stride + 1 {
			s := span{slot &^ (0xff >> bits), bits}
			spans[s.number()] = s
			covering[slot][s.number()/64] |= 1 << (s.number() % 64)
		}
	}
	spans[none] = span{slots, stride}
	return spans, covering
}()
