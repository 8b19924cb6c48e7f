package engine

import (
	"cmp"
	"iter"
	"math"
	"math/bits"
	"net/netip"

	"github.com/hotfib/hotfib/internal/cidr"
)

// The families index the arrays that hold something for each.
const (
	ipv4 = iota
	ipv6
	families
)

// span is a canonical prefix in a form that is quick to compare and to cut.
type span struct {
	key          cidr.Key
	bits, family uint8
}

var mapped = spanOf(cidr.Mapped)

func spanOf(p netip.Prefix) span {
	s := span{key: cidr.KeyOf(p.Addr()), bits: uint8(p.Bits()), family: ipv6}
	if p.Addr().Is4() {
		s.family = ipv4
	}
	return s
}

func hostOf(addr netip.Addr) span { return spanOf(netip.PrefixFrom(addr, addr.BitLen())) }

func (s span) addr() netip.Addr     { return s.key.Addr(s.family == ipv4) }
func (s span) prefix() netip.Prefix { return netip.PrefixFrom(s.addr(), int(s.bits)) }
func (s span) last() cidr.Key       { return s.key.Last(int(s.bits)) }

func (s span) maxBits() int {
	if s.family == ipv4 {
		return 32
	}
	return 128
}

// host returns the address of s's family that has the given key.
func (s span) host(key cidr.Key) span { return span{key, 0, s.family}.withBits(s.maxBits()) }

// withBits returns the span of the given length that holds the first address of s.
func (s span) withBits(n int) span { return span{s.key.And(cidr.Mask(n)), uint8(n), s.family} }

func (s span) covers(o span) bool {
	return s.family == o.family && s.bits <= o.bits && s.key.Common(o.key) >= int(s.bits)
}

func (s span) overlaps(o span) bool { return s.covers(o) || o.covers(s) }

// bit returns bit i of the key, counted from the top.
func (s span) bit(i uint8) uint64 {
	word := s.key.Hi
	if i >= 64 {
		word = s.key.Lo
	}
	return word >> (63 - i%64) & 1
}

// size returns the share of its family's space that s stands for. An IPv6 /48
// counts as an IPv4 /24.
func (s span) size() float64 { return math.Ldexp(1, -int(s.bits>>s.family)) }

func compareSpans(a, b span) int {
	return cmp.Or(cmp.Compare(a.family, b.family), compareKeys(a.key, b.key), cmp.Compare(a.bits, b.bits))
}

func compareKeys(a, b cidr.Key) int {
	if a.Hi != b.Hi {
		return cmp.Compare(a.Hi, b.Hi)
	}
	return cmp.Compare(a.Lo, b.Lo)
}

// blocks yields the fewest spans that make up the addresses from first to last.
func blocks(first, last cidr.Key, family uint8) iter.Seq[span] {
	return func(yield func(span) bool) {
		for key := first; ; {
			zeros := bits.TrailingZeros64(key.Lo)
			if key.Lo == 0 {
				zeros += bits.TrailingZeros64(key.Hi)
			}
			s := span{key, uint8(128 - zeros), family}
			for last.Less(s.last()) {
				s.bits++
			}
			if !mapped.covers(s) && !yield(s) || s.last() == last {
				return
			}
			key = s.last().Next()
		}
	}
}
