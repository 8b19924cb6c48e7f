package lab

import (
	"fmt"
	"net/netip"
)

// capacity holds the busy routes of both families, and few of the others.
const capacity = 32

// A route of the layout. It stands for its twin too.
type route struct {
	prefix    netip.Prefix
	to        hostSet
	withdrawn bool
}

func announce(prefix string, to hostSet) route {
	return route{prefix: netip.MustParsePrefix(prefix), to: to}
}

func withdraw(prefix string) route {
	return route{prefix: netip.MustParsePrefix(prefix), withdrawn: true}
}

// driftRoutes is how many routes take turns at being busy.
const driftRoutes = 24

func firstRoutes() []route {
	routes := []route{
		{prefix: sourceRange, to: via(source)},
		announce("240.0.0.0/8", via(1)),
		announce("240.2.0.0/16", via(3)),
		announce("240.2.3.0/24", via(2)),
		announce("240.2.3.4/32", via(1)),
		announce("240.3.0.0/16", blackhole),
		announce("241.0.0.0/8", via(2, 3)),
		// This and the routes within it are too quiet to cache, so the /8 above
		// them needs a punt.
		announce("240.1.0.0/16", via(2)),
	}
	for i := range 8 {
		routes = append(routes, announce(fmt.Sprintf("240.1.%d.0/24", 2*i+1), via(hostID(1+i%sinks))))
	}
	for i := range driftRoutes {
		routes = append(routes, announce(fmt.Sprintf("242.%d.0.0/16", i), via(hostID(1+i%sinks))))
	}
	for sink := source + 1; sink <= sinks; sink++ {
		routes = append(routes, route{prefix: netip.PrefixFrom(streamAddr(sink), 16).Masked(), to: via(sink)})
	}
	return routes
}

// changes has one change for each round after the first. Each moves busy
// traffic, so a cache that kept the old answer would misdeliver.
var changes = []route{
	announce("240.2.0.0/16", via(1)),
	announce("240.9.0.0/16", via(3)),
	withdraw("240.2.3.0/24"),
	announce("240.3.0.0/16", via(2)),
	announce("241.0.0.0/8", via(1, 2)),
	announce("240.2.3.4/32", blackhole),
	announce("240.0.0.0/8", via(2)),
	withdraw("240.9.0.0/16"),
}

// destinations returns the addresses that a round sends to. The third byte of
// each is below 128.
func destinations(round int) (addrs []netip.Addr) {
	add := func(a, b, c, d int) {
		addrs = append(addrs, netip.AddrFrom4([4]byte{byte(a), byte(b), byte(c), byte(d)}))
	}
	for i := range 6 {
		add(240, 0, i, 1)
		add(240, 9, i, 255)
		add(240, 2, 4+i, 0)
		add(240, 2, 3, 5+i)
		add(240, 2, 3, 4)
		add(240, 3, i, 1)
		add(241, i, 0, 1)
		add(241, i, 127, 2)
		add(242, (round+i/2)%driftRoutes, i, 1)
	}
	add(240, 1, round%16, 1)
	add(240, 1, (round+7)%16, 1)
	add(242, (round+driftRoutes/2)%driftRoutes, 0, 1)
	return addrs
}
