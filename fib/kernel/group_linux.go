package kernel

import (
	"math"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/linuxroute"
)

// group is all the routes that the kernel has for one prefix, in the order in
// which it tries them. Prefixes with equal routes share one group.
type group struct {
	routes []*route
	name   string     // the key that it is interned under
	action fib.Action // what the kernel does; zero if it goes on to a shorter prefix
	users  int        // how many prefixes have it
	// some of those prefixes. Most groups that are no gateway's have so few that
	// these are all, which saves a search of the table.
	some []netip.Prefix
}

const (
	maxSome = 16
	// maxRoutes bounds the cost of a prefix such as fe80::/64, which has a route
	// for every link.
	maxRoutes = 32
)

// overflow stands for the routes of a group beyond maxRoutes. Like any route
// with a selector, it makes the group Unsupported.
var overflow = &route{slot: slot{metric: math.MaxUint32, selector: "overflow"}}

// local reports whether any of the routes is in the local table.
func (g *group) local() bool { return len(g.routes) > 0 && g.routes[0].local }

// has reports whether r is one of the routes, or may be among the overflow.
func (g *group) has(r *route) bool {
	return slices.ContainsFunc(g.routes, func(o *route) bool { return o.body == r.body || o == overflow })
}

// inSlot returns the routes that share a slot.
func (g *group) inSlot(s slot) (routes []*route) {
	for _, r := range g.routes {
		if r.slot == s {
			routes = append(routes, r)
		}
	}
	return routes
}

// with returns routes with r behind those that the kernel tries no later.
func with(routes []*route, r *route) []*route {
	i := slices.IndexFunc(routes, func(o *route) bool {
		return r.local && !o.local || r.local == o.local && r.metric < o.metric
	})
	if i < 0 {
		i = len(routes)
	}
	return slices.Insert(slices.Clone(routes), i, r)
}

func without(routes []*route, r *route) []*route {
	return slices.DeleteFunc(slices.Clone(routes), func(o *route) bool { return o == r })
}

// choose returns what the kernel does with a packet whose longest match has
// these routes, of which there is at least one.
func choose(routes []*route, ipv6 bool) fib.Action {
	candidates := make([]linuxroute.Candidate, len(routes))
	for i, r := range routes {
		candidates[i] = linuxroute.Candidate{Action: r.action, Metric: r.metric, Local: r.local, Partial: r.selector != ""}
	}
	return linuxroute.Choose(candidates, ipv6)
}
