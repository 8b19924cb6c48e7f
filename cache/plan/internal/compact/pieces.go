package compact

import (
	"cmp"
	"context"
	"math/bits"
	"net/netip"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// piece is a widest prefix that has one cacheable answer and a length that the
// table takes. Pieces do not overlap, and any entry that is right by itself lies
// within one.
type piece struct {
	worth     worth
	first     cidr.Key
	action    fib.Action
	length    uint8
	installed bool
}

func byAddress(a, b piece) int {
	return cmp.Or(cmp.Compare(a.first.Hi, b.first.Hi), cmp.Compare(a.first.Lo, b.first.Lo))
}

// byWorth puts the best piece first.
func byWorth(a, b piece) int {
	if a.worth != b.worth {
		return b.worth.Compare(a.worth)
	}
	return byAddress(a, b)
}

func (p piece) entry(is4 bool) fib.Route {
	return fib.Route{Prefix: netip.PrefixFrom(p.first.Addr(is4), int(p.length)), Action: p.action}
}

// pieceSweep lists one family's pieces in the order of their addresses.
type pieceSweep struct {
	family
	// What lies ahead.
	demand    []rules.Destination
	installed []fib.Route
	// visit reports whether it could still want a later piece of that length
	// which has no demand. A route can hold 2^128 of those.
	visit func(piece) bool
}

// sweepPieces calls visit for the pieces of a family.
func sweepPieces(ctx context.Context, problem Problem, f family, visit func(piece) bool) error {
	if f.Pool == 0 {
		return ctx.Err()
	}
	s := pieceSweep{family: f, demand: rules.Destinations(problem.Demand, f.is4), visit: visit}
	if problem.Inertia > 0 {
		s.installed = rules.OfFamily(problem.Installed, f.is4)
	}
	table := rules.Sweep[fib.Route]{Rules: rules.OfFamily(problem.Routes, f.is4)}
	var first, k cidr.Key // of the range with one answer, and of the next step
	var action fib.Action
	for steps := 0; ; steps++ {
		if steps%pageNodes == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		route, last := table.Seek(k)
		switch {
		case !f.is4 && isMapped(k): // it needs no answer, so it joins the range before it
			last = cidr.MappedLast
		case route.Action != action:
			if problem.only.has(action) {
				s.cut(first, k.Prev(), action)
			}
			first, action = k, route.Action
		}
		if last == cidr.MaxKey {
			break
		}
		k = last.Next()
	}
	if problem.only.has(action) {
		s.cut(first, cidr.MaxKey, action)
	}
	return nil
}

// cut divides a range of addresses into the fewest prefixes.
func (s *pieceSweep) cut(first, last cidr.Key, action fib.Action) {
	for {
		aligned := 128 - bits.TrailingZeros64(first.Lo)
		if first.Lo == 0 {
			aligned = 64 - bits.TrailingZeros64(first.Hi)
		}
		length := max(aligned, first.Common(last))
		if last.Less(first.Last(length)) {
			length++
		}
		end := first.Last(length)
		if taken := s.nextLength(length); taken != noLength {
			s.split(first, end, taken, action)
		}
		if end == last {
			return
		}
		first = end.Next()
	}
}

// split visits the parts of the given length from first to end.
func (s *pieceSweep) split(first, end cidr.Key, length int, action fib.Action) {
	for {
		last, wanted := first.Last(length), true
		if !s.is4 && isMapped(first) {
			last = cidr.MappedLast
		} else {
			wanted = s.visit(s.measure(first, length, action))
		}
		if last == end {
			return
		}
		first = last.Next()
		if wanted {
			continue
		}
		next, ok := s.nextInUse()
		if !ok || end.Less(next) {
			return
		}
		first = next.And(cidr.Mask(length))
	}
}

// measure returns a piece, and moves on past it.
func (s *pieceSweep) measure(first cidr.Key, length int, action fib.Action) piece {
	p, last := piece{first: first, action: action, length: uint8(length)}, first.Last(length)
	var weight int64
	for ; len(s.demand) > 0 && !last.Less(s.demand[0].Key); s.demand = s.demand[1:] {
		if !s.demand[0].Key.Less(first) {
			weight += s.demand[0].Weight
		}
	}
	for ; len(s.installed) > 0 && !last.Less(cidr.KeyOf(s.installed[0].Prefix.Addr())); s.installed = s.installed[1:] {
		p.installed = p.installed || s.installed[0] == p.entry(s.is4)
	}
	p.worth = worthOfWeight(weight).Add(worthOfSpace(length, s.is4))
	return p
}

// nextInUse returns the next key that has demand or starts an installed entry.
func (s *pieceSweep) nextInUse() (next cidr.Key, ok bool) {
	next = cidr.MaxKey
	if len(s.demand) > 0 {
		next = s.demand[0].Key
	}
	if len(s.installed) > 0 {
		next = next.Min(cidr.KeyOf(s.installed[0].Prefix.Addr()))
	}
	return next, len(s.demand)+len(s.installed) > 0
}
