package bgp

import (
	"net/netip"
	"strings"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// kinds is a set of the kinds of route that a session may carry.
type kinds uint32

const (
	ipv4        kinds = 1 << iota
	ipv6              // always with an IPv6 next hop
	ipv4ViaIPv6       // RFC 8950

	everyKind = ipv4 | ipv6 | ipv4ViaIPv6
)

var families = []codec.Family{codec.RF_IPv4_UC, codec.RF_IPv6_UC}

// kindOfFamily returns ipv4, ipv6, or nothing for any other family.
func kindOfFamily(family codec.Family) kinds {
	switch family {
	case codec.RF_IPv4_UC:
		return ipv4
	case codec.RF_IPv6_UC:
		return ipv6
	}
	return 0
}

func familyOf(prefix netip.Prefix) codec.Family {
	if prefix.Addr().Is4() {
		return codec.RF_IPv4_UC
	}
	return codec.RF_IPv6_UC
}

// kindOfRoute returns nothing for IPv6 by way of IPv4, which takes a tunnel.
func kindOfRoute(destination, gateway netip.Addr) kinds {
	switch {
	case destination.Is4() && gateway.Is4():
		return ipv4
	case destination.Is4():
		return ipv4ViaIPv6
	case gateway.Is6():
		return ipv6
	}
	return 0
}

func (k kinds) String() string {
	var names []string
	for bit, name := range []string{"ipv4", "ipv6", "ipv4-via-ipv6"} {
		if k&(1<<bit) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ",")
}
