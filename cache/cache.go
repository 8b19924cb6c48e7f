package cache

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hotfib/hotfib/cache/internal/engine"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

// ErrClosed reports the use of a cache after [Cache.Close].
var ErrClosed = errors.New("cache: closed")

// Cache keeps a [Backend] filled with the most used part of a table.
//
// Make one with [New]; the zero Cache is not usable. All methods are safe for
// concurrent use, also from a [fib.Watcher], and lookups never wait for the others.
type Cache struct {
	// What lookups read. Of these, only off changes after New, and rarely.
	table    *fib.Table
	matcher  Matcher // nil if the backend is none
	off      atomic.Bool
	counters *counters
	demand   *demand
	recent   *recent

	config   Config
	backend  Backend
	filter   Filter // nil if the backend is none
	capacity plan.Capacity
	unwatch  func()

	// alive ends when Close begins. Route changes are repaired until attached
	// ends, which is when it has emptied the backend or given up.
	alive, attached context.Context
	stop, detach    context.CancelCauseFunc

	// Calls to the backend go through these. Only the writer's turn changes the
	// held entries or the bypass.
	writer, sampler, counter *line

	refresher refresher
	admitter  admitter
	pacer     pacer
	urgent    atomic.Bool // Run should not wait for the interval
	status    status
	pinning   sync.Mutex // held while the pins or the exclusions change

	// mu guards the fields below. It is never held while the backend writes, or
	// from one call of the table to the next.
	mu       sync.Mutex
	engine   *engine.Engine
	health   health
	pinned   engine.Set
	pinSlots int  // at least what the pins took when they were last measured
	news     bool // a route, a pin or an exclusion has changed since planning last began
}

// New returns a cache of table in backend, which it clears. The cache follows
// route changes from now until [Cache.Close], but stays empty until
// [Cache.Run] or [Cache.Refresh] fills it.
func New(table *fib.Table, backend Backend, config Config) (*Cache, error) {
	if table == nil || backend == nil {
		return nil, errors.New("cache: need a table and a backend")
	}
	capacity := backend.Capacity()
	config, err := config.resolved(capacity)
	if err != nil {
		return nil, fmt.Errorf("cache: %w", err)
	}
	c := &Cache{
		table:    table,
		counters: newCounters(config.SampleRate),
		demand:   newDemand(config.MaxDestinations),
		recent:   newRecent(capacity.Slots),
		config:   config,
		backend:  backend,
		capacity: capacity,
		writer:   newLine(), sampler: newLine(), counter: newLine(),
		refresher: refresher{turn: make(chan struct{}, 1), planning: make(chan struct{}, 1)},
		admitter:  admitter{turn: make(chan struct{}, 1)},
	}
	c.matcher, _ = backend.(Matcher)
	c.filter, _ = backend.(Filter)
	routes := engine.Routes{Table: table}
	if c.filter != nil {
		routes.Supports = c.supports
	}
	c.engine = engine.New(routes, capacity)
	c.attached, c.detach = context.WithCancelCause(context.Background())
	c.alive, c.stop = context.WithCancelCause(c.attached)
	if err = c.wipe(); err == nil {
		err = c.syncBypass()
	}
	if err == nil {
		c.unwatch, err = table.Watch(fib.Watcher{BeforeBatch: c.beforeChanges, AfterBatch: c.afterChanges, Suspend: c.suspend})
	}
	if err != nil {
		return nil, fmt.Errorf("cache: prepare the backend: %w", err)
	}
	return c, nil
}

// Close stops [Cache.Run], leaves the backend bypassed and empty, and stops
// following the table. It does not close the backend, so call it before you do.
// Lookups go on working, through the table.
//
// It gives up on a backend that has hung for a few seconds. After an error, the
// backend may still answer from entries that nothing keeps right; Close then
// tries again each time it is called.
func (c *Cache) Close() error {
	c.stop(ErrClosed)
	c.setHealth(func(h *health) { h.closed = true })
	defer c.unwatch()
	defer c.detach(ErrClosed)
	err := c.writer.doUnlessHung(context.Background(), func() error {
		defer c.detach(ErrClosed)
		var done bool
		c.locked(func() { done = c.attached.Err() != nil && c.silent() })
		if done {
			return nil
		}
		if err := c.wipe(); err != nil {
			c.locked(c.engine.Fail)
			return errors.Join(err, c.contain())
		}
		return nil
	})
	// The backend must not be in use when Close returns.
	for _, l := range []*line{c.sampler, c.counter} {
		err = errors.Join(err, l.doUnlessHung(context.Background(), func() error { return nil }))
	}
	if err != nil {
		return fmt.Errorf("cache: close: %w", err)
	}
	return nil
}

func (c *Cache) locked(work func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	work()
}

// supports reports whether the backend can carry out a cacheable action. A filter
// that panics has declined it.
func (c *Cache) supports(action fib.Action) (ok bool) {
	if c.filter == nil {
		return true
	}
	defer func() {
		if value := recover(); value != nil {
			c.count(fmt.Errorf("cache: ask the backend about %v: panic: %v", action, value))
		}
	}()
	return c.filter.Supports(action)
}
