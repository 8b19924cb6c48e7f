package bgpfile

// The best path is chosen as in RFC 4271, section 9.1.2.2, and RFC 4456, as far
// as a file tells: it has neither IGP costs nor the router's own weights.

import (
	"cmp"
	"net/netip"
	"slices"
)

// defaultLocalPref is what routers assume for a path without the attribute.
const defaultLocalPref = 100

// speaker is the peer that a path came from. What a file does not tell is zero.
type speaker struct {
	addr, id    netip.Addr
	as, localAS uint32
	as4         bool // AS numbers in its paths have four bytes
}

// isInternal tells iBGP. A table dump lacks the local AS, but only an internal
// peer both sends a preference and leaves its own AS off the path.
func (s speaker) isInternal(firstAS uint32, hasLocalPref bool) bool {
	if s.localAS != 0 {
		return s.as == s.localAS
	}
	return hasLocalPref && firstAS != s.as
}

// merit is what a path is judged by.
type merit struct {
	place     uint16 // in a dump by BIRD, which lists the path that it chose first
	own       bool   // the router's own route
	localPref uint32
	length    uint16 // of the AS path
	origin    uint8
	neighbour uint32 // the first AS of the path
	med       uint32
	internal  bool
	routerID  uint32
	clusters  uint16
}

// withinPeer keeps what ranks the paths of a single peer.
func (m merit) withinPeer() merit { return merit{localPref: m.localPref, length: m.length} }

// compareEarly makes the comparisons that come before the MED. The better is less.
func (m merit) compareEarly(o merit) int {
	return cmp.Or(cmp.Compare(m.place, o.place), compareBools(o.own, m.own),
		cmp.Compare(o.localPref, m.localPref), cmp.Compare(m.length, o.length), cmp.Compare(m.origin, o.origin))
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}

// best returns the best of at least one path, and whether only identifiers set
// it above another peer's path to another next hop.
func (n *names) best(paths []path) (best path, tied bool) {
	if len(paths) == 1 {
		return paths[0], false
	}
	of := func(p path) *merit { return &n.merits.values[p.merit] }
	first := of(slices.MinFunc(paths, func(a, b path) int { return of(a).compareEarly(*of(b)) }))
	var room [16]path
	left := room[:0]
	for _, p := range paths {
		if of(p).compareEarly(*first) == 0 {
			left = append(left, p)
		}
	}
	// MEDs compare only within a neighbouring AS, so they rule paths out and
	// cannot be part of an order.
	slices.SortFunc(left, func(a, b path) int {
		return cmp.Or(cmp.Compare(of(a).neighbour, of(b).neighbour), cmp.Compare(of(a).med, of(b).med))
	})
	lowest, kept := of(left[0]), left[:0]
	for _, p := range left {
		if of(p).neighbour != lowest.neighbour {
			lowest = of(p)
		}
		if of(p).med == lowest.med {
			kept = append(kept, p)
		}
	}
	best = slices.MinFunc(kept, func(a, b path) int {
		x, y := of(a), of(b)
		order := cmp.Or(compareBools(x.internal, y.internal), cmp.Compare(x.routerID, y.routerID), cmp.Compare(x.clusters, y.clusters))
		if order == 0 && a.peer != b.peer {
			order = n.speakers.values[a.peer].Compare(n.speakers.values[b.peer])
		}
		return cmp.Or(order, cmp.Compare(a.id, b.id))
	})
	return best, slices.ContainsFunc(kept, func(p path) bool {
		return p.peer != best.peer && p.hop != best.hop && of(p).internal == of(best).internal
	})
}
