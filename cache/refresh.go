package cache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hotfib/hotfib/cache/internal/engine"
)

// Refresh plans for the demand so far and writes what differs to the backend,
// the most valuable first. Lookups and route changes go on meanwhile. It also
// rebuilds a backend that has failed. With no new demand, route, pin or exclusion
// since the last refresh, it does not plan. Refreshes take turns.
//
// If the planner fails or returns an unsafe plan, the installed entries stay. If
// ctx ends, so do the writes. If the backend fails, it is bypassed. Either way
// the promise holds, and the error is returned. [Stats] counts it too, unless it
// is only the end of ctx.
func (c *Cache) Refresh(ctx context.Context) error {
	_, err := c.refresh(ctx, c.config.Decay)
	return err
}

// refresher is what one refresh leaves for the next.
type refresher struct {
	turn     chan struct{} // holds a token during a refresh, and guards the fields below
	planning chan struct{} // holds a token while the planner runs, which can be longer
	complete bool          // the last plan was written whole
	last     outcome
	probe    probe
}

// outcome describes a plan.
type outcome struct {
	routes, destinations int
	weight, hitRatio     float64 // of its demand
	gap                  float64
	bounded              bool
	pinErr               error
}

// refresh also returns how long it has spent planning.
func (c *Cache) refresh(ctx context.Context, decay float64) (time.Duration, error) {
	ctx, cancel := c.whileOpen(ctx)
	defer cancel()
	r := &c.refresher
	if err := acquire(ctx, r.turn); err != nil {
		return 0, err
	}
	defer func() { <-r.turn }()

	start := time.Now()
	sampleErr := c.readSamples(ctx)
	job := refreshJob{Cache: c, decay: decay}
	err := job.run(ctx)
	abandoned := errors.Is(err, ErrClosed) || ctx.Err() != nil && errors.Is(err, context.Cause(ctx))
	if err == nil {
		took, last := time.Since(start), r.last
		c.status.update(func(s *Stats) {
			s.Refreshes++
			s.RefreshTime, s.Destinations, s.Gap, s.Bounded = took, last.destinations, last.gap, last.bounded
		})
		c.config.Logger.Debug("cache refreshed", "destinations", last.destinations, "took", took)
		err = last.pinErr
	} else if !abandoned {
		c.urgent.Store(true)
	}
	if err = errors.Join(err, sampleErr); err != nil {
		err = fmt.Errorf("cache: refresh: %w", err)
		if !abandoned {
			c.report(err)
		}
	}
	return job.planTime, err
}

// maxAttempts bounds the plans of one refresh, each for the room that the one
// before has found.
const maxAttempts = 4

func (j *refreshJob) run(ctx context.Context) error {
	r := &j.refresher
	j.pacer.pause(j.status.routeChanges.Load())
	defer func() { j.pacer.resume(r.last) }()
	j.mu.Lock()
	probing := j.decay > 0 && r.probe.begin(j.engine)
	idle := r.complete && !probing && !j.news && !j.demand.added.Load() && j.health.fault == nil
	j.mu.Unlock()
	j.counters.sampleEagerly()
	if idle {
		j.demand.skip(j.decay)
		return j.finish(ctx)
	}

	r.complete = false
	j.taken, j.unit = j.demand.take(j.decay)
	budget := j.config.MaxWrites
	for range maxAttempts {
		lessons := j.lessons()
		writes, err := j.attempt(ctx, budget)
		if err != nil {
			return err
		}
		spent := budget > 0 && writes >= budget
		r.complete = !spent
		if j.lessons() == lessons {
			break
		}
		r.probe.refused()
		if spent {
			break
		}
		budget = max(budget-writes, 0)
	}
	return j.finish(ctx)
}

func (c *Cache) lessons() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.engine.Lessons()
}

// attempt makes a plan, and up to budget of its writes if that is not zero.
func (j *refreshJob) attempt(ctx context.Context, budget int) (writes int, err error) {
	j.refresher.complete = false
	defer j.locked(func() {
		j.engine.Discard()
		j.engine.EndPlan()
	})
	start := time.Now()
	draft, outcome, err := j.draft(ctx)
	j.planTime += time.Since(start)
	if err == nil {
		err = j.adopt(ctx, draft)
	}
	if err != nil {
		return 0, err
	}
	j.refresher.last = outcome
	return j.drive(ctx, engine.Plan, budget)
}

// adopt hands a draft to the engine, after clearing a backend that has failed.
func (c *Cache) adopt(ctx context.Context, draft *engine.Draft) error {
	return c.writer.do(ctx, grace, func() error {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		var broken bool
		c.locked(func() { broken = c.engine.Broken() })
		if broken {
			if err := c.wipe(); err != nil {
				return errors.Join(err, c.fail(err))
			}
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if ctx.Err() != nil { // so the draft may have been discarded
			return context.Cause(ctx)
		}
		c.engine.Adopt(draft)
		return nil
	})
}

// finish renews the lease, and puts a rebuilt backend back to use.
func (c *Cache) finish(ctx context.Context) error {
	return c.writer.do(ctx, grace, func() error {
		var err error
		c.locked(func() {
			if c.health.closed {
				err = ErrClosed
			} else if c.engine.Broken() {
				err = c.health.fault
			}
		})
		if err != nil {
			return err
		}
		if err = c.renewLease(); err == nil {
			c.locked(func() { c.health.fault = nil })
			err = c.syncBypass()
		}
		if err != nil {
			return errors.Join(err, c.fail(err))
		}
		return nil
	})
}

// probe decides when a refresh tries for more room than the backend was found
// to have: first for a little, and if that is there, for all.
type probe struct {
	pause, left int // in refreshes
	underWay    bool
}

const maxProbePause = 8

func (p *probe) begin(e *engine.Engine) bool {
	if !e.Cramped() {
		*p = probe{}
		return false
	}
	if p.left > 0 {
		p.left--
		return false
	}
	e.Probe(p.underWay)
	p.underWay = true
	return true
}

func (p *probe) refused() {
	if p.underWay || p.pause == 0 {
		p.pause = min(max(2*p.pause, 1), maxProbePause)
	}
	p.left, p.underWay = p.pause, false
}

// whileOpen returns a context that also ends when the cache is closed.
func (c *Cache) whileOpen(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	if c.alive.Err() != nil {
		cancel(ErrClosed)
	}
	stop := context.AfterFunc(c.alive, func() { cancel(ErrClosed) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// acquire takes the token of a lock that can be given up on.
func acquire(ctx context.Context, lock chan<- struct{}) error {
	if ctx.Err() == nil {
		select {
		case lock <- struct{}{}:
			return nil
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}
