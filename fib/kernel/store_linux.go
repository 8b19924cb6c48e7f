package kernel

import (
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/nlsock"
	"github.com/hotfib/hotfib/lpm"
)

// store holds the kernel's routes of one family, the losing ones included, and
// says what the table should hold for each prefix. It does no I/O.
type store struct {
	family   uint8 // AF_INET or AF_INET6
	prefixes prefixMap
	groups   map[string]*group
	// unsure is the group of the prefixes whose routes are not known.
	unsure *group
	// cacheable counts the prefixes whose groups have a cacheable action.
	cacheable int
	// shadows are the prefixes in the local table that are not host routes.
	shadows lpm.Table[struct{}]

	policy policy
	// mask, if set, is the objection that makes every cacheable route Unsupported.
	mask *objection
	// defaultReported is why the default route is Unsupported, as last logged.
	defaultReported string

	// changed are the prefixes that may have a new answer, and reshadowed those
	// within which any may. They are kept only while tracking is on.
	changed, reshadowed []netip.Prefix
	tracking            bool
}

func newStore(family uint8) *store {
	return &store{
		family:   family,
		prefixes: newPrefixMap(family == unix.AF_INET6),
		groups:   map[string]*group{},
		unsure:   &group{action: unsupported},
	}
}

// answer returns the action that the table should have for p, or zero.
func (s *store) answer(p netip.Prefix) fib.Action {
	g := s.prefixes.get(p).group
	if g == nil {
		return fib.Action{}
	}
	if s.mask != nil && g.action.Cacheable() || s.shadowed(p, g) {
		return unsupported
	}
	return g.action
}

// shadowed reports whether p has a main route within a local one, which is left
// to the kernel. IPv6 tries the local table first, whatever the lengths. IPv4
// takes the longest match of both tables until a rule is first added or deleted,
// and then does as IPv6 does for good, which no dump shows.
func (s *store) shadowed(p netip.Prefix, g *group) bool {
	if !g.action.IsZero() && !g.local() {
		for range s.shadows.Supernets(p) {
			return true
		}
	}
	return false
}

// single returns the group that has just the route with this body.
func (s *store) single(body []byte) *group {
	if g := s.groups[string(body)]; g != nil {
		return g
	}
	return s.intern([]*route{decodeRoute(body)})
}

// intern returns the one group with these routes, or nil for none.
func (s *store) intern(routes []*route) *group {
	if len(routes) == 0 {
		return nil
	}
	if len(routes) > maxRoutes {
		routes = append(routes[:maxRoutes:maxRoutes], overflow)
	}
	name := routes[0].body
	if len(routes) > 1 {
		// It starts with a digit, which is no family, so it is not a body.
		var b strings.Builder
		for _, r := range routes {
			b.WriteString(strconv.Itoa(len(r.body)) + ":" + r.body)
		}
		name = b.String()
	}
	g := s.groups[name]
	if g == nil {
		g = &group{routes: routes, name: name, action: choose(routes, s.family == unix.AF_INET6)}
		s.groups[name] = g
	}
	return g
}

// extend returns g, which may be nil, with the route of single added.
func (s *store) extend(g, single *group) *group {
	if g == nil {
		return single
	}
	return s.intern(with(g.routes, single.routes[0]))
}

// collect forgets the groups that no prefix has. No sweep may be holding any.
func (s *store) collect() {
	maps.DeleteFunc(s.groups, func(_ string, g *group) bool { return g.users == 0 })
}

// set gives p an entry, or none if it has no group.
func (s *store) set(p netip.Prefix, e entry) {
	old := s.prefixes.get(p).group
	s.prefixes.put(p, e)
	if old == e.group {
		return
	}
	if old != nil {
		s.count(old, -1)
		old.some = slices.DeleteFunc(old.some, func(q netip.Prefix) bool { return q == p })
	}
	if g := e.group; g != nil {
		s.count(g, +1)
		if !g.action.Cacheable() && len(g.some) < maxSome {
			g.some = append(g.some, p)
		}
	}
	if s.tracking {
		s.changed = append(s.changed, p)
	}
	if local := e.group != nil && e.group.local(); local || e.group != s.unsure && old != nil {
		s.setShadow(p, local)
	}
}

func (s *store) count(g *group, n int) {
	g.users += n
	if g.action.Cacheable() {
		s.cacheable += n
	}
}

// setUnsure punts p until a dump settles it. With local, it may have a route
// in the local table.
func (s *store) setUnsure(p netip.Prefix, local bool) {
	s.set(p, entry{group: s.unsure})
	if local {
		s.setShadow(p, true)
	}
}

func (s *store) setShadow(p netip.Prefix, on bool) {
	if _, was := s.shadows.Get(p); was == on || p.IsSingleIP() {
		return
	}
	// Neither call can fail, because p is valid.
	if on {
		_ = s.shadows.Insert(p, struct{}{})
	} else {
		_ = s.shadows.Delete(p)
	}
	if s.tracking {
		s.reshadowed = append(s.reshadowed, p)
	}
}

// apply follows a route event, if it can mean only one thing.
//
// That is so when its slot has at most one route before and after. In a tie, an
// event does not always say which route it replaced. And an IPv6 multipath route
// is really a tie of several, whose messages show the attributes of the first
// alone and whose dump may hide any other route that lies between them.
func (s *store) apply(m nlsock.Message, p netip.Prefix, single *group) {
	r := single.routes[0]
	g := s.prefixes.get(p).group
	if g == nil {
		g = &group{}
	}
	old := g.inSlot(r.slot)
	simple := len(old) == 1 && (s.family == unix.AF_INET || len(old[0].hops) < 2 || old[0].nexthop != 0)
	same := len(old) == 1 && old[0].body == r.body
	added := m.Kind == unix.RTM_NEWROUTE
	switch {
	case g == s.unsure || slices.Contains(g.routes, overflow):
		s.setUnsure(p, r.local)
	case added && len(old) == 0:
		s.set(p, entry{group: s.intern(with(g.routes, r))})
	case added && simple && m.Flags&unix.NLM_F_REPLACE != 0:
		s.set(p, entry{group: s.intern(with(without(g.routes, old[0]), r))})
	case !added && simple && same:
		s.set(p, entry{group: s.intern(without(g.routes, old[0]))})
	default:
		s.setUnsure(p, r.local)
	}
}

// suspects returns the prefixes whose routes c may have changed, if all are
// punts. Otherwise it reports that a cache may be giving a wrong answer, be it
// that of such a prefix or, where its routes are dead, of a shorter one.
func (s *store) suspects(c cause) (punts []netip.Prefix, exposed bool) {
	large := map[*group]bool{}
	for _, g := range s.groups {
		switch {
		case g.users == 0 || !c.affects(s.family, g):
		case g.action.Cacheable() || g.action.IsZero():
			return nil, true
		case len(g.some) == g.users:
			punts = append(punts, g.some...)
		default:
			large[g] = true
		}
	}
	if len(large) > 0 {
		punts = slices.AppendSeq(punts, s.prefixes.where(func(e entry) bool { return large[e.group] }))
	}
	return punts, false
}
