package cache

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/cache/internal/engine"
	"github.com/hotfib/hotfib/internal/cidr"
)

// ErrPinTooLarge reports a pinned prefix whose routes do not fit in the backend
// beside those of the other pins.
var ErrPinTooLarge = errors.New("cache: pinned routes do not fit")

// Pin makes every address of prefix a hit, whatever the demand, as far as its
// route can be one and it is not excluded. That takes one entry for the prefix
// and one for each route within it that differs from the route around it. Where
// the backend takes no such entries, it takes one for each part with one answer.
//
// It replaces an exclusion of the same prefix, and takes effect with the next
// refresh, which [Cache.Run] starts at once. A route change within the prefix
// may make some of it miss until the refresh after that change. If the routes
// outgrow the backend, refreshes go on without this pin and return
// [ErrPinTooLarge].
func (c *Cache) Pin(prefix netip.Prefix) error {
	return c.changePolicy(prefix, func(prefix netip.Prefix) error {
		c.mu.Lock()
		routes, pinned, slots := c.engine.Routes, c.pinned, c.pinSlots
		c.mu.Unlock()
		if routes.Excluded.Has(prefix) {
			routes.Excluded = slices.Clone(routes.Excluded).Without(prefix)
		}
		// Measuring every pin for each new one would be quadratic, so the others
		// are measured again only when room may be short.
		alone := fitPins(engine.Set{prefix}, routes, c.capacity)
		slots += alone.slots()
		if alone.err != nil || slots > c.capacity.PoolFor(prefix) || c.capacity.Actions > 0 {
			all := fitPins(slices.Clone(pinned).With(prefix), routes, c.capacity)
			if all.err != nil {
				return all.err
			}
			slots = all.slots()
		}
		c.locked(func() { c.engine.Routes, c.pinned, c.pinSlots = routes, c.pinned.With(prefix), slots })
		return nil
	})
}

// Exclude keeps every address of prefix on the slow path, from when it returns.
// It replaces a pin of the same prefix, and overrides any other. If it returns a
// backend's error, the exclusion stands, but that backend may still be answering.
func (c *Cache) Exclude(prefix netip.Prefix) error {
	err := c.changePolicy(prefix, func(prefix netip.Prefix) error {
		c.locked(func() {
			c.pinned, c.engine.Routes.Excluded = c.pinned.Without(prefix), c.engine.Routes.Excluded.With(prefix)
			c.engine.Exclude(prefix)
		})
		return nil
	})
	if err == nil {
		err = c.secure()
	}
	if err == nil {
		c.repair(engine.Repair)
	}
	return err
}

// Release undoes [Cache.Pin] or [Cache.Exclude] for exactly this prefix, from
// the next refresh on. It is no error if there was neither.
func (c *Cache) Release(prefix netip.Prefix) error {
	return c.changePolicy(prefix, func(prefix netip.Prefix) error {
		c.locked(func() {
			c.pinned, c.engine.Routes.Excluded = c.pinned.Without(prefix), c.engine.Routes.Excluded.Without(prefix)
		})
		return nil
	})
}

func (c *Cache) changePolicy(prefix netip.Prefix, change func(netip.Prefix) error) error {
	prefix, err := cidr.Prefix(prefix)
	if err != nil {
		return fmt.Errorf("cache: %w", err)
	}
	c.pinning.Lock()
	defer c.pinning.Unlock()
	if c.alive.Err() != nil {
		return ErrClosed
	}
	if err := change(prefix); err != nil {
		return err
	}
	c.locked(func() { c.news = true })
	c.urgent.Store(true)
	return nil
}
