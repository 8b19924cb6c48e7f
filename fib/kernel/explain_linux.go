package kernel

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
)

// explained returns the attributes with which to log a reason.
func explained(reason error) []any {
	if o, ok := errors.AsType[*objection](reason); ok {
		return []any{"reason", reason, "cure", o.cure}
	}
	return []any{"reason", reason}
}

func (s *store) public() (Family, netip.Prefix) {
	if s.family == unix.AF_INET {
		return IPv4, netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	}
	return IPv6, netip.PrefixFrom(netip.IPv6Unspecified(), 0)
}

// report tells, once, of what leaves all or most of a family to the kernel
// while the table is in use.
func (f *follower) report() {
	for _, s := range f.stores {
		family, all := s.public()
		var o *objection
		if s.cacheable > 0 {
			o = s.mask
		}
		switch old := f.objections.of(family).Swap(o); {
		case o != nil && (old == nil || *old != *o):
			f.log.Warn("leaving "+familyName(s.family)+" to the kernel", explained(o)...)
		case o == nil && old != nil && s.policy.objection() == nil:
			f.log.Info(familyName(s.family) + " can hit again")
		}

		g := s.prefixes.get(all).group
		if f.doubt != nil || s.policy.objection() != nil || g == s.unsure {
			continue
		}
		why := s.explain(all)
		if why != "" && why != s.defaultReported {
			f.log.Warn("the default route cannot be cached", "prefix", all, "reason", why)
		}
		s.defaultReported = why
	}
}

// explain says why the route for p is Unsupported, or returns "" if it is not.
func (f *follower) explain(p netip.Prefix) string {
	if s := f.storeOf(p); s != nil {
		return s.explain(p)
	}
	return ""
}

func (s *store) explain(p netip.Prefix) string {
	g := s.prefixes.get(p).group
	switch {
	case s.answer(p).Kind() != fib.Unsupported:
		return ""
	case g == s.unsure:
		return "it has just changed, and the next dump will tell how"
	case s.shadowed(p, g):
		return "it lies within a route of the local table"
	case g.action.Cacheable():
		return s.mask.reason
	case slices.Contains(g.routes, overflow):
		return "its prefix has too many routes"
	case slices.ContainsFunc(g.routes, func(r *route) bool { return r.selector != "" }):
		return "its prefix has a route for some sources or types of service only"
	}
	if i := slices.IndexFunc(g.routes, func(r *route) bool { return !r.action.IsZero() }); i >= 0 && g.routes[i].why != "" {
		return g.routes[i].why
	}
	return "the kernel chooses among the routes of its prefix by more than the destination"
}
