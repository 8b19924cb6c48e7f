package fib

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/hotfib/hotfib/internal/cidr"
)

// NextHop is one place to send packets. It is a plain value, and any field may
// be left zero; a backend punts the routes that it cannot carry out.
type NextHop struct {
	// Gateway is the neighbour's address. It may be of the other family than
	// the route. An IPv6 link-local gateway keeps its zone unless Interface is
	// set, since nothing else then tells its link. Any other zone is dropped.
	Gateway netip.Addr
	// Interface is the index of the egress interface.
	Interface int
	// Label is a name of the caller's choice, such as a port or a tunnel. Hops
	// with different labels are different hops.
	Label string
	// Weight is the hop's share of the flows in a multipath action. Zero means 1.
	Weight uint32
}

// String returns the gateway, label and interface that are set, joined by "@",
// and then a weight above 1 after "*".
func (h NextHop) String() string {
	var parts []string
	if h.Gateway.IsValid() {
		parts = append(parts, h.Gateway.String())
	}
	if h.Label != "" {
		parts = append(parts, h.Label)
	}
	if h.Interface != 0 || len(parts) == 0 {
		parts = append(parts, "if"+strconv.Itoa(h.Interface))
	}
	s := strings.Join(parts, "@")
	if h.Weight > 1 {
		s += "*" + strconv.FormatUint(uint64(h.Weight), 10)
	}
	return s
}

// canonicalHops returns one spelling for all lists that share flows alike:
// sorted, with repeated hops merged and the weights in lowest terms.
func canonicalHops(hops []NextHop) []NextHop {
	hops = slices.Clone(hops)
	for i := range hops {
		hops[i].Gateway = hops[i].canonicalGateway()
		hops[i].Weight = max(hops[i].Weight, 1)
	}
	slices.SortFunc(hops, compareHops)
	merged := hops[:0]
	for _, hop := range hops {
		if n := len(merged); n > 0 && compareHops(merged[n-1], hop) == 0 {
			merged[n-1].Weight += min(hop.Weight, math.MaxUint32-merged[n-1].Weight)
		} else {
			merged = append(merged, hop)
		}
	}
	var factor uint32
	for _, hop := range merged {
		for w := hop.Weight; w != 0; {
			factor, w = w, factor%w
		}
	}
	for i := range merged {
		merged[i].Weight /= factor
	}
	return merged
}

func (h NextHop) canonicalGateway() netip.Addr {
	gateway := cidr.Addr(h.Gateway)
	if h.Interface == 0 && gateway.IsLinkLocalUnicast() {
		return gateway.WithZone(h.Gateway.Zone())
	}
	return gateway
}

func compareHops(a, b NextHop) int {
	return cmp.Or(a.Gateway.Compare(b.Gateway), cmp.Compare(a.Interface, b.Interface), cmp.Compare(a.Label, b.Label))
}
