package fib

import (
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/hotfib/hotfib/internal/cidr"
)

// Event describes a change to one route. It is a plain value, and a watcher
// never gets the zero Event.
type Event struct {
	Prefix netip.Prefix
	// Old and New differ. The zero Action means that there was, or will be, no
	// route with this prefix.
	Old, New Action
	// Refused is set for [Watcher.After] if the change was not made after all.
	Refused bool
}

// Watcher holds the functions that a [Table] calls as it changes. Any may be
// nil. They run one at a time, inside the call that makes the change. They may
// read the table, but must not change, suspend or watch it, or stop watching.
// They may call a cache of the table.
type Watcher struct {
	// Before runs while lookups still give the old answer. This is where a
	// copy of the table stops giving it. An error refuses the change.
	Before func(Event) error
	// After follows every Before that returned nil.
	After func(Event)
	// Suspend runs with the reason when the table is suspended, and with nil
	// when it resumes.
	Suspend func(reason error) error

	// BeforeBatch runs once for a call that changes routes, ahead of every
	// Before, while lookups still give all the old answers. The changes have
	// canonical prefixes; some may repeat a prefix or change nothing. They are
	// lent until AfterBatch returns, and only to be read. An error refuses them all.
	BeforeBatch func(changes []Change) error
	// AfterBatch follows every BeforeBatch that returned nil, with the number of
	// changes that were made: fewer than announced if a watcher refused one. In
	// a batch of a thousand or more, it may count those that differed from the
	// table before the batch.
	AfterBatch func(changed int)
}

// watchList is a table's watchers. The table's lock guards it.
type watchList struct {
	all   []*watch
	small [16]Change // spares most batches an allocation
}

type watch struct {
	Watcher
	stopped atomic.Bool
}

// current drops the watchers that have stopped, and returns the rest.
func (l *watchList) current() []*watch {
	l.all = slices.DeleteFunc(l.all, func(w *watch) bool { return w.stopped.Load() })
	return l.all
}

// lend returns a canonical copy of valid changes, which is good until the next call.
func (l *watchList) lend(changes []Change) []Change {
	batch := append(l.small[:0], changes...)
	for i := range batch {
		batch[i].Prefix, _ = cidr.Prefix(batch[i].Prefix)
	}
	return batch
}

// Watch tells w of every later change, until stop is called. If the table is
// suspended, w hears of it before Watch returns, and an error from w.Suspend
// is returned with nothing watched.
//
// Stop waits for a change that is under way, unless w has a BeforeBatch. Then it
// never waits and a watcher may call it, but w still hears the rest of that change.
func (t *Table) Watch(w Watcher) (stop func(), err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.suspended != nil && w.Suspend != nil {
		if err := w.Suspend(t.suspended); err != nil {
			return nil, err
		}
	}
	added := &watch{Watcher: w}
	t.watchers.all = append(t.watchers.all, added)
	return func() {
		added.stopped.Store(true)
		if w.BeforeBatch == nil {
			t.mu.Lock()
		} else if !t.mu.TryLock() {
			return // the next change drops it
		}
		defer t.mu.Unlock()
		t.watchers.current()
	}, nil
}

// Suspend declares that the table may not be the truth, as when it mirrors
// another and has lost events. Every cache on it is bypassed until
// [Table.Resume]. Lookups and changes go on as before. A second call replaces
// the reason. The error joins those of the watchers.
func (t *Table) Suspend(reason error) error {
	if reason == nil {
		reason = errors.New("fib: suspended")
	}
	return t.setSuspended(reason)
}

// Resume ends a suspension, if there is one.
func (t *Table) Resume() error { return t.setSuspended(nil) }

func (t *Table) setSuspended(reason error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if reason == nil && t.suspended == nil {
		return nil
	}
	t.suspended = reason
	var errs []error
	for _, w := range t.watchers.current() {
		if w.Suspend != nil {
			errs = append(errs, w.Suspend(reason))
		}
	}
	return errors.Join(errs...)
}
