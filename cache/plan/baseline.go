package plan

import (
	"context"
	"net/netip"
	"sort"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/solver"
)

// Leaves is the baseline [Planner] that caches only routes which cover no other
// route. It is ready when zero and safe for concurrent use.
type Leaves struct{}

// Plan implements [Planner].
func (Leaves) Plan(ctx context.Context, problem Problem) (Plan, error) {
	return planBaseline(ctx, problem, func(f *routeForest, _ netip.Addr, route, _ int) netip.Prefix {
		if len(f.covered(route)) > 0 {
			return netip.Prefix{}
		}
		return f.Routes[route].Prefix
	})
}

// Hosts is the baseline [Planner] that caches single destination addresses. It
// is ready when zero and safe for concurrent use.
type Hosts struct{}

// Plan implements [Planner].
func (Hosts) Plan(ctx context.Context, problem Problem) (Plan, error) {
	return planBaseline(ctx, problem, func(_ *routeForest, addr netip.Addr, _, _ int) netip.Prefix {
		return netip.PrefixFrom(addr, addr.BitLen())
	})
}

// Expand is the baseline [Planner] that cuts every route into the fewest
// prefixes that avoid the routes it covers, and caches the best of those. It is
// ready when zero and safe for concurrent use.
type Expand struct{}

// Plan implements [Planner].
func (Expand) Plan(ctx context.Context, problem Problem) (Plan, error) {
	return planBaseline(ctx, problem, func(f *routeForest, addr netip.Addr, route, next int) netip.Prefix {
		// Of the covered routes, the two beside addr share the most bits with it.
		length := f.Routes[route].Prefix.Bits()
		for i := max(next-1, route+1); i <= next && i < len(f.Routes); i++ {
			if other := f.Routes[i].Prefix.Addr(); other.Is4() == addr.Is4() {
				length = max(length, cidr.KeyOf(addr).Common(cidr.KeyOf(other))+1)
			}
		}
		return netip.PrefixFrom(addr, length).Masked()
	})
}

// Partial is the baseline [Planner] that may cache, for each route, the largest
// prefix within it that avoids the routes it covers; of several, the lowest. It
// is ready when zero and safe for concurrent use.
type Partial struct{}

// Plan implements [Planner].
func (Partial) Plan(ctx context.Context, problem Problem) (Plan, error) {
	largest := make(map[int]netip.Prefix)
	return planBaseline(ctx, problem, func(f *routeForest, _ netip.Addr, route, _ int) netip.Prefix {
		covered := f.covered(route)
		if len(covered) == 0 {
			return f.Routes[route].Prefix
		}
		if _, ok := largest[route]; !ok {
			largest[route] = largestGap(f.Routes[route].Prefix, covered, netip.Prefix{})
		}
		return largest[route]
	})
}

// largestGap returns the largest prefix in within that none of its sorted
// routes overlaps, or else best, if that is valid and no smaller.
func largestGap(within netip.Prefix, routes []fib.Route, best netip.Prefix) netip.Prefix {
	switch {
	case best.IsValid() && within.Bits() >= best.Bits(), cidr.Covers(cidr.Mapped, within):
		return best
	case len(routes) == 0:
		return within
	case routes[0].Prefix == within:
		return best
	}
	low := netip.PrefixFrom(within.Addr(), within.Bits()+1)
	high := netip.PrefixFrom(cidr.Last(low).Next(), low.Bits())
	inLow := startingIn(low, routes)
	return largestGap(high, routes[len(inLow):], largestGap(low, inLow, best))
}

// covered returns the other routes that lie within the given one.
func (f *routeForest) covered(route int) []fib.Route {
	return startingIn(f.Routes[route].Prefix, f.Routes[route+1:])
}

// startingIn returns the first of the sorted routes, as far as they start in
// prefix. None may start before it.
func startingIn(prefix netip.Prefix, routes []fib.Route) []fib.Route {
	last := cidr.Last(prefix)
	beyond := func(i int) bool { return last.Less(routes[i].Prefix.Addr()) }
	if len(routes) == 0 || beyond(0) { // the usual case
		return nil
	}
	return routes[:sort.Search(len(routes), beyond)]
}

// planBaseline plans with prefixes that do not overlap, and so need no punts.
// For each destination, candidate returns the prefix that could answer it, which
// counts only if it contains addr and is of a length that the table takes. Its
// other arguments are as in newRouteForest.
func planBaseline(ctx context.Context, problem Problem,
	candidate func(f *routeForest, addr netip.Addr, route, next int) netip.Prefix,
) (Plan, error) {
	unplanned := problem.Capacity
	unplanned.IPv4Lengths, unplanned.IPv6Lengths, unplanned.Disjoint = Lengths{}, Lengths{}, false
	if err := unplanned.refuseLimits(); err != nil {
		return Plan{}, err
	}
	var flat routeForest
	f, err := newRouteForest(problem, func(f *routeForest, d rules.Destination, route, next int) {
		addr := d.Key.Addr(f.Routes[route].Prefix.Addr().Is4())
		piece := fib.Route{Prefix: candidate(f, addr, route, next), Action: f.Routes[route].Action}
		if !piece.Prefix.Contains(addr) || !f.Capacity.Takes(piece.Prefix) {
			return
		}
		if n := len(flat.Routes); n == 0 || flat.Routes[n-1] != piece {
			flat.Routes = append(flat.Routes, piece)
			flat.vertices = append(flat.vertices, f.vertexOf(piece, solver.NoParent))
		}
		flat.vertices[len(flat.vertices)-1].Profit += d.Weight
	})
	if err != nil {
		return Plan{}, err
	}
	flat.Capacity = f.Capacity
	solution, err := solve(ctx, solver.Optimal{}, flat.vertices, flat.Capacity)
	if err != nil {
		return Plan{}, err
	}
	return flat.plan(solution)
}
