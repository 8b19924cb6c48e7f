package ebpf

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/internal/guard"
)

// Waiver is a set of the things that hits may skip. The backend leaves to the
// kernel the packets that any other would filter, translate, encrypt or shape.
// The zero Waiver waives nothing.
type Waiver uint8

// The waivers, whose text forms are "nftables", "iptables", "ipsec",
// "rp_filter", "tc" and "ipvs".
const (
	WaiveNftables = Waiver(guard.Nftables) // with the rules of iptables-nft
	WaiveIptables = Waiver(guard.Iptables) // the legacy iptables and ip6tables
	WaiveIPsec    = Waiver(guard.IPsec)
	WaiveRPFilter = Waiver(guard.RPFilter)
	WaiveTC       = Waiver(guard.TC) // filters, tcx programs and shaping
	WaiveIPVS     = Waiver(guard.IPVS)
)

// String returns the text forms of the waivers, joined by commas.
func (w Waiver) String() string { return guard.Kinds(w).String() }

// MarshalText returns what String does.
func (w Waiver) MarshalText() ([]byte, error) { return []byte(w.String()), nil }

// UnmarshalText reads text forms joined by commas.
func (w *Waiver) UnmarshalText(text []byte) error {
	var all Waiver
	for name := range strings.FieldsFuncSeq(string(text), func(r rune) bool { return r == ',' || r == ' ' }) {
		i := slices.Index(guard.KindNames[:], strings.ReplaceAll(strings.ToLower(name), "-", "_"))
		if i < 0 {
			return fmt.Errorf("ebpf: unknown waiver %q: choose from %s", name, strings.Join(guard.KindNames[:], ", "))
		}
		all |= 1 << i
	}
	*w = all
	return nil
}
