package cache

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/hotfib/hotfib/cache/internal/engine"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

const (
	// plannerGrace is how long a planner may take to return its best plan so far
	// once its time is up.
	plannerGrace = time.Second
	// A draft catches up with route changes beside them, in a few rounds, until
	// so few are left that they can wait for it.
	catchUpRounds, fewChanges = 4, 256
	// copyStep is how many installed entries a draft copies under the lock at once.
	copyStep = 4096
	// minKept is the least share of its planned demand that an entry is still
	// credited with, however fast demand decays.
	minKept = 0.25
)

// refreshJob is one refresh under way.
type refreshJob struct {
	*Cache
	decay    float64
	taken    []plan.Demand
	unit     float64 // the packets that a weight of 1 stands for
	planTime time.Duration
}

// draft plans, verifies and weighs the next entries, beside route changes.
func (j *refreshJob) draft(ctx context.Context) (*engine.Draft, outcome, error) {
	j.mu.Lock()
	draft, pinned := j.engine.Draft(), slices.Clone(j.pinned)
	room, slots := j.engine.Room()
	hits, punts, _ := j.engine.Size()
	j.news = false
	j.mu.Unlock()
	// Route changes get in between the parts, and never wait for an allocation.
	draft.Installed = make([]plan.Entry, 0, hits+punts+hits/16)
	for more := true; more; {
		j.locked(func() { more = draft.Copy(j.engine, copyStep) })
	}

	pins := fitPins(pinned, draft.Routes(), j.capacity)
	problem := plan.Problem{
		Routes:    routesOf(draft.Routes()),
		Demand:    j.taken,
		Capacity:  room,
		Installed: draft.Installed,
		Inertia:   j.config.Inertia,
	}
	routes := problem.Routes
	if !ownPlanner(j.config.Planner) {
		// It may write to its problem, or keep it, and may know nothing of pools.
		problem.Routes, problem.Demand, problem.Installed = slices.Clone(routes), slices.Clone(j.taken), slices.Clone(draft.Installed)
		problem.Capacity = j.capacity
		problem.Capacity.Slots = slots
	}
	// Pins take their room and their demand out of the planner's problem.
	problem.Capacity = pins.leave(problem.Capacity)
	if len(pins.prefixes) > 0 {
		problem.Demand = slices.DeleteFunc(slices.Clone(problem.Demand), func(d plan.Demand) bool {
			return pins.prefixes.Covers(netip.PrefixFrom(d.Addr, d.Addr.BitLen()))
		})
	}
	open := weightOf(problem.Demand)

	result, err := j.runPlanner(ctx, problem)
	entries := slices.Clone(result.Entries)
	if err == nil {
		err = plan.Verify(plan.Problem{Routes: routes, Capacity: j.capacity}, entries)
	}
	if err != nil {
		return nil, outcome{}, fmt.Errorf("planner: %w", err)
	}
	out := outcome{
		routes: len(routes), destinations: len(j.taken), weight: weightOf(j.taken) * j.unit,
		bounded: result.Bounded, pinErr: pins.err,
	}
	if out.bounded && open > 0 {
		out.gap = float64(max(result.Bound-result.Hit, 0)) / open
	}
	proposal := pins.merge(entries, j.capacity)
	proposal.Gradual = j.config.MaxWrites > 0
	draft.Weigh(j.taken, j.unit*max(1-j.decay, minKept))
	out.hitRatio = draft.Propose(proposal)

	for range catchUpRounds {
		var behind int
		j.locked(func() { behind = draft.Fetch(j.engine) })
		draft.CatchUp()
		if behind <= fewChanges {
			break
		}
	}
	j.locked(func() { j.pinSlots = max(j.pinSlots, pins.slots()) })
	return draft, out, nil
}

// ownPlanner reports whether a planner is known to only read its problem, and to
// plan for every limit.
func ownPlanner(planner plan.Planner) bool {
	switch planner.(type) {
	case plan.Compact, plan.Disjoint:
		return true
	}
	return false
}

// routesOf copies the routes. It gives an action to those that must be punts, so
// that a planner can put them in a [fib.Table] or a file.
func routesOf(view engine.Routes) []fib.Route {
	size, unsupported := view.Table.Len(), fib.Unsupported.Action()
	if view.Supports != nil {
		view.Supports = remembering(view.Supports)
	}
	routes := make([]fib.Route, 0, size+size/64+len(view.Excluded))
	for prefix, action := range view.All() {
		if action.IsZero() {
			action = unsupported
		}
		routes = append(routes, fib.Route{Prefix: prefix, Action: action})
	}
	return routes
}

// remembering spares a filter the question for every route, since most share a few actions.
func remembering(supports func(fib.Action) bool) func(fib.Action) bool {
	const most = 1 << 14
	answers := map[fib.Action]bool{}
	return func(action fib.Action) bool {
		answer, known := answers[action]
		if !known {
			answer = supports(action)
			if len(answers) < most {
				answers[action] = answer
			}
		}
		return answer
	}
}

func weightOf(demand []plan.Demand) (total float64) {
	for _, d := range demand {
		total += float64(d.Weight)
	}
	return total
}

// runPlanner shields the cache from a planner that panics or does not return.
// One that is still running keeps the next from starting, so they cannot pile up.
func (c *Cache) runPlanner(ctx context.Context, problem plan.Problem) (plan.Plan, error) {
	timeout := c.config.PlanTimeout
	planCtx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if err := acquire(planCtx, c.refresher.planning); err != nil {
		return plan.Plan{}, fmt.Errorf("could not start: %w", err)
	}
	var result plan.Plan
	done := make(chan error, 1)
	go func() {
		err := errExited
		defer func() {
			<-c.refresher.planning
			done <- err
		}()
		err = safely(func() (err error) {
			result, err = c.config.Planner.Plan(planCtx, problem)
			return err
		})
	}()

	var err error
	select {
	case err = <-done:
	case <-planCtx.Done():
		select {
		case err = <-done:
		case <-time.After(plannerGrace):
			err = fmt.Errorf("still running %v after it was told to stop: %w", plannerGrace, planCtx.Err())
		}
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if err != nil {
		return plan.Plan{}, err
	}
	return result, nil
}
