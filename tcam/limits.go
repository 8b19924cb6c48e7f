package tcam

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

var errPunt = errors.New("tcam: no punts among entries that may not nest")

// usage is what the entries take of a capacity.
type usage struct {
	ipv4, ipv6 int                // slots
	actions    map[fib.Action]int // entries with each, if there is a budget
}

func (u *usage) pool(prefix netip.Prefix) *int {
	if prefix.Addr().Is4() {
		return &u.ipv4
	}
	return &u.ipv6
}

// add counts an entry that comes, for 1, or goes, for -1.
func (u *usage) add(capacity plan.Capacity, e plan.Entry, n int) {
	*u.pool(e.Prefix) += n * capacity.SlotsFor(e.Prefix)
	if capacity.Actions == 0 || e.Punt() {
		return
	}
	if u.actions == nil {
		u.actions = map[fib.Action]int{}
	}
	u.actions[e.Action] += n
	if u.actions[e.Action] == 0 {
		delete(u.actions, e.Action)
	}
}

// checkNew names the limit that an entry for a new prefix would break.
func (b *Backend) checkNew(e plan.Entry) error {
	c := b.capacity
	switch {
	case c.SlotsFor(e.Prefix) > min(c.Slots-b.used.ipv4-b.used.ipv6, c.PoolFor(e.Prefix)-*b.used.pool(e.Prefix)):
		return ErrFull
	case !c.Takes(e.Prefix):
		return fmt.Errorf("tcam: the length %d is not taken", e.Prefix.Bits())
	case c.Disjoint && e.Punt():
		return errPunt
	case c.Disjoint && (b.parentSlot(e.Prefix) < c.Slots || b.lastWithin(e.Prefix) >= 0):
		return errors.New("tcam: entries may not nest")
	}
	return b.checkAction(e.Action, fib.Action{})
}

// checkAction fails if one entry's change from old to next would leave too many actions.
func (b *Backend) checkAction(next, old fib.Action) error {
	inUse := b.used.actions
	if b.capacity.Actions == 0 || len(inUse) < b.capacity.Actions || next.IsZero() || inUse[next] > 0 || inUse[old] == 1 {
		return nil
	}
	return fmt.Errorf("tcam: all %d actions are in use", b.capacity.Actions)
}
