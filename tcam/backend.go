package tcam

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/lpm"
)

// ErrFull reports a new entry for which there are not enough free slots, in all
// or in its family's pool. It comes with [cache.ErrNoRoom].
var ErrFull = errors.New("tcam: full")

// Backend is a [cache.Backend] and [cache.Matcher] on a [Table]. It keeps each
// prefix in a lower slot than those that cover it. To make room for one, it
// moves at most one entry for each level of nesting, and every match stays
// right between any two slot writes.
//
// An entry that takes several slots counts that many against the capacity, but
// is one rule in the table.
//
// It enforces every limit of its [plan.Capacity], so it can stand in for a chip.
// A new entry or action that would break one is refused with [cache.ErrNoRoom].
//
// Make one with [NewBackend]; the zero Backend has no slots. All methods are
// safe for concurrent use.
type Backend struct {
	table Table[fib.Action]
	// epoch is odd during a bypass, and grows when one begins or ends.
	epoch    atomic.Uint32
	capacity plan.Capacity

	mu      sync.Mutex
	slots   lpm.Table[int] // where each prefix is
	free    slotSet
	used    usage
	stats   Stats
	onWrite func(slot int) error
}

// Stats counts the work of a [Backend]. It is a plain value, and zero for a new
// backend.
type Stats struct {
	// Writes counts the slots set or emptied, by moves too.
	Writes uint64
	// Moves counts the entries copied to another slot to keep the order.
	Moves uint64
}

// NewBackend returns an empty backend with at most 2^26 slots.
func NewBackend(capacity plan.Capacity) (*Backend, error) {
	b := &Backend{capacity: capacity}
	if err := b.table.init(capacity.Slots); err != nil {
		return nil, err
	}
	if err := capacity.Validate(); err != nil {
		return nil, fmt.Errorf("tcam: %w", err)
	}
	b.free = fullSet(capacity.Slots)
	return b, nil
}

// Capacity returns what the backend was made with.
func (b *Backend) Capacity() plan.Capacity { return b.capacity }

// Match returns the answer of the longest entry that contains addr. It takes no
// lock and allocates nothing.
func (b *Backend) Match(addr netip.Addr) (fib.Action, cache.Result) {
	epoch := b.epoch.Load()
	r := b.table.index.match(addr)
	switch {
	case r == nil || epoch&1 != 0 || b.epoch.Load() != epoch:
		return fib.Action{}, cache.Miss
	case r.result.IsZero():
		return fib.Action{}, cache.Punt
	}
	return r.result, cache.Hit
}

// OnWrite sets a function that runs before every slot write, or none for nil. An
// error from it fails the write, and leaves the slot as it was. Tests use it to
// inject faults, or to look at the table between two writes: it may call
// [Backend.Match] and [cache.Cache.Lookup], but nothing that takes a lock.
func (b *Backend) OnWrite(hook func(slot int) error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.onWrite = hook
}

// Stats returns the totals since the backend was made.
func (b *Backend) Stats() Stats {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.stats
}

// Put adds or replaces entries, as [cache.Backend] describes.
func (b *Backend) Put(entries []plan.Entry) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, e := range entries {
		if err := b.put(e); err != nil {
			return i, fmt.Errorf("put %v: %w", e.Prefix, err)
		}
	}
	return len(entries), nil
}

func (b *Backend) put(e plan.Entry) (err error) {
	if e.Prefix, err = cidr.Prefix(e.Prefix); err != nil {
		return err
	}
	if slot, ok := b.slots.Get(e.Prefix); ok {
		return b.replace(slot, e)
	}
	if err := b.checkNew(e); err != nil {
		return fmt.Errorf("%w: %w", cache.ErrNoRoom, err)
	}
	if err := b.insert(e); err != nil {
		return err
	}
	b.used.add(b.capacity, e, 1)
	return nil
}

func (b *Backend) replace(slot int, e plan.Entry) error {
	old := b.entryAt(slot)
	if e.Punt() && b.capacity.Disjoint {
		return errPunt
	}
	if err := b.checkAction(e.Action, old.Action); err != nil {
		return fmt.Errorf("%w: %w", cache.ErrNoRoom, err)
	}
	if err := b.write(slot, e); err != nil {
		return err
	}
	b.used.add(b.capacity, old, -1)
	b.used.add(b.capacity, e, 1)
	return nil
}

// Delete removes entries, as [cache.Backend] describes.
func (b *Backend) Delete(prefixes []netip.Prefix) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, prefix := range prefixes {
		if err := b.remove(prefix); err != nil {
			return i, fmt.Errorf("delete %v: %w", prefix, err)
		}
	}
	return len(prefixes), nil
}

func (b *Backend) remove(prefix netip.Prefix) error {
	prefix, err := cidr.Prefix(prefix)
	if err != nil {
		return err
	}
	slot, ok := b.slots.Get(prefix)
	if !ok {
		return nil
	}
	if err := b.beforeWrite(slot); err != nil {
		return err
	}
	b.used.add(b.capacity, b.entryAt(slot), -1)
	b.release(slot)
	return b.slots.Delete(prefix)
}

// Clear removes every entry.
func (b *Backend) Clear() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for prefix := range b.slots.All() {
		if err := b.remove(prefix); err != nil {
			return fmt.Errorf("delete %v: %w", prefix, err)
		}
	}
	return nil
}

// Barrier has nothing to wait for, since a match sees the table at one instant.
func (b *Backend) Barrier() error { return nil }

// SetBypass makes every match miss, or ends that. It never fails.
func (b *Backend) SetBypass(on bool) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if bypassed := b.epoch.Load()&1 != 0; bypassed != on {
		b.epoch.Add(1)
	}
	return nil
}

// entryAt returns the entry in a slot that is in use.
func (b *Backend) entryAt(slot int) plan.Entry {
	r := b.table.slots[slot]
	prefix, _ := r.prefix()
	return plan.Entry{Prefix: prefix, Action: r.result}
}

// set writes an entry into a slot, and notes that it is there.
func (b *Backend) set(slot int, e plan.Entry) error {
	if err := b.write(slot, e); err != nil {
		return err
	}
	b.free.remove(slot)
	return b.slots.Insert(e.Prefix, slot)
}

func (b *Backend) write(slot int, e plan.Entry) error {
	if err := b.beforeWrite(slot); err != nil {
		return err
	}
	addr := e.Prefix.Addr()
	return b.table.write(slot, &row[fib.Action]{e.Action, slot, cidr.KeyOf(addr), cidr.Mask(e.Prefix.Bits()), addr.Is4()})
}

// release empties a slot that is in use.
func (b *Backend) release(slot int) {
	_ = b.table.Delete(slot) // the slot exists
	b.free.add(slot)
}

func (b *Backend) beforeWrite(slot int) error {
	if b.onWrite != nil {
		if err := b.onWrite(slot); err != nil {
			return fmt.Errorf("tcam: write slot %d: %w", slot, err)
		}
	}
	b.stats.Writes++
	return nil
}
