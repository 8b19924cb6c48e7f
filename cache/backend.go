package cache

import (
	"errors"
	"net/netip"
	"strconv"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

// ErrNoRoom is what [Backend.Put] wraps to refuse one new entry, or one new
// action, with no harm done: the entries before it are written, and it and the
// rest are not. The cache then makes do with the room that it finds, plans for
// that size, and tries for more every few refreshes.
var ErrNoRoom = errors.New("cache: no room in the backend")

// Backend is a fast table: a TCAM, an eBPF map, a switch chip. It matches the
// longest prefix among its entries. It starts empty and not bypassed.
//
// One [Cache] owns a backend and calls these methods one at a time, beside any
// number of lookups. The cache orders the writes so that a lookup stays right
// whichever of the writes since the last Barrier it sees. Prefixes are always
// valid and masked, and never IPv4-mapped. A backend must not keep the slices
// that it is given, or call back into the cache or change its table.
//
// After a panic, or any error but [ErrNoRoom], the cache bypasses the backend,
// then clears and refills it, so a failed write may leave its own entry in either
// state. A backend may be slow: the cache sizes its batches by how long they take.
// The calls come from no particular goroutine.
//
// A backend gains abilities by implementing [Matcher], [Filter], [Counter],
// [Sampler], [Leaser] or [Abstainer]. Package backendtest checks a backend
// against this contract, as far as it can without making the backend fail.
type Backend interface {
	// Capacity returns the size and the limits of the table, which never change.
	// Every write keeps within them.
	Capacity() plan.Capacity
	// Put adds the entries or replaces those with the same prefix, in order.
	// A lookup sees an entry's old or new state, never its absence between
	// them, and replacing works in a full table. Put stops at the first error,
	// and returns how many entries it wrote.
	Put(entries []plan.Entry) (int, error)
	// Delete is like Put, but removes entries. An absent one is no error.
	Delete(prefixes []netip.Prefix) (int, error)
	// Barrier returns once no lookup can still hit on the strength of what the
	// table held before the writes so far. It may wait for the lookups under
	// way, or make them miss.
	Barrier() error
	// SetBypass makes every lookup miss, or ends that. It keeps the entries,
	// writes go on working, and it includes a Barrier. It is the last resort
	// after a failed write, so it should not share their ways to fail.
	SetBypass(on bool) error
	// Clear removes every entry. It is called only during a bypass.
	Clear() error
}

// Result says how a fast table dealt with a packet. The zero Result is [Miss].
type Result uint8

// The results of a lookup in a fast table.
const (
	Miss Result = iota // no entry matched, or the table is bypassed
	Punt               // a punt entry matched
	Hit                // an entry gave the answer
)

// String returns "miss", "punt" or "hit".
func (r Result) String() string {
	switch r {
	case Miss:
		return "miss"
	case Punt:
		return "punt"
	case Hit:
		return "hit"
	}
	return "result(" + strconv.Itoa(int(r)) + ")"
}

// Matcher is a [Backend] that Go code can look addresses up in. Without it,
// [Cache.Lookup] always asks the full table.
type Matcher interface {
	// Match returns the action for a [Hit], and the zero Action otherwise. It
	// is called from any goroutine at any time, with any address, and should
	// neither wait nor allocate.
	Match(addr netip.Addr) (fib.Action, Result)
}

// Filter is a [Backend] that cannot carry out every action. The cache punts
// the routes whose actions it declines.
type Filter interface {
	// Supports reports whether the backend can carry out the action, which is
	// [fib.Action.Cacheable]. The answer for an action never changes. It is
	// called from any goroutine, also within route changes, so it must not wait.
	Supports(action fib.Action) bool
}

// Counts are exact totals of packets. They are plain values, and the zero
// Counts is no packet.
type Counts struct {
	Hits, Punts, Misses uint64
	// DroppedSamples counts the destinations that were sampled but lost on
	// their way to the cache's demand.
	DroppedSamples uint64
}

// Counter is a [Backend] that sees packets which never pass [Cache.Lookup].
// The cache adds its counts to its own.
type Counter interface {
	// Counts returns the totals since the backend was made. It is called from
	// any goroutine.
	Counts() (Counts, error)
}

// Sampler is a [Backend] that samples the destinations of its packets, hits and
// misses alike.
type Sampler interface {
	// ReadSamples passes the samples taken since the last call to record, each
	// weighted by the packets that it stands for, and returns without waiting
	// for more. [Cache.Run] calls it ten times a second and every refresh does
	// once: one call at a time, but beside the methods of [Backend].
	ReadSamples(record func(addr netip.Addr, weight uint64)) error
}

// Leaser is a [Backend] that bypasses itself unless it keeps hearing from its
// cache, so that a hung process cannot leave stale routes in use.
type Leaser interface {
	// RenewLease is called ten times a second by [Cache.Run], and by every
	// refresh, unless the table is [fib.Table.Overdue]. It takes turns with the
	// methods of [Backend].
	RenewLease() error
}

// Abstainer is a [Backend] that can stand aside for reasons of its own. The
// cache only passes the reason on, in [Stats] and [Cache.Explain].
type Abstainer interface {
	// Abstains returns why every packet misses whatever the entries, or nil. It
	// is called from any goroutine, and must not wait.
	Abstains() error
}
