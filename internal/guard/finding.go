// Package guard finds what Linux would do to a forwarded packet besides routing
// it: filter, translate, encrypt or shape it. A hit would skip that, so the
// packets concerned must be left to the kernel.
//
// It errs on the side of finding. A rule counts unless it is certain to leave
// every forwarded packet alone, and so does whatever cannot be read.
package guard

import (
	"fmt"
	"math/bits"
	"strings"
)

// Kinds is a set of the kinds of finding that can be waived.
type Kinds uint8

// The kinds, in the order of KindNames.
const (
	Nftables Kinds = 1 << iota
	Iptables
	IPsec
	RPFilter
	TC
	IPVS
)

// KindNames has the name of each kind.
var KindNames = [...]string{"nftables", "iptables", "ipsec", "rp_filter", "tc", "ipvs"}

// String returns the names of the kinds, joined by commas.
func (k Kinds) String() string {
	var names []string
	for ; k != 0; k &= k - 1 {
		if i := bits.TrailingZeros8(uint8(k)); i < len(KindNames) {
			names = append(names, KindNames[i])
		}
	}
	return strings.Join(names, ",")
}

// Families is a set of address families.
type Families uint8

// The sets that are not empty.
const (
	IPv4 Families = 1 << iota
	IPv6
	Both = IPv4 | IPv6
)

func (f Families) String() string { return [...]string{"no", "IPv4", "IPv6", "all"}[f&Both] }

// Place is where on a packet's way something acts on it.
type Place uint8

// The places.
const (
	Everywhere Place = iota
	Ingress          // as it arrives on a device
	Egress           // as it leaves by a device, at a point that every hit skips
	Queue            // as it leaves by a device, at a point that only XDP skips
)

// Finding is one thing that the kernel does and a hit would not.
type Finding struct {
	Kind     Kinds // one kind, or none if it cannot be waived
	What     string
	Families Families
	Place    Place
	// Ifindex and Device are unset for a finding that holds Everywhere.
	Ifindex int
	Device  string

	remedy string // other than a waiver
}

// Scope says which packets are concerned.
func (f Finding) Scope() string {
	way := [...]string{Ingress: " that arrive on ", Egress: " that leave by ", Queue: " that would go from XDP to "}[f.Place]
	return fmt.Sprint(f.Families, " packets", way, f.Device)
}

// Cure says how to have the packets hit.
func (f Finding) Cure() string {
	remedy := f.remedy
	if remedy == "" {
		remedy = "remove it"
	}
	if f.Kind == 0 {
		return remedy
	}
	return fmt.Sprintf("%s, or let hits skip it with --waive %v", remedy, f.Kind)
}

// unreadable stands for whatever could not be read.
func unreadable(kind Kinds, err error) Finding {
	return Finding{Kind: kind, What: err.Error(), Families: Both, remedy: "wait for the next try"}
}
