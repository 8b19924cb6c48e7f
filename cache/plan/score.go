package plan

import (
	"math"
	"sort"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/internal/cidr"
)

// Score returns the weight of the demand whose longest matching entry is not a
// punt. Whether those answers are right is for [Verify] to say.
//
// Both slices may be in any order. Of two entries with one prefix the later
// counts. Invalid prefixes, invalid addresses and negative weights count for
// nothing, and the sum stops at [math.MaxInt64].
func Score(entries []Entry, demand []Demand) (hit int64) {
	entries = rules.Sorted(entries)
	edges4, edges6 := hitEdges(rules.OfFamily(entries, true)), hitEdges(rules.OfFamily(entries, false))
	for _, d := range demand {
		addr := d.Addr.Unmap()
		if !addr.IsValid() || d.Weight <= 0 {
			continue
		}
		edges, k := edges6, cidr.KeyOf(addr)
		if addr.Is4() {
			edges = edges4
		}
		if sort.Search(len(edges), func(i int) bool { return k.Less(edges[i]) })%2 == 1 {
			hit += min(d.Weight, math.MaxInt64-hit)
		}
	}
	return hit
}

// hitEdges returns the keys at which hits start and stop, in turn.
func hitEdges(entries []Entry) []cidr.Key {
	var edges []cidr.Key
	cache := rules.Sweep[Entry]{Rules: entries}
	for k := (cidr.Key{}); ; {
		entry, last := cache.Seek(k)
		if hitting := len(edges)%2 == 1; hitting == entry.Action.IsZero() {
			edges = append(edges, k)
		}
		if last == cidr.MaxKey {
			return edges
		}
		k = last.Next()
	}
}
