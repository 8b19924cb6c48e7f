package cache

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/cache/internal/engine"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// pinning is the pins that fit in a backend. They shape the planner's input and
// output, so they work with every planner.
type pinning struct {
	// Every address of prefixes is decided by entries, which answer like the
	// table there. So they and a plan cannot disturb each other.
	prefixes       engine.Set
	entries        []plan.Entry
	slots4, slots6 int
	actions        map[fib.Action]bool
	err            error // names the pins that do not fit
}

func (p *pinning) slots() int { return p.slots4 + p.slots6 }

func fitPins(pinned engine.Set, routes engine.Routes, capacity plan.Capacity) pinning {
	fit := pinning{actions: map[fib.Action]bool{}}
	var taken engine.Set
	for _, pin := range pinned {
		// A pin that is longer than any entry can be needs a wider one.
		for wider := pin; wider.IsValid(); wider = netip.PrefixFrom(pin.Addr(), wider.Bits()-1).Masked() {
			if takesAnyWithin(capacity, wider) {
				taken = taken.With(wider)
				break
			}
		}
	}
	var errs []error
	for _, pin := range taken.Outermost() {
		if !routes.Excluded.Covers(pin) {
			errs = append(errs, fit.add(pin, routes, capacity))
		}
	}
	fit.err = errors.Join(errs...)
	return fit
}

func takesAnyWithin(capacity plan.Capacity, prefix netip.Prefix) bool {
	for bits := prefix.Bits(); bits <= prefix.Addr().BitLen(); bits++ {
		if capacity.Takes(netip.PrefixFrom(prefix.Addr(), bits)) {
			return true
		}
	}
	return false
}

// add adds a pin that comes after all others, if it fits.
func (p *pinning) add(pin netip.Prefix, routes engine.Routes, capacity plan.Capacity) error {
	slots := &p.slots6
	if pin.Addr().Is4() {
		slots = &p.slots4
	}
	room := min(capacity.Slots-p.slots(), capacity.PoolFor(pin)-*slots) / capacity.SlotsFor(pin)
	needed, prefixes, atLeast := nestedEntries(pin, routes), engine.Set{pin}, ""
	if capacity.Disjoint || slices.ContainsFunc(needed, func(e plan.Entry) bool { return !capacity.Takes(e.Prefix) }) {
		needed, prefixes, atLeast = routes.Tile(pin, capacity, room), nil, "at least "
		for _, e := range needed {
			prefixes = append(prefixes, e.Prefix)
		}
	}
	if len(needed) > room {
		return fmt.Errorf("%w: %v needs %s%d entries, and there is room for %d", ErrPinTooLarge, pin, atLeast, len(needed), room)
	}
	added := map[fib.Action]bool{}
	for _, e := range needed {
		if !e.Punt() && !p.actions[e.Action] {
			added[e.Action] = true
		}
	}
	if left := capacity.Actions - len(p.actions); capacity.Actions > 0 && len(added) > left {
		return fmt.Errorf("%w: %v needs %d more actions, and there is room for %d", ErrPinTooLarge, pin, len(added), left)
	}
	maps.Copy(p.actions, added)
	*slots += len(needed) * capacity.SlotsFor(pin)
	p.prefixes, p.entries = append(p.prefixes, prefixes...), append(p.entries, needed...)
	return nil
}

// nestedEntries returns an entry for pin, and one for each route within it that
// differs from the route around it.
func nestedEntries(pin netip.Prefix, routes engine.Routes) (needed []plan.Entry) {
	var open []plan.Entry
	for prefix, action := range routes.Within(pin) {
		for len(open) > 0 && !cidr.Covers(open[len(open)-1].Prefix, prefix) {
			open = open[:len(open)-1]
		}
		if len(open) == 0 || open[len(open)-1].Action != action {
			e := plan.Entry{Prefix: prefix, Action: action}
			needed, open = append(needed, e), append(open, e)
		}
	}
	return needed
}

// leave returns what the pins leave of a capacity. A limit cannot say that
// nothing is left, so the engine may have to evict an entry or an action.
func (p *pinning) leave(capacity plan.Capacity) plan.Capacity {
	capacity.Slots = max(capacity.Slots-p.slots(), 0)
	for limit, used := range map[*int]int{&capacity.IPv4Pool: p.slots4, &capacity.IPv6Pool: p.slots6, &capacity.Actions: len(p.actions)} {
		if *limit > 0 {
			*limit = max(*limit-used, 1)
		}
	}
	return capacity
}

// merge joins the pins and a plan.
func (p *pinning) merge(planned []plan.Entry, capacity plan.Capacity) engine.Proposal {
	planned = slices.DeleteFunc(planned, func(e plan.Entry) bool { return p.prefixes.Covers(e.Prefix) })
	if !capacity.Disjoint || len(p.entries) == 0 {
		return engine.Proposal{Pinned: p.entries, Planned: planned}
	}
	// Of two entries that may not nest, the wider has the action of both.
	all := slices.Concat(p.entries, planned)
	slices.SortFunc(all, func(a, b plan.Entry) int { return cidr.Compare(a.Prefix, b.Prefix) })
	var proposal engine.Proposal
	for len(all) > 0 {
		e := all[0]
		end := 1
		for end < len(all) && cidr.Covers(e.Prefix, all[end].Prefix) {
			end++
		}
		if end > 1 || p.prefixes.Has(e.Prefix) {
			proposal.Pinned = append(proposal.Pinned, e)
		} else {
			proposal.Planned = append(proposal.Planned, e)
		}
		all = all[end:]
	}
	return proposal
}
