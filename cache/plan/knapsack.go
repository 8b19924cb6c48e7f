package plan

import (
	"context"
	"fmt"

	"github.com/hotfib/hotfib/solver"
)

// Knapsack is the [Planner] that caches whole routes, as chosen by a solver of
// the in-tree problem, with or without punts. A route is a vertex whose parent
// is the longest route that covers it. Its weight is its slots, its profit is
// its demand, and it is barred if it is never a hit.
//
// The zero Knapsack uses [solver.Optimal]. It is safe for concurrent use if its
// solver is, and it ignores [Problem.Installed].
type Knapsack struct {
	Solver solver.Solver
}

// Plan implements [Planner]. A solution that would not be a safe plan, as one
// of the out-tree problem, is an error that wraps [ErrUnsafe].
func (k Knapsack) Plan(ctx context.Context, problem Problem) (Plan, error) {
	if err := problem.Capacity.refuseLimits(); err != nil {
		return Plan{}, err
	}
	f, err := newRouteForest(problem, nil)
	if err != nil {
		return Plan{}, err
	}
	if k.Solver == nil {
		k.Solver = solver.Optimal{}
	}
	solution, err := solve(ctx, k.Solver, f.vertices, f.Capacity)
	if err != nil {
		return Plan{}, err
	}
	return f.plan(solution)
}

func solve(ctx context.Context, s solver.Solver, vertices []solver.Vertex, capacity Capacity) (solver.Solution, error) {
	forest, err := solver.NewForest(vertices)
	if err != nil {
		return solver.Solution{}, fmt.Errorf("%w: %w", ErrInvalidProblem, err)
	}
	return s.Solve(ctx, forest, int64(capacity.Slots))
}

// routeState is a set of facts about a route under a solution.
type routeState uint8

const (
	routeHeld    routeState = 1 << iota // it has an entry
	routeChosen                         // the solver made that entry a hit
	routeExposed                        // one of its children has no entry
)

// plan turns a solution into entries. The solver may be anybody's, so nothing
// that it says is trusted but its bound.
func (f *routeForest) plan(solution solver.Solution) (Plan, error) {
	states, err := f.states(solution)
	if err != nil {
		return Plan{}, err
	}
	plan := Plan{Bound: solution.Bound, Bounded: solution.Bounded}
	plan.Entries = make([]Entry, 0, len(solution.Chosen)+len(solution.Punts))
	free := int64(f.Capacity.Slots)
	for i, state := range states {
		if state&routeHeld == 0 {
			continue
		}
		route, vertex := f.Routes[i], f.vertices[i]
		if free -= vertex.Weight; free < 0 {
			return Plan{}, fmt.Errorf("%w: the solver used more than %d slots", ErrUnsafe, f.Capacity.Slots)
		}
		switch {
		case state&routeExposed == 0 && !vertex.Barred:
			// Also where the solver punts: a hit takes no more room, and
			// serves tomorrow's traffic.
			plan.Entries = append(plan.Entries, Entry(route))
			plan.Hit += vertex.Profit
		case state&routeChosen == 0:
			plan.Entries = append(plan.Entries, Entry{Prefix: route.Prefix})
		default:
			return Plan{}, fmt.Errorf("%w: the solver chose %v, which is barred or lacks a child", ErrUnsafe, route.Prefix)
		}
	}
	return plan, nil
}

func (f *routeForest) states(solution solver.Solution) ([]routeState, error) {
	states := make([]routeState, len(f.vertices))
	for _, part := range []struct {
		vertices []int
		state    routeState
	}{{solution.Chosen, routeHeld | routeChosen}, {solution.Punts, routeHeld}} {
		for _, i := range part.vertices {
			if i < 0 || i >= len(states) {
				return nil, fmt.Errorf("%w: the solver named vertex %d of %d", ErrUnsafe, i, len(states))
			}
			states[i] |= part.state
		}
	}
	for i, v := range f.vertices {
		if v.Parent != solver.NoParent && states[i]&routeHeld == 0 {
			states[v.Parent] |= routeExposed
		}
	}
	return states, nil
}
