package sizing

import (
	"slices"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/lpm"
)

// Basis is what an answer rests on. Shares of traffic are of both halves. It is
// a plain value.
type Basis struct {
	// NextHops counts the distinct actions that an entry can have. A route that
	// names none has its own, and is among UnnamedRoutes instead.
	NextHops      int `json:"next_hops"`
	UnnamedRoutes int `json:"routes_without_next_hop"`
	// TopNextHop is the share of the routes that the commonest action has.
	TopNextHop float64 `json:"top_next_hop_share"`

	Destinations int `json:"destinations"`
	// HotDestinations is the fewest that have 90% of the traffic.
	HotDestinations int `json:"destinations_for_90_percent"`
	// Samples counts what was observed, before any sampling rate scaled it.
	Samples int64 `json:"samples"`

	Unrouted    float64 `json:"unrouted_share"`
	DefaultOnly float64 `json:"default_route_share"`
	SlowPath    float64 `json:"slow_path_share"` // its route can never be a hit
}

// Basis examines the table and the traffic.
func (s *Study) Basis() Basis {
	b := Basis{Samples: s.Traffic.Samples}
	routesOf := map[fib.Action]int{}
	var table lpm.Table[*float64] // to the share that a route's traffic adds to
	var ordinary float64
	for _, route := range s.Routes {
		share := &ordinary
		switch {
		case !route.Action.Cacheable():
			share = &b.SlowPath
		case route.Prefix.Bits() == 0:
			share = &b.DefaultOnly
		}
		_ = table.Insert(route.Prefix, share) // a reader gives only valid prefixes
		switch {
		case route.Action.Kind() == fib.Forward && len(route.Action.NextHops()) == 0:
			b.UnnamedRoutes++
		case route.Action.Cacheable():
			routesOf[route.Action]++
			b.TopNextHop = max(b.TopNextHop, float64(routesOf[route.Action])/float64(len(s.Routes)))
		}
	}
	b.NextHops = len(routesOf)

	var weights []int64
	s.Traffic.each(func(d plan.Demand) {
		weights = append(weights, d.Weight)
		share, routed := table.Lookup(d.Addr)
		if !routed {
			share = &b.Unrouted
		}
		*share += float64(d.Weight)
	})
	total := float64(Total(s.Traffic.Plan) + Total(s.Traffic.Score))
	b.Unrouted, b.DefaultOnly, b.SlowPath = b.Unrouted/total, b.DefaultOnly/total, b.SlowPath/total

	b.Destinations = len(weights)
	slices.Sort(weights)
	for hot := int64(0); float64(hot) < 0.9*total; {
		b.HotDestinations++
		hot += weights[len(weights)-b.HotDestinations]
	}
	return b
}

// each visits every destination once, with its weight in both halves.
func (h Halves) each(visit func(plan.Demand)) {
	scored := h.Score
	for _, d := range h.Plan {
		for ; len(scored) > 0 && scored[0].Addr.Compare(d.Addr) <= 0; scored = scored[1:] {
			if scored[0].Addr == d.Addr {
				d.Weight += scored[0].Weight
			} else {
				visit(scored[0])
			}
		}
		visit(d)
	}
	for _, d := range scored {
		visit(d)
	}
}
