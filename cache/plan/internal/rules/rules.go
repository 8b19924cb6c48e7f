// Package rules works on sorted lists of routes or entries, which planners take
// in place of a trie.
package rules

import (
	"cmp"
	"net/netip"
	"slices"
	"sort"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// Rule is a prefix with an action: a route, or an entry of a cache.
type Rule interface {
	~struct {
		Prefix netip.Prefix
		Action fib.Action
	}
}

// Sorted returns a canonical, distinct and sorted copy of the valid rules.
func Sorted[R Rule](rules []R) []R {
	type place struct {
		prefix netip.Prefix
		index  int
	}
	places := make([]place, 0, len(rules))
	for i, r := range rules {
		if prefix, err := cidr.Prefix(fib.Route(r).Prefix); err == nil {
			places = append(places, place{prefix, i})
		}
	}
	slices.SortFunc(places, func(a, b place) int {
		return cmp.Or(cidr.Compare(a.prefix, b.prefix), b.index-a.index)
	})
	places = slices.CompactFunc(places, func(a, b place) bool { return a.prefix == b.prefix })
	sorted := make([]R, len(places))
	for i, p := range places {
		sorted[i] = R(fib.Route{Prefix: p.prefix, Action: fib.Route(rules[p.index]).Action})
	}
	return sorted
}

// OfFamily returns the IPv4 or the IPv6 part of sorted rules.
func OfFamily[R Rule](rules []R, is4 bool) []R {
	n := sort.Search(len(rules), func(i int) bool { return fib.Route(rules[i]).Prefix.Addr().Is6() })
	if is4 {
		return rules[:n]
	}
	return rules[n:]
}

// Convert copies routes as entries, or entries as routes. None give nil.
func Convert[To, From Rule](rules []From) []To {
	converted := slices.Grow([]To(nil), len(rules))
	for _, r := range rules {
		converted = append(converted, To(fib.Route(r)))
	}
	return converted
}
