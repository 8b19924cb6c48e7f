package plan

import (
	"context"

	"github.com/hotfib/hotfib/cache/plan/internal/compact"
)

// Disjoint plans the best cache whose entries do not nest: the busiest of the
// widest prefixes that have one answer. It has no punts, and each entry is right
// by itself, so they may be written in any order and any of them may be lost.
// Slots that the demand does not need cover the most address space that they can.
//
// It keeps to every limit of the [Capacity]. Its Bound holds for every safe plan
// that does not nest, and without inertia Hit equals it. Only a budget of actions
// that leaves too many choices to try may keep Hit a little below.
//
// With inertia, keeping an installed entry earns that fraction of the worth of
// the best prefix that a fresh plan leaves out. An installed entry that could be
// wider earns nothing.
//
// It makes one pass over the routes, and its memory grows with the demand and the
// slots alone. The zero Disjoint is ready, and safe for concurrent use. Equal
// problems give equal plans.
type Disjoint struct{}

// Plan implements [Planner]. If ctx ends first, it returns the context's error.
func (Disjoint) Plan(ctx context.Context, problem Problem) (Plan, error) {
	problem, err := normalize(problem)
	if err != nil {
		return Plan{}, err
	}
	solution, err := compact.SolveDisjoint(ctx, compactProblem(problem))
	if err != nil {
		return Plan{}, err
	}
	return planOf(solution), nil
}
