// Package linuxroute says what Linux does with a packet, given its routes. The
// mirror of a live kernel and the reader of "ip route" both go by it. Where the
// destination alone does not decide, the action is [fib.Unsupported].
package linuxroute

import (
	"slices"

	"github.com/hotfib/hotfib/fib"
)

// Hop is a next hop of a unicast route.
type Hop struct {
	fib.NextHop
	Dead bool
}

// Unicast returns the action of a unicast route. It is zero if every hop is
// dead, so that lookups pass the route by.
func Unicast(hops []Hop) fib.Action {
	var live []fib.NextHop
	gateways := 0
	for _, hop := range hops {
		if hop.Dead {
			continue
		}
		live = append(live, hop.NextHop)
		if hop.Gateway.IsValid() {
			gateways++
		}
	}
	switch {
	case len(hops) == 0: // a bare nexthop id
		return fib.Unsupported.Action()
	case len(live) == 0:
		return fib.Action{}
	case gateways == len(live):
		return fib.Via(live...)
	case gateways == 0:
		return fib.Connected.Action(live...)
	}
	return fib.Unsupported.Action()
}

// Candidate is one of the routes for a prefix.
type Candidate struct {
	Action  fib.Action // zero if every next hop is dead
	Metric  uint32
	Local   bool // in the local table, which is looked up first
	Partial bool // for some sources or types of service only
}

// Choose returns what the kernel does with a packet whose longest match has
// these routes: at least one, in the order that it tries them. The zero Action
// passes on to a shorter prefix. Choose overwrites the slice.
func Choose(routes []Candidate, ipv6 bool) fib.Action {
	if slices.ContainsFunc(routes, func(r Candidate) bool { return r.Partial }) {
		return fib.Unsupported.Action()
	}
	first := routes[0]
	live := slices.DeleteFunc(routes, func(r Candidate) bool { return r.Local != first.Local || r.Action.IsZero() })
	switch {
	case len(live) == 0 && first.Local:
		return fib.Unsupported.Action() // it falls to the main table, at any length
	case len(live) == 0:
		return fib.Action{}
	case !ipv6:
		return live[0].Action
	}
	// IPv6 picks among the routes of the lowest metric or, if those are dead,
	// among all the others, by preference and in a rotating order.
	best := live[0]
	for _, rival := range live[1:] {
		if best.Metric == first.Metric && rival.Metric != first.Metric {
			break
		}
		if rival.Action != best.Action && (best.Action.Cacheable() || rival.Action.Kind() != best.Action.Kind()) {
			return fib.Unsupported.Action()
		}
	}
	return best.Action
}
