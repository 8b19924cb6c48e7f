package plan

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// ErrUnsupported reports a limit of a [Capacity] that a planner cannot plan for.
// [Compact] and [Disjoint] plan for all of them. [Leaves], [Hosts], [Expand] and
// [Partial] keep to Disjoint and to the lengths. The others take no limit but Slots.
var ErrUnsupported = errors.New("plan: the planner cannot keep to a limit")

// Capacity describes a fast table: its size, and the limits that a real chip
// puts on its entries. It is a plain, comparable value. The zero Capacity holds
// nothing, and a limit that is zero is no limit.
type Capacity struct {
	// Slots is the room of both families together.
	Slots int
	// IPv4Slots and IPv6Slots are the slots that one entry takes. Zero means 1.
	IPv4Slots, IPv6Slots int

	// IPv4Pool and IPv6Pool are the most slots that one family may take. For a
	// chip with separate pools, set both, and Slots to their sum.
	IPv4Pool, IPv6Pool int
	// IPv4Lengths and IPv6Lengths are the prefix lengths that entries may have,
	// punts included.
	IPv4Lengths, IPv6Lengths Lengths
	// Actions is the most distinct actions that the entries of both families
	// may have. A multipath group is one action, so is a drop, and a punt is none.
	Actions int
	// Disjoint says that no entry may lie within another, and that none may be
	// a punt. Each entry is then right by itself, whichever others are present.
	Disjoint bool
}

// Validate returns an error that wraps [ErrInvalidProblem] if a field is negative.
func (c Capacity) Validate() error {
	if min(c.Slots, c.IPv4Slots, c.IPv6Slots, c.IPv4Pool, c.IPv6Pool, c.Actions) < 0 {
		return fmt.Errorf("%w: negative capacity %+v", ErrInvalidProblem, c)
	}
	return nil
}

// SlotsFor returns the slots that an entry for prefix takes.
func (c Capacity) SlotsFor(prefix netip.Prefix) int { return c.familyOf(prefix).width }

// PoolFor returns the most slots that the entries of prefix's family may take
// together, which is never above Slots.
func (c Capacity) PoolFor(prefix netip.Prefix) int { return c.familyOf(prefix).pool }

// Takes reports whether prefix is valid, and of a length that an entry may have.
func (c Capacity) Takes(prefix netip.Prefix) bool {
	prefix, err := cidr.Prefix(prefix)
	return err == nil && c.familyOf(prefix).lengths.Has(prefix.Bits())
}

// family is what a [Capacity] says of IPv4 or of IPv6, with the defaults filled in.
type family struct {
	width, pool int
	lengths     Lengths
}

func (c Capacity) familyOf(prefix netip.Prefix) family { return c.family(prefix.Addr().Unmap().Is4()) }

func (c Capacity) family(is4 bool) family {
	f := family{c.IPv6Slots, c.IPv6Pool, c.IPv6Lengths}
	if is4 {
		f = family{c.IPv4Slots, c.IPv4Pool, c.IPv4Lengths}
	}
	f.width = max(f.width, 1)
	if f.pool == 0 || f.pool > c.Slots {
		f.pool = c.Slots
	}
	return f
}

// refuseLimits is for a planner that knows only of slots. It refuses even a limit
// that today's plan would happen to keep, so that no change of traffic makes a
// working cache fail.
func (c Capacity) refuseLimits() error {
	var limit string
	switch {
	case c.Validate() != nil:
		return c.Validate()
	case c.Disjoint:
		limit = "entries that may not nest"
	case c.Actions > 0:
		limit = "a budget of actions"
	case min(c.family(true).pool, c.family(false).pool) < c.Slots:
		limit = "a pool for one family"
	case c.IPv4Lengths.Union(LengthRange(33, longestPrefix)) != Lengths{}, c.IPv6Lengths != Lengths{}:
		limit = "a choice of prefix lengths"
	default:
		return nil
	}
	return fmt.Errorf("%w: %s; compact and disjoint can", ErrUnsupported, limit)
}

// check names a limit that canonical, distinct and sorted entries break.
func (c Capacity) check(entries []Entry) error {
	free, inPool := c.Slots, 0
	actions := map[fib.Action]bool{}
	var previous netip.Prefix
	for i, e := range entries {
		f := c.familyOf(e.Prefix)
		if e.Prefix.Addr().Is4() != previous.Addr().Is4() {
			inPool = 0
		}
		if c.Actions > 0 && !e.Punt() {
			actions[e.Action] = true
		}
		switch {
		case f.width > free:
			return fmt.Errorf("only %d of %d entries fit in %d slots", i, len(entries), c.Slots)
		case f.width > f.pool-inPool:
			return fmt.Errorf("%v does not fit in its family's pool of %d slots", e.Prefix, f.pool)
		case !f.lengths.Has(e.Prefix.Bits()):
			return fmt.Errorf("%v is not of the lengths %v", e.Prefix, f.lengths)
		case len(actions) > c.Actions:
			return fmt.Errorf("%v has an action beyond the budget of %d", e.Prefix, c.Actions)
		case c.Disjoint && e.Punt():
			return fmt.Errorf("%v is a punt, among entries that may not nest", e.Prefix)
		case c.Disjoint && cidr.Covers(previous, e.Prefix):
			return fmt.Errorf("%v lies within %v, but entries may not nest", e.Prefix, previous)
		}
		free, inPool, previous = free-f.width, inPool+f.width, e.Prefix
	}
	return nil
}
