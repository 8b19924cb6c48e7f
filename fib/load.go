package fib

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/internal/cidr"
)

// Load adds or replaces many routes, in any order: it is one [Table.Apply] of
// them all, and far faster than a loop over [Table.Insert]. The last route for a
// prefix stands, and routes that it does not name stay. If one is invalid,
// nothing changes.
func (t *Table) Load(routes []Route) error {
	changes := make([]Change, len(routes))
	for i, r := range routes {
		if r.Action.IsZero() {
			return fmt.Errorf("%w: route %d of %d: %v has no action", ErrInvalidRoute, i+1, len(routes), r.Prefix)
		}
		changes[i] = Change(r)
	}
	return t.Apply(changes...)
}

// Remove is like [Table.Delete], and also says whether there was such a route,
// and with what action.
func (t *Table) Remove(prefix netip.Prefix) (old Action, found bool, err error) {
	if !prefix.IsValid() {
		return Action{}, false, fmt.Errorf("%w: %w", ErrInvalidRoute, cidr.ErrInvalid)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	old, found = t.routes.Get(prefix)
	if _, err := t.apply([]Change{{Prefix: prefix}}); err != nil {
		return Action{}, false, fmt.Errorf("fib: withdrawal of %v: %w", prefix, err)
	}
	return old, found, nil
}

// store makes valid changes in order, and tells no watcher. Each stretch of
// routes between withdrawals goes in as one bulk load.
func (t *Table) store(changes []Change) error {
	for len(changes) > 0 {
		n := slices.IndexFunc(changes, func(c Change) bool { return c.Action.IsZero() })
		var err error
		switch {
		case n == 0:
			n, err = 1, t.routes.Delete(changes[0].Prefix)
		case n == 1 || len(changes) == 1:
			n, err = 1, t.routes.Insert(changes[0].Prefix, changes[0].Action)
		case n < 0:
			n = len(changes)
			fallthrough
		default:
			err = t.routes.Load(routesOf(changes[:n]))
		}
		if err != nil {
			return err
		}
		changes = changes[n:]
	}
	return nil
}

func routesOf(changes []Change) func(yield func(netip.Prefix, Action) bool) {
	return func(yield func(netip.Prefix, Action) bool) {
		for _, c := range changes {
			if !yield(c.Prefix, c.Action) {
				return
			}
		}
	}
}
