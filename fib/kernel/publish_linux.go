package kernel

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
)

// maxBatch is how many changes of a burst may wait to reach the table together.
const maxBatch = 1024

// distrust suspends the table until a fresh dump is in.
func (f *follower) distrust(reason error) {
	if f.sweep != nil {
		f.sweep.spoiled = true
	}
	f.doubt = reason
	for _, s := range f.stores {
		s.tracking, s.changed, s.reshadowed = false, nil, nil
	}
	f.suspend(reason)
}

// recover trusts the stores again after a full sweep, unless one of the causes
// of its time forbids it, and gives the table what differs.
func (f *follower) recover(ctx context.Context, causes []cause) {
	f.doubt = nil
	for _, c := range causes {
		f.handleCause(c)
	}
	if f.doubt != nil || ctx.Err() != nil {
		return
	}
	for _, s := range f.stores {
		s.tracking = true
	}
	f.outdated = true
	f.readPolicies()
}

// pending returns how many changes to the stores the table has yet to get.
func (f *follower) pending() (n int) {
	for _, s := range f.stores {
		n += len(s.changed) + len(s.reshadowed)
	}
	return n
}

// publishChanges gives the table what has changed in the stores, in one batch.
func (f *follower) publishChanges() {
	if f.doubt != nil {
		return
	}
	f.enforcePolicies() // before a route arrives that must not be used
	var changes []fib.Change
	if f.outdated {
		changes = f.differences()
	}
	for _, s := range f.stores {
		changed := s.changed
		for _, shadow := range s.reshadowed {
			for p := range f.table.Subnets(shadow) {
				changed = append(changed, p)
			}
		}
		s.changed, s.reshadowed = changed[:0], nil
		for _, p := range changed {
			changes = append(changes, fib.Change{Prefix: p, Action: s.answer(p)})
		}
	}
	f.outdated = false
	if len(changes) > 0 {
		if err := f.table.Apply(changes...); err != nil {
			f.distrust(fmt.Errorf("kernel: a route change was refused: %w", err))
		}
	}
}

// differences returns the changes that make the table equal to the stores.
func (f *follower) differences() (changes []fib.Change) {
	if f.table.Len() == 0 { // growing by steps would take several times the memory
		size := 0
		for _, s := range f.stores {
			size += s.prefixes.len()
		}
		changes = make([]fib.Change, 0, size)
	}
	for _, s := range f.stores {
		for p := range s.prefixes.sorted() {
			if old, _ := f.table.Get(p); old != s.answer(p) {
				changes = append(changes, fib.Change{Prefix: p, Action: s.answer(p)})
			}
		}
	}
	for p := range f.table.All() {
		if s := f.storeOf(p); s == nil || s.prefixes.get(p).group == nil {
			changes = append(changes, fib.Change{Prefix: p})
		}
	}
	return changes
}

func (f *follower) storeOf(p netip.Prefix) *store {
	for _, s := range f.stores {
		if p.Addr().Is4() == (s.family == unix.AF_INET) {
			return s
		}
	}
	return nil
}

func (p policy) objection() *objection { return cmp.Or(p.rules, p.forwarding) }

// objection returns the reason not to use any of the table, or nil.
//
// Trouble in one family is no reason while the other has routes that can be
// hits. Nor is it that one without such routes is not forwarded, while the
// other is: that is the usual IPv4 router, before its routes have come.
func (f *follower) objection() error {
	if f.doubt != nil {
		return f.doubt
	}
	sound := func(s *store) bool { return s.policy.objection() == nil }
	if slices.ContainsFunc(f.stores, func(s *store) bool { return sound(s) && s.cacheable > 0 }) {
		return nil
	}
	for _, s := range f.stores {
		if !sound(s) && (s.policy.rules != nil || s.cacheable > 0) {
			return s.policy.objection()
		}
	}
	if !slices.ContainsFunc(f.stores, sound) {
		return f.stores[0].policy.objection()
	}
	return nil
}

// enforcePolicies suspends the table or, if the other family goes on, has the
// routes of a family in trouble become Unsupported. Those may be a million, so
// the table is suspended while they change, either way.
func (f *follower) enforcePolicies() {
	reason := f.objection()
	if reason != nil {
		f.suspend(reason)
	}
	for _, s := range f.stores {
		var mask *objection
		if reason == nil {
			mask = s.policy.objection()
		}
		if (mask == nil) != (s.mask == nil) && s.cacheable > 0 {
			f.outdated = true
			if f.suspension == nil {
				f.suspend(fmt.Errorf("kernel: the %s policy has changed, and its routes with it", familyName(s.family)))
			}
		}
		s.mask = mask
	}
}

// review suspends or resumes the table. No event or change may be waiting.
func (f *follower) review() {
	if reason := f.objection(); reason != nil {
		f.suspend(reason)
		f.report()
		return
	}
	f.table.Vouch(maxLag)
	f.report()
	if f.suspension != nil {
		f.suspension = nil
		f.log.Info("the table mirrors the kernel", "routes", f.table.Len())
		if err := f.table.Resume(); err != nil {
			f.log.Warn("a cache failed to resume", "error", err)
		}
	}
}

func (f *follower) suspend(reason error) {
	if f.suspension != nil && f.suspension.Error() == reason.Error() {
		return
	}
	f.suspension = reason
	err := f.table.Suspend(reason)
	if err == nil {
		f.table.Vouch(0) // however long this lasts, no cache answers
	}
	f.log.Warn("table suspended, so caches are bypassed", explained(reason)...)
	if err != nil {
		f.log.Error("a cache failed to suspend", "error", err)
	}
}
