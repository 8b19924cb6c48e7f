package model

import (
	"net/netip"

	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/internal/cidr"
)

// bases are the addresses that generated prefixes cluster around, so that they
// nest and touch. They include both ends of each family, the same leading bits
// in both, and the neighbours of the IPv4-mapped block.
var bases = []netip.Addr{
	netip.MustParseAddr("10.1.2.0"),
	netip.MustParseAddr("a01:200::"),
	netip.MustParseAddr("0.0.0.0"),
	netip.MustParseAddr("255.255.255.255"),
	netip.MustParseAddr("::fffe:ffff:ffff"),
	netip.MustParseAddr("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"),
}

// Prefixes returns a generator of canonical prefixes of any length in both
// families. It first draws a small neighbourhood, so that the prefixes of one
// generator often cover, adjoin and repeat each other.
func Prefixes(t *rapid.T) *rapid.Generator[netip.Prefix] {
	var gens []*rapid.Generator[netip.Prefix]
	for _, base := range rapid.SliceOfN(rapid.SampledFrom(bases), 1, 3).Draw(t, "bases") {
		width := base.BitLen()
		around := rapid.IntRange(0, width).Draw(t, "around")
		spread := rapid.SampledFrom([]int{2, 4, 12, 128}).Draw(t, "spread")
		low, high := max(around-spread, 0), min(around+spread, width)
		gens = append(gens, rapid.Custom(func(t *rapid.T) netip.Prefix {
			b := base.AsSlice()
			for _, bit := range rapid.SliceOfN(rapid.IntRange(low, high), 0, 3).Draw(t, "flips") {
				bit = min(bit, width-1)
				b[bit/8] ^= 0x80 >> (bit % 8)
			}
			addr, _ := netip.AddrFromSlice(b)
			bits := rapid.IntRange(low, high).Draw(t, "bits")
			if rapid.IntRange(0, 9).Draw(t, "any length") == 9 {
				bits = rapid.SampledFrom([]int{0, 1, 8, 16, 17, width - 1, width}).Draw(t, "bits")
			}
			p, _ := cidr.Prefix(netip.PrefixFrom(addr, bits))
			return p
		}))
	}
	return rapid.OneOf(gens...)
}
