package tcam

import (
	"net/netip"

	"github.com/hotfib/hotfib/cache/plan"
)

// Only nested prefixes need an order, so a new one can have any slot above all
// the prefixes within it and below its parent. If none of those is free, the
// neighbour on the side of a free slot gives up its own and is placed in the same
// way. That follows one chain of nested prefixes, so the moves are at most the
// depth of nesting: a handful in real tables, and never over 128.

// insert adds an entry for a new prefix. There is a free slot somewhere.
func (b *Backend) insert(e plan.Entry) error {
	// chain[i+1] is displaced by chain[i], which takes slots[i].
	chain, slots := []plan.Entry{e}, make([]int, 0, 4)
	low, high := b.lastWithin(e.Prefix), b.parentSlot(e.Prefix)
	upwards := b.free.first(low+1, b.capacity.Slots) >= 0
	for {
		prefix := chain[len(chain)-1].Prefix
		var slot int
		if upwards && len(chain) > 1 {
			// As far as it can go, or it would be in the way of the next insert too.
			slot = b.free.last(low+1, high)
		} else {
			slot = b.freeBetween(low, high, prefix)
		}
		if slot >= 0 {
			slots = append(slots, slot)
			break
		}
		taken := low
		if upwards {
			taken = high
		}
		displaced := b.entryAt(taken)
		chain, slots = append(chain, displaced), append(slots, taken)
		if upwards {
			low, high = taken, b.parentSlot(displaced.Prefix)
		} else {
			low, high = b.lastWithin(displaced.Prefix), taken
		}
	}
	// From the far end, so that an entry is copied before it is overwritten.
	for i := len(chain) - 1; i >= 0; i-- {
		if err := b.set(slots[i], chain[i]); err != nil {
			if i < len(chain)-1 {
				b.release(slots[i]) // it holds the stale copy of the last entry moved
			}
			return err
		}
		if i > 0 {
			b.stats.Moves++
		}
	}
	return nil
}

// lastWithin returns the highest slot of a longer prefix within prefix, or -1.
func (b *Backend) lastWithin(prefix netip.Prefix) int {
	last := -1
	for p, slot := range b.slots.Subnets(prefix) {
		if p != prefix {
			last = max(last, slot)
		}
	}
	return last
}

// parentSlot returns the slot of the longest shorter prefix that covers prefix,
// or the number of slots.
func (b *Backend) parentSlot(prefix netip.Prefix) int {
	for p, slot := range b.slots.Supernets(prefix) {
		if p != prefix {
			return slot
		}
	}
	return b.capacity.Slots
}

// freeBetween returns a free slot above low and below high, or -1. It starts to
// look at a place that suits the prefix's length, which tends to leave room on
// both sides for the prefixes that come later.
func (b *Backend) freeBetween(low, high int, prefix netip.Prefix) int {
	width := int64(min(prefix.Addr().BitLen(), 64))
	start := int(int64(b.capacity.Slots) * max(width-int64(prefix.Bits()), 0) / (width + 1))
	start = min(max(start, low+1), high)
	if slot := b.free.first(start, high); slot >= 0 {
		return slot
	}
	return b.free.first(low+1, start)
}
