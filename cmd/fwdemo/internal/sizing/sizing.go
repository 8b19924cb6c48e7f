// Package sizing measures hit ratio against capacity. It plans on one half of
// the traffic and scores on the other, because a plan scored on the traffic it
// was made for knows the future.
package sizing

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"runtime/metrics"
	"slices"
	"sync"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

// Study is a table and its traffic. The zero Study is of no use; a filled one is
// only read, so goroutines may share it.
type Study struct {
	Routes  []fib.Route
	Traffic Halves
	Chip    plan.Capacity // but for its Slots, which vary
	Target  float64       // the hit ratio to find a capacity for
}

// Planner is a planner with its name. It is a plain value.
type Planner struct {
	Name string
	plan.Planner
	// Large says that it may allocate up to a solver's limit, which a machine may
	// have room for only once.
	Large bool
}

// Point is one verified plan's result on the scored half. It is a plain value.
type Point struct {
	Capacity int     `json:"capacity"`
	HitRatio float64 `json:"hit_ratio"`
}

// Curve is one planner's results. It belongs to the caller.
type Curve struct {
	Planner string  `json:"planner"`
	Points  []Point `json:"points"`
	// Needed reaches the target, and a capacity 1% smaller, or one slot, does
	// not. It is nil if no capacity that was tried reaches it, unlimited included.
	Needed *Point `json:"needed"`
	// Best is the highest hit ratio at any capacity that was tried.
	Best float64 `json:"best_hit_ratio"`
	// Unsupported, if not nil, wraps [plan.ErrUnsupported], and there are no results.
	Unsupported error `json:"-"`
}

// Total returns the weight of demand.
func Total(demand []plan.Demand) (total int64) {
	for _, d := range demand {
		total += d.Weight
	}
	return total
}

// WholeTable returns the slots that all routes take, and the hit ratio that they
// give. No plan has a higher one.
func (s *Study) WholeTable() Point {
	entries := make([]plan.Entry, len(s.Routes))
	slots := 0
	for i, route := range s.Routes {
		if entries[i].Prefix = route.Prefix; route.Action.Cacheable() {
			entries[i].Action = route.Action
		}
		slots += s.Chip.SlotsFor(route.Prefix)
	}
	return Point{slots, s.score(entries)}
}

func (s *Study) score(entries []plan.Entry) float64 {
	return float64(plan.Score(entries, s.Traffic.Score)) / float64(Total(s.Traffic.Score))
}

// Fillable returns the slots that an entry for each destination of the planned
// half takes. The sample says nothing of what any more would hold.
func (s *Study) Fillable() (slots int) {
	for _, d := range s.Traffic.Plan {
		slots += s.Chip.SlotsFor(netip.PrefixFrom(d.Addr, d.Addr.BitLen()))
	}
	return slots
}

// Capacities returns up to ten steps of 1, 2, 5, 10 and so on, which end about
// where the curves level off.
func (s *Study) Capacities() (steps []int) {
	top := max(min(len(s.Routes), 4*len(s.Traffic.Plan))*max(s.Chip.IPv6Slots, 1), 10)
	for decade := 1; decade <= top; decade *= 10 {
		for _, step := range []int{decade, 2 * decade, 5 * decade} {
			if step <= top {
				steps = append(steps, step)
			}
		}
	}
	return steps[max(len(steps)-10, 0):]
}

// Sweep returns each planner's curve over capacities, which must be sorted. It
// calls progress, one call at a time, once for every point and once for every
// search for the target.
func (s *Study) Sweep(ctx context.Context, planners []Planner, capacities []int, progress func()) ([]Curve, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var mu sync.Mutex
	step := func() {
		mu.Lock()
		defer mu.Unlock()
		progress()
	}
	curves := make([]Curve, len(planners))
	turns := make(chan struct{}, min(runtime.GOMAXPROCS(0), 4)) // each planner holds its own copy of the table
	var group sync.WaitGroup
	var large sync.Mutex
	for i, planner := range slices.Backward(planners) { // the slowest tend to be last
		turns <- struct{}{}
		group.Go(func() {
			defer func() { <-turns }()
			if planner.Large {
				large.Lock()
				defer large.Unlock()
			}
			var err error
			if curves[i], err = s.curve(ctx, planner, capacities, step); errors.Is(err, plan.ErrUnsupported) {
				curves[i] = Curve{Planner: planner.Name, Unsupported: errors.Unwrap(err)}
			} else if err != nil {
				cancel(err)
			}
		})
	}
	group.Wait()
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	return curves, nil
}

func (s *Study) curve(ctx context.Context, planner Planner, capacities []int, step func()) (Curve, error) {
	curve := Curve{Planner: planner.Name}
	short := 0 // the largest capacity below Needed that misses the target
	try := func(capacity int) (Point, error) {
		point, err := s.measure(ctx, planner, capacity)
		if err != nil {
			return point, fmt.Errorf("%s at capacity %d: %w", planner.Name, capacity, err)
		}
		curve.Best = max(curve.Best, point.HitRatio)
		switch {
		case curve.Needed != nil && capacity > curve.Needed.Capacity:
		case point.HitRatio >= s.Target:
			curve.Needed = &point
		default:
			short = capacity
		}
		return point, nil
	}
	for _, capacity := range capacities {
		point, err := try(capacity)
		if err != nil {
			return curve, err
		}
		curve.Points = append(curve.Points, point)
		step()
	}
	// No planner can use more than an entry for every route and destination.
	for _, entries := range []int{len(s.Routes), len(s.Routes) + len(s.Traffic.Plan)} {
		if capacity := entries * max(s.Chip.IPv6Slots, 1); curve.Needed == nil && short < capacity {
			if _, err := try(capacity); err != nil {
				return curve, err
			}
		}
	}
	for curve.Needed != nil && curve.Needed.Capacity-short > max(curve.Needed.Capacity/100, 1) {
		if _, err := try(short + (curve.Needed.Capacity-short)/2); err != nil {
			return curve, err
		}
	}
	step()
	return curve, nil
}

func (s *Study) measure(ctx context.Context, planner Planner, capacity int) (Point, error) {
	if err := ctx.Err(); err != nil {
		return Point{}, err
	}
	problem := plan.Problem{Routes: s.Routes, Demand: s.Traffic.Plan, Capacity: s.Chip}
	problem.Capacity.Slots = capacity
	result, err := planner.Plan(ctx, problem)
	if planner.Large {
		collectIfLarge()
	}
	if err == nil {
		err = plan.Verify(problem, result.Entries)
	}
	return Point{capacity, s.score(result.Entries)}, err
}

// collectIfLarge frees a solver's tables before the next are made. The collector
// would wait until both are there.
func collectIfLarge() {
	const large = 700 << 20
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(heap)
	if heap[0].Value.Uint64() > large {
		runtime.GC()
	}
}
