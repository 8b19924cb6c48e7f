package cache

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/cache/internal/engine"
)

// health says whether the backend may be used.
type health struct {
	fault     error // the backend failed, and has not been refilled since
	suspended error // the table is in doubt
	closed    bool
	bypassed  bool // the backend has confirmed a bypass
}

// reason returns why the backend must not answer, or nil.
func (h health) reason() error {
	if h.closed {
		return ErrClosed
	}
	return cmp.Or(h.fault, h.suspended)
}

// setHealth changes c.health, and shows it to lookups and statistics.
func (c *Cache) setHealth(change func(*health)) {
	c.mu.Lock()
	change(&c.health)
	reason, closed := c.health.reason(), c.health.closed
	was := c.off.Swap(reason != nil)
	c.status.update(func(s *Stats) { s.Bypass = reason })
	c.mu.Unlock()
	if was && reason == nil {
		c.config.Logger.Info("cache in use again")
	} else if !was && reason != nil && !closed {
		c.config.Logger.Warn("cache bypassed", "reason", reason)
	}
}

// silent reports whether the backend is known to answer nothing. The caller holds c.mu.
func (c *Cache) silent() bool {
	_, _, slots := c.engine.Size()
	return c.health.bypassed || slots == 0
}

// The methods below call the backend, so they run in the writer's turn.

func (c *Cache) setBypass(on bool) error {
	var already bool
	c.locked(func() {
		already = on && c.health.bypassed
		c.health.bypassed = already
	})
	if already {
		return nil
	}
	err := c.writer.call(fmt.Sprintf("set bypass to %t", on), 0, func() error { return c.backend.SetBypass(on) })
	c.locked(func() { c.health.bypassed = on && err == nil })
	return err
}

// syncBypass makes the backend's bypass agree with c.health.
func (c *Cache) syncBypass() error {
	var h health
	c.locked(func() { h = c.health })
	if want := h.reason() != nil; want != h.bypassed {
		if err := c.setBypass(want); err != nil {
			return err
		}
	}
	c.setHealth(func(*health) {})
	return nil
}

// wipe bypasses and clears the backend.
func (c *Cache) wipe() error {
	if err := c.setBypass(true); err != nil {
		return err
	}
	var entries int
	c.status.update(func(s *Stats) { entries = s.HitEntries + s.PuntEntries })
	if err := c.writer.call("clear", entries, c.backend.Clear); err != nil {
		return err
	}
	c.locked(func() {
		c.engine.Reset()
		c.publishSize()
	})
	return nil
}

// fail takes the backend out of use after an error of its own, until a refresh
// has rebuilt it. It returns what contain does.
func (c *Cache) fail(err error) error {
	c.setHealth(func(h *health) {
		h.fault = fmt.Errorf("backend failed: %w", err)
		c.engine.Fail()
		c.publishSize()
	})
	c.urgent.Store(true)
	return c.contain()
}

// contain makes sure that a failed backend answers nothing: by a bypass, or
// else by deleting its entries. After an error it may still be answering, and
// then the table must not change.
func (c *Cache) contain() error {
	bypassErr := c.setBypass(true)
	if bypassErr == nil {
		return nil
	}
	// Shortest first, so that no address ever falls to a covering entry.
	var byLength [129][]netip.Prefix
	for _, e := range c.Entries() {
		byLength[e.Prefix.Bits()] = append(byLength[e.Prefix.Bits()], e.Prefix)
	}
	for _, prefixes := range byLength {
		if err := c.remove(prefixes); err != nil {
			return fmt.Errorf("cache: a failed backend can be neither bypassed nor emptied, so routes cannot change until it recovers or its cache is closed: %w", errors.Join(bypassErr, err))
		}
	}
	return nil
}

func (c *Cache) remove(prefixes []netip.Prefix) error {
	if len(prefixes) == 0 {
		return nil
	}
	written, refusal, err := c.write(engine.Batch{Deletes: slices.Clone(prefixes)})
	c.status.update(func(s *Stats) { s.Writes += uint64(written) })
	if err := cmp.Or(err, refusal); err != nil {
		return err
	}
	c.locked(func() {
		c.engine.Forget(prefixes)
		c.publishSize()
	})
	return nil
}

// check deals with the outcome of backend work that has no caller to fail. It
// returns an error only if the backend is left answering.
func (c *Cache) check(err error) error {
	if err == nil {
		return nil
	}
	c.report(fmt.Errorf("cache: %w", err))
	return c.fail(err)
}

func (c *Cache) renewLease() error {
	if leaser, ok := c.backend.(Leaser); ok && !c.table.Overdue() {
		return c.writer.call("renew the lease", 0, leaser.RenewLease)
	}
	return nil
}
