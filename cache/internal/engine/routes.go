package engine

import (
	"iter"
	"net/netip"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// Routes is a table as one cache sees it: whatever may not be a hit there has
// the zero action.
type Routes struct {
	Table *fib.Table
	// Supports says whether the backend can carry out a cacheable action. Nil
	// is for one that can carry out all.
	Supports func(fib.Action) bool
	Excluded Set
}

// Cacheable returns action if it may be a hit, or else the zero action.
func (r Routes) Cacheable(action fib.Action) fib.Action {
	if action.Cacheable() && (r.Supports == nil || r.Supports(action)) {
		return action
	}
	return fib.Action{}
}

// All yields the routes in order. One route stands for each excluded prefix.
func (r Routes) All() iter.Seq2[netip.Prefix, fib.Action] {
	return r.overlay(r.Table.All(), r.Excluded)
}

// Within is like All, cut down to prefix: it yields a route for prefix itself,
// and then those within it.
func (r Routes) Within(prefix netip.Prefix) iter.Seq2[netip.Prefix, fib.Action] {
	return func(yield func(netip.Prefix, fib.Action) bool) {
		if r.Excluded.Covers(prefix) {
			yield(prefix, fib.Action{})
			return
		}
		if !yield(prefix, r.Cacheable(r.covering(prefix))) {
			return
		}
		for p, action := range r.overlay(r.Table.Subnets(prefix), r.Excluded.inside(prefix)) {
			if p != prefix && !yield(p, action) {
				return
			}
		}
	}
}

func (r Routes) overlay(routes iter.Seq2[netip.Prefix, fib.Action], excluded Set) iter.Seq2[netip.Prefix, fib.Action] {
	return func(yield func(netip.Prefix, fib.Action) bool) {
		var hole netip.Prefix
		rest := excluded.Outermost()
		for p, action := range routes {
			for ; len(rest) > 0 && cidr.Compare(rest[0], p) <= 0; rest = rest[1:] {
				hole = rest[0]
				if !yield(hole, fib.Action{}) {
					return
				}
			}
			if !cidr.Covers(hole, p) && !yield(p, r.Cacheable(action)) {
				return
			}
		}
		for _, p := range rest {
			if !yield(p, fib.Action{}) {
				return
			}
		}
	}
}

// covering returns the action of the longest route that covers prefix.
func (r Routes) covering(prefix netip.Prefix) fib.Action {
	for _, action := range r.Table.Supernets(prefix) {
		return action
	}
	return fib.Action{}
}

// fallback returns the answer for prefix once its route is withdrawn, or the zero
// action if that depends on which others are.
func (r Routes) fallback(prefix netip.Prefix, withdrawn map[netip.Prefix]bool) (answer fib.Action) {
	for p, action := range r.Table.Supernets(prefix) {
		switch {
		case p == prefix:
		case !answer.IsZero() && action != answer:
			return fib.Action{}
		case !withdrawn[p]:
			return action
		default:
			answer = action
		}
	}
	return fib.Action{}
}

// run is a range of addresses with one answer.
type run struct {
	first, last cidr.Key
	action      fib.Action
}

// runs yields the longest runs that make up the first of the sorted routes, which
// covers the rest. It gives up after so many routes, and then the rest of the
// addresses have the zero action.
func runs(routes iter.Seq2[netip.Prefix, fib.Action], limit int) iter.Seq[run] {
	return func(yield func(run) bool) {
		var open []run // the routes around the address at hand, shortest first
		var current run
		// turn starts a run at key, unless the current one goes on.
		turn := func(key cidr.Key, action fib.Action) bool {
			if action == current.action {
				return true
			}
			ended := run{current.first, key.Prev(), current.action}
			current = run{first: key, action: action}
			return ended.first == key || yield(ended)
		}
		// An address can have several candidates, so the answer from at on is held
		// back until a later address comes up.
		var at cidr.Key
		reach := func(key cidr.Key) bool {
			ok := key == at || turn(at, open[len(open)-1].action)
			at = key
			return ok
		}
		closeBefore := func(key cidr.Key) bool {
			for len(open) > 1 && open[len(open)-1].last.Less(key) {
				if !reach(open[len(open)-1].last.Next()) {
					return false
				}
				open = open[:len(open)-1]
			}
			return true
		}
		examined := 0
		for p, action := range routes {
			s := spanOf(p)
			if len(open) == 0 {
				at, current.first = s.key, s.key
			} else if !closeBefore(s.key) || !reach(s.key) {
				return
			}
			examined++
			if examined > limit {
				open = []run{{last: open[0].last}}
				break
			}
			open = append(open, run{s.key, s.last(), action})
		}
		end := open[0].last
		if closeBefore(end) && turn(at, open[len(open)-1].action) {
			yield(run{current.first, end, current.action})
		}
	}
}

// Tile returns entries that do not nest, that the backend takes, and that make
// hits of as much of prefix as such entries can. It stops at one more than limit.
func (r Routes) Tile(prefix netip.Prefix, capacity plan.Capacity, limit int) (entries []plan.Entry) {
	room := newRoom(capacity)
	for run := range runs(r.Within(prefix), r.Table.Len()+len(r.Excluded)+maxRoutesExamined) {
		for block := range blocks(run.first, run.last, spanOf(prefix).family) {
			bits, ok := room.narrow(block)
			if !ok || run.action.IsZero() {
				continue
			}
			for tile := block.withBits(bits); ; tile.key = tile.last().Next() {
				if mapped.covers(tile) {
					tile.key = mapped.host(mapped.last()).withBits(bits).key
				} else {
					entries = append(entries, plan.Entry{Prefix: tile.prefix(), Action: run.action})
				}
				if len(entries) > limit {
					return entries
				}
				if tile.last() == block.last() {
					break
				}
			}
		}
	}
	return entries
}
