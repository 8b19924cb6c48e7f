// Package cidr holds the input rules that every package shares, and arithmetic
// on addresses and prefixes.
//
// The rules: host bits are masked, zones are ignored, and IPv4-mapped addresses
// and prefixes are IPv4.
package cidr

import (
	"errors"
	"net/netip"
)

// ErrInvalid reports a prefix that is not valid, such as the zero Prefix.
var ErrInvalid = errors.New("invalid prefix")

// Mapped is the part of the IPv6 space that stands for IPv4. No IPv6 lookup
// lands in it, and no canonical IPv6 prefix lies within it.
var Mapped = netip.MustParsePrefix("::ffff:0:0/96")

// Addr returns the canonical form of a.
func Addr(a netip.Addr) netip.Addr { return a.Unmap().WithZone("") }

// Prefix returns the canonical form of p.
func Prefix(p netip.Prefix) (netip.Prefix, error) {
	if !p.IsValid() {
		return netip.Prefix{}, ErrInvalid
	}
	if p.Addr().Is4In6() && p.Bits() >= Mapped.Bits() {
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-Mapped.Bits())
	}
	return p.Masked(), nil
}

// Covers reports whether inner lies within outer, or equals it.
func Covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// Last returns the highest address of the valid prefix p.
func Last(p netip.Prefix) netip.Addr {
	return KeyOf(p.Addr()).Last(p.Bits()).Addr(p.Addr().Is4())
}

// Compare is [netip.Prefix.Compare] for masked prefixes, without the cost of masking.
func Compare(a, b netip.Prefix) int {
	if c := a.Addr().Compare(b.Addr()); c != 0 {
		return c
	}
	return a.Bits() - b.Bits()
}
