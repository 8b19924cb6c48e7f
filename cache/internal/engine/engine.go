// Package engine decides every write to a fast table. It does no I/O, reads no
// clock and takes no lock, so the same calls give the same batches.
//
// It keeps two sets of entries in one tree: those that the backend holds, and
// those that are wanted. Each set keeps the promise by itself, and the wanted one
// fits the backend. Plans (draft.go), route changes (retract.go, mend.go),
// admission (admit.go) and refusals (room.go) edit only the wanted set, and evict
// from it what is worth least (evict.go). One scheduler (round.go) then moves the
// held set towards it, with writes of three kinds:
//
//   - A punt may be put anywhere.
//   - A wanted hit may be put once all its wanted children are held.
//   - An entry may be deleted if the held entry above it is no hit, or is right
//     for its addresses too.
//
// No write of a batch depends on another, so a lookup may see any subset of
// them. Ahead of all these go the writes that stop a held hit from becoming
// wrong (urgent.go).
package engine

import (
	"net/netip"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

// Engine is the state of one fast table. It is not safe for concurrent use.
type Engine struct {
	// Routes is read whenever an entry must be checked against the table.
	Routes Routes
	layout
	room    room
	scout   scout
	journal *journal // what a draft has missed; nil when there is none

	changing []fib.Change // between Begin and End
	doubts   []region     // not yet compared with the held entries, since a write was under way
	threats  []span       // held hits that are about to become wrong
	shield   *shield

	flight []write // the batch under way
	lane   Lane    // of flight
	broken bool
}

// layout is the part of an engine that each plan replaces.
type layout struct {
	tree
	use       [2]usage // by side
	differing int      // nodes whose sides differ
	wounds    []wound

	cold    queues // the wanted entries, by what evicting them costs
	spare   queues // entries that are only held, likewise
	blocked queues // those of them that shield a hit, by its worth

	goals     [Plan + 1][]*node // by lane, the next last
	planning  bool              // the lane Plan is being written
	gradual   bool              // see Proposal
	round     []write           // what is left of the latest round
	roundLane Lane
	rounds    uint32

	demand profile
	scale  float64 // what new demand counts for beside that of the plan
	total  float64 // all demand, in the unit of worth
	lost   float64 // the worth that route changes have turned into misses
	churn  int     // about how many writes have gone into splitting entries
}

func newLayout(slots int) layout {
	return layout{
		tree: tree{sieve: newSieve(slots)},
		use:  [2]usage{{actions: map[fib.Action]int{}}, {actions: map[fib.Action]int{}}},
		cold: newQueues(), spare: newQueues(), blocked: newQueues(),
		scale: 1,
	}
}

// New returns the engine of an empty backend.
func New(routes Routes, capacity plan.Capacity) *Engine {
	return &Engine{Routes: routes, layout: newLayout(capacity.Slots), room: newRoom(capacity)}
}

// set changes one side of a node, and the counts that follow from it.
func (e *Engine) set(n *node, side side, to state) {
	if n.on[held] != n.on[wanted] {
		e.differing--
	}
	width := e.room.width[n.family]
	e.use[side].count(n.family, width, n.on[side], -1)
	e.use[side].count(n.family, width, to, +1)
	n.on[side] = to
	if n.on[held] != n.on[wanted] {
		e.differing++
	}
	n.noteLack()
}

// want changes the wanted set, and sees to it that the backend follows.
func (e *Engine) want(n *node, to state) {
	e.set(n, wanted, to)
	if !to.present {
		n.wound, n.pinned, n.admitted, n.demoted, n.refusals = 0, false, false, false, 0
	}
	e.round = nil
	e.schedule(n, Repair)
	e.requeue(n)
}

// requeue offers n for eviction at its present price, or lets go of it.
func (e *Engine) requeue(n *node) {
	switch {
	case n.on[wanted].present:
		e.cold.offer(n, e.eviction(n).price)
	case n.on[held].present:
		price := n.worth
		if above := n.above(held); !n.hits(held) || above != nil && above.on[held] == n.on[held] {
			price = 0
		}
		e.spare.offer(n, price)
	default:
		n.dequeue()
		n.worth, n.lane = 0, 0
		e.prune(n)
	}
}

// Fail records that the backend's contents are unknown. Until [Engine.Reset]
// there is nothing to write, and the entries include every prefix that the
// backend may have.
func (e *Engine) Fail() {
	for _, w := range e.flight {
		n := e.insert(w.span)
		n.busy = false
		if w.to.present {
			e.hold(n, w.to)
		}
	}
	e.flight, e.doubts, e.threats, e.shield, e.broken = nil, nil, nil, nil, true
}

// Broken reports whether [Engine.Fail] was called since the last [Engine.Reset].
func (e *Engine) Broken() bool { return e.broken }

// Forget records deletions from a broken backend.
func (e *Engine) Forget(prefixes []netip.Prefix) {
	for _, p := range prefixes {
		e.hold(e.insert(spanOf(p)), absent)
	}
}

// Reset records that the backend has been cleared.
func (e *Engine) Reset() {
	for n := range e.all() {
		e.journal.noteWrite(n.span)
	}
	e.layout = newLayout(e.room.Slots)
	e.doubts, e.threats, e.shield, e.broken = nil, nil, nil, false
}

// Entries returns the held entries in prefix order.
func (e *Engine) Entries() []plan.Entry {
	entries := make([]plan.Entry, 0, e.use[held].hits+e.use[held].punts)
	for n := range e.all() {
		if n.on[held].present {
			entries = append(entries, plan.Entry{Prefix: n.prefix(), Action: n.on[held].action})
		}
	}
	return entries
}

// Size returns how many hits and punts are held, and the slots that they take.
func (e *Engine) Size() (hits, punts, slots int) {
	use := &e.use[held]
	return use.hits, use.punts, use.slots[ipv4] + use.slots[ipv6]
}

// Match is a held entry, and how it came about.
type Match struct {
	plan.Entry
	Admitted, Demoted bool
}

// Lookup returns the longest held entry that contains a canonical address.
func (e *Engine) Lookup(addr netip.Addr) (Match, bool) {
	if !addr.IsValid() {
		return Match{}, false
	}
	n := e.longest(hostOf(addr)).nearest(held)
	if n == nil {
		return Match{}, false
	}
	return Match{plan.Entry{Prefix: n.prefix(), Action: n.on[held].action}, n.admitted, n.demoted || n.wound != 0}, true
}

// Lost returns the share of the demand that route changes have turned into
// misses since the last plan.
func (e *Engine) Lost() float64 {
	if e.total == 0 {
		return 0
	}
	return e.lost / e.total
}
