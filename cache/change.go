package cache

import (
	"fmt"

	"github.com/hotfib/hotfib/cache/internal/engine"
	"github.com/hotfib/hotfib/fib"
)

// beforeChanges returns once the backend gives no answer that the changes could
// make wrong. Most changes touch no entry, and wait for nothing.
func (c *Cache) beforeChanges(changes []fib.Change) error {
	c.mu.Lock()
	c.engine.Begin(changes)
	safe := c.safe()
	c.mu.Unlock()
	if safe {
		return nil
	}
	err := c.secure()
	if err != nil {
		c.afterChanges(0)
	}
	return err
}

func (c *Cache) afterChanges(changed int) {
	c.status.routeChanges.Add(uint64(changed))
	c.mu.Lock()
	c.engine.End()
	c.news = c.news || changed > 0
	pending := c.engine.Pending(engine.Repair)
	c.mu.Unlock()
	if pending {
		c.repair(engine.Repair)
	}
}

// safe reports whether the backend gives no answer that is in doubt. The caller
// holds c.mu.
func (c *Cache) safe() bool {
	if c.engine.Broken() {
		return c.silent()
	}
	return !c.engine.Pending(engine.Urgent)
}

// secure makes the backend safe. An error means that it may not be.
func (c *Cache) secure() error {
	c.repair(engine.Urgent)
	var safe bool
	c.locked(func() { safe = c.safe() })
	if safe {
		return nil
	}
	return c.whileAttached(func() error {
		var broken bool
		c.locked(func() { broken = c.engine.Broken() })
		if broken {
			return c.contain()
		}
		return nil
	})
}

// repair drives the lanes for a caller that a backend's fault must not fail.
func (c *Cache) repair(lane engine.Lane) {
	if _, err := c.drive(c.attached, lane, 0); err != nil && c.attached.Err() == nil {
		c.report(fmt.Errorf("cache: %w", err))
	}
}

// whileAttached runs a job of the writer's for the table, which a closed cache
// neither holds up nor refuses.
func (c *Cache) whileAttached(job func() error) error {
	err := c.writer.do(c.attached, 0, func() error {
		if c.attached.Err() != nil {
			return nil
		}
		return job()
	})
	if c.attached.Err() != nil {
		return nil
	}
	return err
}

// suspend follows [fib.Table.Suspend] and [fib.Table.Resume].
func (c *Cache) suspend(reason error) error {
	if reason != nil {
		c.setHealth(func(h *health) { h.suspended = reason })
	}
	return c.whileAttached(func() error {
		var broken bool
		c.locked(func() {
			c.health.suspended, broken = reason, c.engine.Broken()
			if _, _, slots := c.engine.Size(); reason == nil && slots == 0 {
				c.urgent.Store(true) // most likely the table has just been loaded
			}
		})
		if broken {
			return c.contain()
		}
		return c.check(c.syncBypass())
	})
}
