package engine

import (
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/internal/cidr"
)

// Set is canonical prefixes in order. They may nest.
type Set []netip.Prefix

func (s Set) search(prefix netip.Prefix) (int, bool) {
	return slices.BinarySearchFunc(s, prefix, cidr.Compare)
}

// With adds a prefix, in place.
func (s Set) With(prefix netip.Prefix) Set {
	if i, found := s.search(prefix); !found {
		return slices.Insert(s, i, prefix)
	}
	return s
}

// Without removes a prefix, in place.
func (s Set) Without(prefix netip.Prefix) Set {
	if i, found := s.search(prefix); found {
		return slices.Delete(s, i, i+1)
	}
	return s
}

// Has reports whether the set has exactly this prefix.
func (s Set) Has(prefix netip.Prefix) bool {
	_, found := s.search(prefix)
	return found
}

// Covers reports whether prefix lies within one of the set.
func (s Set) Covers(prefix netip.Prefix) bool {
	for len(s) > 0 {
		i, found := s.search(prefix)
		if found || i > 0 && cidr.Covers(s[i-1], prefix) {
			return true
		}
		if i == 0 || s[i-1].Addr().Is4() != prefix.Addr().Is4() {
			break
		}
		// Whatever covers prefix covers the one before it too.
		at := spanOf(prefix)
		prefix, s = at.withBits(at.key.Common(spanOf(s[i-1]).key)).prefix(), s[:i]
	}
	return false
}

// inside returns the part of the set that lies within prefix.
func (s Set) inside(prefix netip.Prefix) Set {
	start, _ := s.search(prefix)
	end := start
	for end < len(s) && cidr.Covers(prefix, s[end]) {
		end++
	}
	return s[start:end]
}

// Outermost returns the prefixes that lie within no other.
func (s Set) Outermost() (outer Set) {
	for _, p := range s {
		if len(outer) == 0 || !cidr.Covers(outer[len(outer)-1], p) {
			outer = append(outer, p)
		}
	}
	return outer
}
