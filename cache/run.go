package cache

import (
	"context"
	"fmt"
	"iter"
	"sync"
	"time"
)

// tick is how often Run reads samples, admits, renews the lease and looks for
// urgent work.
const tick = 100 * time.Millisecond

// Run refreshes the cache at once and then at every interval, admits new traffic
// in between as [Cache.Admit] does, and looks after a backend that is a [Sampler]
// or a [Leaser]. It returns nil when ctx ends or [Cache.Close] stops it, and
// [ErrClosed] if the cache was closed before.
//
// It refreshes early when the table has loaded, when the first demand has come,
// and when route changes or new traffic have put the hit ratio well below the
// plan's. Beyond a reserve of five seconds, that planning takes at most a tenth
// of the time of one core.
//
// Errors do not stop it: they go to the logger and to [Stats], and it tries
// again within a moment, then less and less often.
func (c *Cache) Run(ctx context.Context) error {
	if c.alive.Err() != nil {
		return ErrClosed
	}
	ctx, cancel := c.whileOpen(ctx)
	defer cancel()
	// A refresh can take seconds, and none of these can wait for another.
	var tending sync.WaitGroup
	tending.Go(func() { c.followDemand(ctx) })
	tending.Go(func() {
		for range ticks(ctx) {
			c.checkHang(c.writer)
		}
	})
	if _, ok := c.backend.(Leaser); ok {
		tending.Go(func() { c.keepLease(ctx) })
	}
	c.refreshForever(ctx)
	tending.Wait()
	return nil
}

// ticks yields the time of each tick until ctx ends.
func ticks(ctx context.Context) iter.Seq[time.Time] {
	return func(yield func(time.Time) bool) {
		ticker := time.NewTicker(tick)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			}
			if !yield(time.Now()) {
				return
			}
		}
	}
}

// occasion is the reason for a refresh.
type occasion int

const (
	stopped   occasion = iota
	scheduled          // the interval has passed
	urgent             // the start, an error, or the operator
	early              // the pacer
)

func (c *Cache) refreshForever(ctx context.Context) {
	interval := time.NewTicker(c.config.Interval)
	defer interval.Stop()
	pause := tick
	for occasion := urgent; occasion != stopped; occasion = c.awaitOccasion(ctx, interval, pause) {
		// Only the interval ages demand.
		decay := 0.0
		if occasion == scheduled {
			decay = c.config.Decay
		}
		c.urgent.Store(false)
		planning, err := c.refresh(ctx, decay)
		if occasion == early {
			c.pacer.charge(planning)
		}
		if err != nil && c.urgent.Load() {
			pause = min(2*pause, max(c.config.Interval, tick))
		} else {
			pause = tick
		}
	}
}

// awaitOccasion waits at least for pause, unless the interval ends first.
func (c *Cache) awaitOccasion(ctx context.Context, interval *time.Ticker, pause time.Duration) occasion {
	for ; ; pause = tick {
		select {
		case <-ctx.Done():
			return stopped
		case <-interval.C:
			return scheduled
		case <-time.After(pause):
		}
		if c.urgent.Load() {
			return urgent
		}
		if c.pacer.due() {
			return early
		}
	}
}

func (c *Cache) followDemand(ctx context.Context) {
	failing := false
	for now := range ticks(ctx) {
		// A lasting failure is reported here once, and by every refresh.
		err := c.readSamples(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			c.report(fmt.Errorf("cache: %w", err))
		}
		failing = err != nil

		seen, samples, _ := c.admit(ctx, now) // it reports its own errors
		if c.config.MaxWrites > 0 && c.config.AdmitRate <= 0 {
			continue
		}
		c.mu.Lock()
		lost, suspended := c.engine.Lost(), c.health.suspended != nil
		c.mu.Unlock()
		if suspended {
			continue // the table may be half loaded
		}
		if weight := c.pacer.observe(seen, samples, c.status.routeChanges.Load(), lost); weight > 0 {
			c.demand.shrink(weight)
		}
	}
}

// keepLease waits for the writer's turn, so a cache whose backend hangs loses its lease.
func (c *Cache) keepLease(ctx context.Context) {
	for range ticks(ctx) {
		_ = c.writer.do(ctx, grace, func() error {
			var usable bool
			c.locked(func() { usable = !c.health.closed && !c.engine.Broken() })
			if !usable {
				return nil
			}
			return c.check(c.renewLease()) // a backend that is left answering loses its lease too
		})
	}
}

func (c *Cache) readSamples(ctx context.Context) error {
	sampler, ok := c.backend.(Sampler)
	if !ok {
		return nil
	}
	return c.sampler.doUnlessHung(ctx, func() error {
		if c.alive.Err() != nil {
			return nil
		}
		return c.sampler.call("read samples", 0, func() error { return sampler.ReadSamples(c.Record) })
	})
}
