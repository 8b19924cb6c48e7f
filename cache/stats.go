package cache

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// Stats describes a cache. Totals count from when it was made. It is a plain
// value, whose fields may be from slightly different instants.
type Stats struct {
	// Counts covers [Cache.Lookup] and, for a [Counter], the backend's packets.
	Counts

	// Slots is the backend's size, and UsedSlots what the entries take of it.
	Slots, UsedSlots int
	// HitEntries have an action, and PuntEntries send packets to the slow path.
	HitEntries, PuntEntries int
	// Writes counts the entries put and deleted, by refreshes, repairs and admission.
	Writes uint64
	// Refusals counts the entries that the backend had no room for: see [ErrNoRoom].
	Refusals uint64
	// Admissions counts the entries chosen between refreshes: see [Cache.Admit].
	Admissions uint64
	// RouteChanges counts the changes to the table.
	RouteChanges uint64

	// Refreshes counts those that installed a plan, or had nothing new to plan
	// for. The next four fields describe the last of them.
	Refreshes uint64
	// RefreshTime is how long it took.
	RefreshTime time.Duration
	// Destinations is how many it had demand for.
	Destinations int
	// Gap, if Bounded is set, is the share of that demand between the plan and
	// the planner's upper bound. Zero means that the plan was proven best.
	Gap     float64
	Bounded bool

	// Errors counts failed refreshes and backend calls, and LastError is the
	// latest.
	Errors    uint64
	LastError error
	// Bypass says why all packets take the slow path, or is nil.
	Bypass error
	// Stalled is how long the backend has been in one call, once that is over a
	// second. From about two seconds it counts as hung, which is an error too.
	Stalled time.Duration
}

// HitRatio returns the share of the packets that were hits, or 0 for none.
func (c Counts) HitRatio() float64 {
	return float64(c.Hits) / float64(max(c.Hits+c.Punts+c.Misses, 1))
}

// status holds the statistics that have no other home. It has its own lock, so
// that they can be read while a backend is stuck.
type status struct {
	routeChanges atomic.Uint64

	mu    sync.Mutex
	stats Stats // with the backend's latest Counts
}

func (s *status) update(change func(*Stats)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.stats)
}

// Stats returns the statistics. It waits for no refresh or route change. If a
// [Counter] does not answer in a moment, its last counts stand.
func (c *Cache) Stats() (stats Stats) {
	c.readCounts()
	stalled := max(c.checkHang(c.writer), c.checkHang(c.sampler), c.checkHang(c.counter))
	c.status.update(func(s *Stats) { stats = *s })
	stats.add(c.counters.totals())
	stats.Slots, stats.RouteChanges = c.capacity.Slots, c.status.routeChanges.Load()
	stats.Bypass = cmp.Or(stats.Bypass, c.abstains())
	if stalled > time.Second {
		stats.Stalled = stalled
	}
	return stats
}

const (
	countsWait = 200 * time.Millisecond
	// busyCountsWait is for when a write is under way, which may hold the driver's lock.
	busyCountsWait = 50 * time.Millisecond
)

func (c *Cache) readCounts() {
	counter, ok := c.backend.(Counter)
	if !ok || c.alive.Err() != nil {
		return
	}
	wait := countsWait
	if c.writer.busy() {
		wait = busyCountsWait
	}
	ctx, cancel := context.WithTimeout(context.Background(), wait-c.counter.busyFor())
	defer cancel()
	_ = c.counter.do(ctx, 0, func() error {
		var counts Counts
		err := c.counter.call("read the counts", 0, func() (err error) {
			counts, err = counter.Counts()
			return err
		})
		if err != nil {
			c.report(fmt.Errorf("cache: %w", err))
		} else {
			c.status.update(func(s *Stats) { s.Counts = counts })
		}
		return nil
	})
}

// checkHang reports a hung call once, and returns how long the call has taken.
func (c *Cache) checkHang(l *line) time.Duration {
	if err := l.newlyHung(); err != nil {
		c.report(fmt.Errorf("cache: %w", err))
	}
	return l.busyFor()
}

func (c *Cache) abstains() error {
	if abstainer, ok := c.backend.(Abstainer); ok && c.alive.Err() == nil {
		return safely(abstainer.Abstains)
	}
	return nil
}

// publishSize shows the size of the held entries to Stats. The caller holds c.mu.
func (c *Cache) publishSize() {
	c.status.update(func(s *Stats) { s.HitEntries, s.PuntEntries, s.UsedSlots = c.engine.Size() })
}

func (c *Cache) report(err error) {
	c.config.Logger.Error("cache error", "error", err)
	c.count(err)
}

// count is report for a caller that may hold c.mu, and so must not call the logger.
func (c *Cache) count(err error) {
	c.status.update(func(s *Stats) {
		s.Errors++
		s.LastError = err
	})
}
