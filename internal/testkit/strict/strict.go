// Package strict is a backend that checks the promise and its own limits after
// every write.
package strict

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/model"
)

// ErrInjected is the error of an injected fault.
var ErrInjected = errors.New("injected fault")

// Declined is an action that a [Backend] cannot carry out.
var Declined = fib.Via(fib.NextHop{Label: "declined"})

// Backend checks against the most unlucky lookup there could be: one that sees
// any state of each entry that it has had since the last barrier. It takes no
// lock, and reports to T without stopping, since calls come from any goroutine.
type Backend struct {
	T        assert.TestingT
	Table    *fib.Table
	Declared plan.Capacity
	// Room, if set, is its true size. It refuses what exceeds that.
	Room *plan.Capacity
	// Probes are checked besides the ends of the entries.
	Probes []netip.Addr
	// Fault, if set, is asked before every write, barrier, bypass and clear.
	Fault func(operation string) bool
	// Torn makes a failed write take effect all the same, and Panics makes a
	// fault a panic.
	Torn, Panics bool

	Entries  model.Table[fib.Action]
	Bypassed bool
	Writes   []netip.Prefix
	earlier  map[netip.Prefix][]state
}

type state struct {
	action  fib.Action
	present bool
}

// New returns an empty backend that probes the ends of the table's routes.
func New(t assert.TestingT, table *fib.Table, capacity plan.Capacity) *Backend {
	b := &Backend{T: t, Table: table, Declared: capacity, Entries: model.Table[fib.Action]{}, earlier: map[netip.Prefix][]state{}}
	for p := range table.All() {
		b.Probes = append(b.Probes, model.Edges(p)...)
	}
	return b
}

// Capacity draws a small capacity, with any of the limits of a chip.
func Capacity(t *rapid.T) plan.Capacity {
	lengths := rapid.Custom(func(t *rapid.T) (lengths plan.Lengths) {
		for range rapid.SampledFrom([]int{0, 0, 0, 1, 3}).Draw(t, "ranges") {
			from := rapid.IntRange(0, 32).Draw(t, "from")
			lengths = lengths.Union(plan.LengthRange(from, from+rapid.SampledFrom([]int{96, 8, 0}).Draw(t, "more")))
		}
		return lengths
	})
	limit := rapid.SampledFrom([]int{0, 0, 0, 0, 1, 2, 3})
	return plan.Capacity{
		Slots:     rapid.SampledFrom([]int{4, 6, 9, 2, 3, 100, 1, 0}).Draw(t, "slots"),
		IPv6Slots: rapid.IntRange(1, 2).Draw(t, "IPv6 slots"),
		IPv4Pool:  limit.Draw(t, "IPv4 pool"), IPv6Pool: limit.Draw(t, "IPv6 pool"),
		IPv4Lengths: lengths.Draw(t, "IPv4 lengths"), IPv6Lengths: lengths.Draw(t, "IPv6 lengths"),
		Actions:  limit.Draw(t, "actions"),
		Disjoint: rapid.IntRange(0, 3).Draw(t, "disjoint") == 3,
	}
}

// Supports declines one action.
func (b *Backend) Supports(action fib.Action) bool { return action != Declined }

// Capacity returns the declared capacity.
func (b *Backend) Capacity() plan.Capacity { return b.Declared }

func (b *Backend) fails(operation string) bool { return b.Fault != nil && b.Fault(operation) }

func (b *Backend) failure() error {
	if b.Panics {
		panic(ErrInjected)
	}
	return ErrInjected
}

func (b *Backend) write(prefix netip.Prefix, to state) error {
	if b.Room != nil && to.present && b.exceeds(*b.Room, plan.Entry{Prefix: prefix, Action: to.action}) {
		return fmt.Errorf("%v: %w", prefix, cache.ErrNoRoom)
	}
	fails := b.fails("write")
	if fails && !b.Torn {
		return b.failure()
	}
	if to.present {
		b.checkLimits(plan.Entry{Prefix: prefix, Action: to.action})
	}
	action, present := b.Entries[prefix]
	b.earlier[prefix] = append(b.earlier[prefix], state{action, present})
	delete(b.Entries, prefix)
	if to.present {
		b.Entries[prefix] = to.action
	}
	b.Writes = append(b.Writes, prefix)
	b.Check()
	if fails {
		return b.failure()
	}
	return nil
}

// exceeds reports whether an entry needs a slot or an action that capacity lacks.
// What has been freed since the last barrier is not free yet.
func (b *Backend) exceeds(capacity plan.Capacity, e plan.Entry) bool {
	all, family, actions := 0, 0, map[fib.Action]bool{{}: true}
	for _, p := range b.prefixes() {
		all += capacity.SlotsFor(p)
		if p.Addr().Is4() == e.Prefix.Addr().Is4() {
			family += capacity.SlotsFor(p)
		}
		for _, s := range b.states(p) {
			actions[s.action] = true
		}
	}
	_, replaces := b.Entries[e.Prefix]
	width := capacity.SlotsFor(e.Prefix)
	return !replaces && (all+width > capacity.Slots || family+width > capacity.PoolFor(e.Prefix)) ||
		!actions[e.Action] && capacity.Actions > 0 && len(actions) > capacity.Actions
}

func (b *Backend) checkLimits(e plan.Entry) {
	assert.True(b.T, e.Punt() || e.Action.Cacheable() && e.Action != Declined, "%v cannot be carried out", e)
	assert.True(b.T, b.Declared.Takes(e.Prefix), "%v has a barred length", e)
	assert.False(b.T, b.exceeds(b.Declared, e), "%v does not fit beside %v", e, b.Entries)
	if b.Declared.Disjoint {
		nests := slices.ContainsFunc(b.prefixes(), func(p netip.Prefix) bool { return p != e.Prefix && p.Overlaps(e.Prefix) })
		assert.False(b.T, e.Punt() || nests, "%v is a punt, or nests with one of %v", e, b.Entries)
	}
}

// Used returns the slots that the entries take.
func (b *Backend) Used() (slots int) {
	for p := range b.Entries {
		slots += b.Declared.SlotsFor(p)
	}
	return slots
}

// Put writes entries.
func (b *Backend) Put(entries []plan.Entry) (int, error) {
	for i, e := range entries {
		if err := b.write(e.Prefix, state{e.Action, true}); err != nil {
			return i, err
		}
	}
	return len(entries), nil
}

// Delete removes entries.
func (b *Backend) Delete(prefixes []netip.Prefix) (int, error) {
	for i, p := range prefixes {
		if err := b.write(p, state{}); err != nil {
			return i, err
		}
	}
	return len(prefixes), nil
}

// Barrier forgets the earlier states of the entries.
func (b *Backend) Barrier() error {
	if b.fails("barrier") {
		return b.failure()
	}
	clear(b.earlier)
	return nil
}

// SetBypass stops or resumes the checks.
func (b *Backend) SetBypass(on bool) error {
	if b.fails("bypass") {
		return b.failure()
	}
	b.Bypassed = on
	clear(b.earlier)
	b.Check()
	return nil
}

// Clear removes every entry.
func (b *Backend) Clear() error {
	assert.True(b.T, b.Bypassed, "Clear without a bypass")
	if b.fails("clear") {
		return b.failure()
	}
	clear(b.Entries)
	clear(b.earlier)
	return nil
}

// prefixes returns those that a lookup may see, the longest first.
func (b *Backend) prefixes() []netip.Prefix {
	prefixes := slices.AppendSeq(slices.Collect(maps.Keys(b.Entries)), maps.Keys(b.earlier))
	slices.SortFunc(prefixes, func(a, b netip.Prefix) int { return cmp.Or(b.Bits()-a.Bits(), a.Compare(b)) })
	return slices.Compact(prefixes)
}

func (b *Backend) states(p netip.Prefix) []state {
	action, present := b.Entries[p]
	return append([]state{{action, present}}, b.earlier[p]...)
}

// Check checks the promise.
func (b *Backend) Check() {
	if b.Bypassed {
		return
	}
	prefixes := b.prefixes()
	for _, addr := range append(model.Edges(prefixes...), b.Probes...) {
		if addr.Is4In6() {
			continue
		}
		want, _ := b.Table.Lookup(addr)
		for _, p := range prefixes {
			if !p.Contains(addr) {
				continue
			}
			states := b.states(p)
			for _, s := range states {
				if !s.action.IsZero() && s.action != want {
					b.T.Errorf("the promise is broken: %v can hit %v with %v, but the table says %v", addr, p, s.action, want)
					return
				}
			}
			if !slices.Contains(states, state{}) {
				break // no lookup gets past this entry
			}
		}
	}
}

// Hits reports whether addr is a hit.
func (b *Backend) Hits(addr netip.Addr) bool {
	_, action, _ := b.Entries.Lookup(addr)
	return !b.Bypassed && !action.IsZero()
}

// Snapshot returns the entries as [cache.Cache.Entries] would.
func (b *Backend) Snapshot() []plan.Entry {
	entries := []plan.Entry{}
	for _, p := range b.Entries.Prefixes() {
		entries = append(entries, plan.Entry{Prefix: p, Action: b.Entries[p]})
	}
	return entries
}
