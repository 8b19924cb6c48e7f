package plan

import (
	"context"
	"math"

	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/solver"
)

// Optimal is the [Planner] that finds the best cache of whole routes and punts,
// and proves it: the plan's Hit equals its Bound. If its context ends or its
// Limit is spent first, it returns its best plan and a higher Bound, and no error.
// See [solver.Optimal].
//
// With [Problem.Inertia] it gives up some Hit to keep installed entries. Bound is
// then still that of planning afresh.
//
// It is ready when zero and safe for concurrent use.
type Optimal struct {
	// NoPunts plans without punts, so a cached route brings every route that
	// it covers.
	NoPunts bool
	// Limit is the budget of one solve. With inertia there are two.
	Limit solver.Limit
}

// Plan implements [Planner].
func (o Optimal) Plan(ctx context.Context, problem Problem) (Plan, error) {
	if err := problem.Capacity.refuseLimits(); err != nil {
		return Plan{}, err
	}
	f, err := newRouteForest(problem, nil)
	if err != nil {
		return Plan{}, err
	}
	s := solver.Optimal{NoPunts: o.NoPunts, Limit: o.Limit}
	fresh, err := solve(ctx, s, f.vertices, f.Capacity)
	if err != nil {
		return Plan{}, err
	}
	if f.Inertia == 0 || len(f.Installed) == 0 {
		return f.plan(fresh)
	}
	steady, err := solve(ctx, s, f.favourInstalled(f.Inertia*fresh.Price), f.Capacity)
	if err != nil {
		return Plan{}, err
	}
	steady.Bound = fresh.Bound
	return f.plan(steady)
}

// favourInstalled returns the vertices with a bonus for each slot that choosing
// them leaves as it is. The bonus is never quite 0, so that ties and spare slots
// go to what is installed.
func (f *routeForest) favourInstalled(bonus float64) []solver.Vertex {
	kept := f.keptSlots()
	total := 1.0
	for i, v := range f.vertices {
		total += float64(v.Profit) + bonus*float64(kept[i])
	}
	// A bonus may be a fraction of a packet, so count in finer units.
	scale := min(1<<24, (1<<61)/total)
	vertices := make([]solver.Vertex, len(f.vertices))
	for i, v := range f.vertices {
		v.Profit = int64(math.Ceil(scale * float64(v.Profit)))
		if kept[i] > 0 {
			v.Profit += max(int64(scale*bonus*float64(kept[i])), 1)
		}
		vertices[i] = v
	}
	return vertices
}

// keptSlots returns, for each route that is installed as a hit, the slots of that
// entry and of the punts that are installed for its children.
func (f *routeForest) keptSlots() []int64 {
	kept, installed := make([]int64, len(f.vertices)), f.Installed
	for i, route := range f.Routes {
		for len(installed) > 0 && cidr.Compare(installed[0].Prefix, route.Prefix) < 0 {
			installed = installed[1:]
		}
		if len(installed) == 0 || installed[0].Prefix != route.Prefix {
			continue
		}
		switch v := f.vertices[i]; {
		case installed[0].Punt():
			if v.Parent != solver.NoParent && kept[v.Parent] > 0 {
				kept[v.Parent] += v.Weight
			}
		case installed[0].Action == route.Action:
			kept[i] = v.Weight
		}
	}
	return kept
}
