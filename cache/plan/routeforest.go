package plan

import (
	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/solver"
)

// routeForest is a normalized problem as a tree knapsack. Vertex i is route i:
// its parent is the longest route that covers it, its weight its slots, and its
// profit the demand that it answers.
type routeForest struct {
	Problem
	vertices []solver.Vertex
}

// newRouteForest checks the problem and builds its forest. Unless it is nil,
// visit sees each destination that has a route, in ascending order, with the
// index of that route and of the first route that starts after the destination.
func newRouteForest(problem Problem, visit func(f *routeForest, d rules.Destination, route, next int)) (*routeForest, error) {
	problem, err := normalize(problem)
	if err != nil {
		return nil, err
	}
	f := &routeForest{problem, make([]solver.Vertex, len(problem.Routes))}
	first := 0
	for _, is4 := range []bool{true, false} {
		end := first + len(rules.OfFamily(f.Routes, is4))
		f.link(first, end, rules.Destinations(weights(f.Demand), is4), visit)
		first = end
	}
	return f, nil
}

// link fills in the vertices from first up to end, which are one family's.
func (f *routeForest) link(first, end int, destinations []rules.Destination, visit func(*routeForest, rules.Destination, int, int)) {
	type openRoute struct {
		last  cidr.Key
		index int
	}
	var open []openRoute
	match := func(k cidr.Key) int {
		for ; len(open) > 0; open = open[:len(open)-1] {
			if top := open[len(open)-1]; !top.last.Less(k) {
				return top.index
			}
		}
		return solver.NoParent
	}
	for i := first; i <= end; i++ {
		var start cidr.Key
		if i < end {
			start = cidr.KeyOf(f.Routes[i].Prefix.Addr())
		}
		for ; len(destinations) > 0 && (i == end || destinations[0].Key.Less(start)); destinations = destinations[1:] {
			if route := match(destinations[0].Key); route != solver.NoParent {
				f.vertices[route].Profit += destinations[0].Weight
				if visit != nil {
					visit(f, destinations[0], route, i)
				}
			}
		}
		if i < end {
			f.vertices[i] = f.vertexOf(f.Routes[i], match(start))
			open = append(open, openRoute{start.Last(f.Routes[i].Prefix.Bits()), i})
		}
	}
}

func (f *routeForest) vertexOf(route fib.Route, parent int) solver.Vertex {
	return solver.Vertex{Parent: parent, Weight: f.weightOf(route), Barred: !route.Action.Cacheable()}
}

// weightOf returns the slots of an entry. All widths over the capacity are
// alike, and cutting them keeps their sum from overflowing.
func (f *routeForest) weightOf(route fib.Route) int64 {
	return int64(min(f.Capacity.SlotsFor(route.Prefix)-1, f.Capacity.Slots) + 1)
}
