package plan

import (
	"cmp"
	"context"
	"fmt"
	"math"

	"github.com/hotfib/hotfib/cache/plan/internal/compact"
	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
)

// Compact plans the best cache of any shape. Its entries need not be routes:
// one can serve neighbouring routes that share an action, hold the busy part of
// a large route, or punt many idle routes at once.
//
// Of two plans that answer the same weight it prefers the one that covers more
// address space, so slots that the demand does not need are used too. If the
// smallest table equivalent to the routes fits, that is the plan.
//
// The plan's Bound holds for every safe plan. Without inertia, Hit is never
// below that of [Optimal], and equals Bound on any table of up to 1,000 routes.
// On larger ones the search for the last few units is limited.
//
// It keeps to every limit of the [Capacity], and for entries that may not nest it
// is [Disjoint]. Pools and prefix lengths are part of the search. Under a budget
// of actions it tries every choice of them if there are few, and else the most
// promising, so that Hit may stay below Bound.
//
// With inertia, keeping an installed entry earns that fraction of what its slots
// are worth at the margin of a fresh plan. An installed entry that could be
// wider at no cost earns nothing.
//
// The zero Compact is ready, and safe for concurrent use. Equal problems give
// equal plans.
type Compact struct{}

// Plan implements [Planner]. If ctx ends first, it returns the context's error.
func (Compact) Plan(ctx context.Context, problem Problem) (Plan, error) {
	if problem.Capacity.Disjoint {
		return Disjoint{}.Plan(ctx, problem)
	}
	problem, err := normalize(problem)
	if err != nil {
		return Plan{}, err
	}
	for _, width := range []int{problem.Capacity.IPv4Slots, problem.Capacity.IPv6Slots} {
		if width > math.MaxInt32 && width <= problem.Capacity.Slots {
			return Plan{}, fmt.Errorf("%w: an entry of %d slots is wider than %d", ErrInvalidProblem, width, math.MaxInt32)
		}
	}
	solution, err := compact.Solve(ctx, compactProblem(problem))
	if err != nil {
		return Plan{}, err
	}
	plan := planOf(solution)
	if solution.Inert || plan.Hit == plan.Bound || problem.Capacity.refuseLimits() != nil {
		return plan, nil
	}
	return noWorseThanOptimal(ctx, problem, plan)
}

// compactProblem restates a normalized problem without copying its large parts.
func compactProblem(problem Problem) compact.Problem {
	restate := func(f family) compact.Family {
		return compact.Family{Width: int64(f.width), Pool: int64(f.pool), Takes: f.lengths.Has}
	}
	return compact.Problem{
		Routes:       problem.Routes,
		Demand:       weights(problem.Demand),
		Destinations: len(problem.Demand),
		Slots:        int64(problem.Capacity.Slots),
		IPv4:         restate(problem.Capacity.family(true)),
		IPv6:         restate(problem.Capacity.family(false)),
		Actions:      problem.Capacity.Actions,
		Installed:    rules.Convert[fib.Route](problem.Installed),
		Inertia:      problem.Inertia,
	}
}

func planOf(solution compact.Solution) Plan {
	return Plan{Entries: rules.Convert[Entry](solution.Entries), Hit: solution.Hit, Bound: solution.Bound, Bounded: true}
}

// noWorseThanOptimal is for a plan that the search could not prove best. Whole
// routes are a special case of any prefixes, but an easier one.
func noWorseThanOptimal(ctx context.Context, problem Problem, plan Plan) (Plan, error) {
	problem.Installed = nil
	rival, err := Optimal{}.Plan(ctx, problem)
	if err := cmp.Or(ctx.Err(), err); err != nil {
		return Plan{}, err
	}
	if rival.Hit > plan.Hit {
		plan.Entries, plan.Hit = rival.Entries, rival.Hit
	}
	return plan, nil
}
