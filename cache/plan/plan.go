package plan

import (
	"context"
	"net/netip"

	"github.com/hotfib/hotfib/fib"
)

// Planner chooses the entries of a cache. The planners of this package are safe
// for concurrent use.
type Planner interface {
	// Plan returns entries that pass [Verify]. It must not modify the
	// problem's slices, and should return soon after ctx ends.
	Plan(ctx context.Context, problem Problem) (Plan, error)
}

// PlannerFunc is a function that serves as a [Planner].
type PlannerFunc func(ctx context.Context, problem Problem) (Plan, error)

// Plan calls f.
func (f PlannerFunc) Plan(ctx context.Context, problem Problem) (Plan, error) { return f(ctx, problem) }

// Problem is the input of a [Planner]. The zero Problem has the empty plan as
// its answer. Planners only read it, so goroutines may share one.
type Problem struct {
	// Routes is the full table. A route whose action is not
	// [fib.Action.Cacheable], the zero Action included, is never a hit. Any
	// order will do, and of two routes with one prefix the later counts, but
	// the order of [fib.Table.All] saves a sorted copy.
	Routes []fib.Route
	// Demand is the traffic to plan for, in any order. An address may repeat.
	Demand []Demand
	// Capacity is the room that the plan must fit in, and the limits that it must
	// keep to. A planner that cannot should fail with [ErrUnsupported].
	Capacity Capacity
	// Installed is what the cache holds now. It may be stale or over capacity.
	Installed []Entry
	// Inertia, from 0 to 1, is how much a planner should favour the entries of
	// Installed: keeping one costs that fraction less than the going price of
	// its slots. Zero plans afresh. A planner may ignore it.
	Inertia float64
}

// Demand is traffic to one destination. It is a plain value, and the zero
// Demand counts for nothing.
type Demand struct {
	Addr netip.Addr
	// Weight counts packets, bytes or whatever the caller wants the most of
	// forwarded. It must not be negative.
	Weight int64
}

// Entry is a prefix in a cache, with the action to take or a punt. The longest
// entry that contains an address decides. An entry need not be a route. It is
// a plain value, and the zero Entry is not valid.
type Entry struct {
	Prefix netip.Prefix
	// Action is the answer for a hit. The zero Action makes the entry a punt,
	// which sends packets to the slow path.
	Action fib.Action
}

// Punt reports whether the entry sends packets to the slow path.
func (e Entry) Punt() bool { return e.Action.IsZero() }

// Plan is the output of a [Planner]. The zero Plan is an empty cache, which is
// always safe. It belongs to the caller.
type Plan struct {
	// Entries have distinct prefixes with no host bits set, and none is
	// IPv4-mapped. This package's planners sort them by [netip.Prefix.Compare].
	Entries []Entry
	// Hit is the weight of the demand that the entries answer.
	Hit int64
	// Bound, if Bounded is set, is a weight that no plan of the planner's kind
	// can exceed. Where it equals Hit, the plan is proven best.
	Bound   int64
	Bounded bool
}
