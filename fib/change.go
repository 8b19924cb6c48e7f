package fib

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/hotfib/hotfib/internal/cidr"
)

// ErrInvalidRoute reports a route with an invalid prefix or without an action.
var ErrInvalidRoute = errors.New("fib: invalid route")

// Change adds or replaces the route for Prefix or, with the zero Action,
// withdraws it. It is a plain value, and the zero Change is not valid.
type Change struct {
	Prefix netip.Prefix
	Action Action
}

// Insert adds a route, or replaces the one with the same prefix. Once it has
// returned nil, no cache on the table gives the old answer.
func (t *Table) Insert(prefix netip.Prefix, action Action) error {
	if action.IsZero() {
		return fmt.Errorf("%w: %v has no action", ErrInvalidRoute, prefix)
	}
	return t.Apply(Change{prefix, action})
}

// Delete withdraws a route. It is no error if there is none.
func (t *Table) Delete(prefix netip.Prefix) error { return t.Apply(Change{Prefix: prefix}) }

// Apply makes the changes in order, with no other change between them. Each
// takes effect at its own instant, so a lookup can see a part of the batch. A
// cache repairs its entries once for the whole batch, which takes far fewer
// writes than a repair for each change.
//
// If a prefix is invalid, nothing changes. If a [Watcher] refuses a change,
// those before it stand, and it and the rest are not made.
func (t *Table) Apply(changes ...Change) error {
	for i, c := range changes {
		if !c.Prefix.IsValid() {
			return fmt.Errorf("%w: change %d of %d: %w", ErrInvalidRoute, i+1, len(changes), cidr.ErrInvalid)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if i, err := t.apply(changes); err != nil {
		return fmt.Errorf("fib: change %d of %d, to %v: %w", i+1, len(changes), changes[i].Prefix, err)
	}
	return nil
}

// apply makes valid changes. With an error it returns the index of the first
// that was not made.
func (t *Table) apply(changes []Change) (int, error) {
	watchers := t.watchers.current()
	if len(watchers) == 0 {
		return 0, t.store(changes)
	}
	first, old := t.firstToDiffer(changes)
	if first == len(changes) {
		return 0, nil
	}
	batch := t.watchers.lend(changes[first:])
	var told, changed int
	// Also after a panic, so that no watcher is left waiting for the batch to end.
	defer func() {
		for _, w := range watchers[:told] {
			if w.AfterBatch != nil {
				w.AfterBatch(changed)
			}
		}
	}()
	oneByOne := false
	for _, w := range watchers {
		if w.BeforeBatch != nil {
			if err := w.BeforeBatch(batch); err != nil {
				return first, err
			}
		}
		told++
		oneByOne = oneByOne || w.Before != nil || w.After != nil
	}

	if !oneByOne && len(batch) >= bulk {
		for _, c := range batch {
			if old, _ := t.routes.Get(c.Prefix); old != c.Action {
				changed++
			}
		}
		return first, t.store(batch)
	}
	for i, c := range batch {
		if i > 0 {
			old, _ = t.routes.Get(c.Prefix)
		}
		if old == c.Action {
			continue
		}
		if err := t.change(watchers, Event{Prefix: c.Prefix, Old: old, New: c.Action}); err != nil {
			return first + i, err
		}
		changed++
	}
	return 0, nil
}

// bulk is the size of batch from which a load can be faster than a loop.
const bulk = 1024

// firstToDiffer counts the leading changes that change nothing, and returns the
// action that the next one replaces.
func (t *Table) firstToDiffer(changes []Change) (first int, old Action) {
	for i, c := range changes {
		if old, _ = t.routes.Get(c.Prefix); old != c.Action {
			return i, old
		}
	}
	return len(changes), old
}

// change makes one change, between the watchers' Before and After.
func (t *Table) change(watchers []*watch, event Event) error {
	var err error
	for i, w := range watchers {
		if w.Before == nil {
			continue
		}
		if err = w.Before(event); err != nil {
			watchers = watchers[:i]
			break
		}
	}
	if err == nil {
		err = t.store([]Change{{event.Prefix, event.New}})
	}
	event.Refused = err != nil
	for _, w := range watchers {
		if w.After != nil {
			w.After(event)
		}
	}
	return err
}
