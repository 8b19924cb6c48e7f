package compact

import (
	"cmp"
	"math"
	"slices"
)

// patch is a connected part of the trie in which two layouts differ. They agree
// on the action above it and below it, so either side of it is safe whichever
// side the other patches take.
type patch struct {
	slots int64 // that the other layout has more than the base
	worth worth
	taken bool
}

// patchPick is an entry of either layout.
type patchPick struct {
	pick
	patch   int32 // negative if the entry stays in any case
	ofOther bool
}

// blend returns base, which fits, with the best patches of other that still fit.
// The margin is the worth for each slot of the best patch that did not.
func (t *spaceTrie) blend(base, other layout, bonus worth) (mix layout, margin worth) {
	patches, all := t.patches(base.picks, other.picks, bonus)
	type offer struct {
		density worth
		index   int
	}
	var offers []offer
	free := t.capacity - base.slots
	for i, p := range patches {
		switch {
		case !p.worth.Positive():
		case p.slots <= 0:
			patches[i].taken, free = true, free-p.slots
		default:
			offers = append(offers, offer{p.worth.Div(p.slots), i})
		}
	}
	slices.SortFunc(offers, func(a, b offer) int {
		// Of equals the large go first, as the small can fill what they leave.
		return cmp.Or(b.density.Compare(a.density), cmp.Compare(patches[b.index].slots, patches[a.index].slots), a.index-b.index)
	})
	for _, o := range offers {
		if p := &patches[o.index]; p.slots <= free {
			p.taken, free = true, free-p.slots
		} else {
			margin = margin.Max(o.density)
		}
	}
	picks := make([]pick, 0, len(base.picks))
	for _, p := range all {
		if p.patch < 0 || patches[p.patch].taken == p.ofOther {
			picks = append(picks, p.pick)
		}
	}
	return t.appraise(picks, bonus), margin
}

// patches returns where two layouts differ, and the entries of both by node.
func (t *spaceTrie) patches(base, other []pick, bonus worth) (patches []patch, all []patchPick) {
	type scope struct {
		end         int32
		base, other actionID // in force
		patch       int32
	}
	path := []scope{{end: math.MaxInt32}}
	all = make([]patchPick, 0, len(other))
	for len(base)+len(other) > 0 {
		inBase := len(other) == 0 || len(base) > 0 && base[0].node <= other[0].node
		inOther := len(base) == 0 || len(other) > 0 && other[0].node <= base[0].node
		var node int32
		if inBase {
			node = base[0].node
		} else {
			node = other[0].node
		}
		for path[len(path)-1].end <= node {
			path = path[:len(path)-1]
		}
		s := path[len(path)-1]
		s.end = t.end(node)
		if s.base == s.other {
			if inBase && inOther && base[0] == other[0] {
				all = append(all, patchPick{pick: base[0], patch: -1})
				path = append(path, scope{end: s.end, base: base[0].action, other: base[0].action})
				base, other = base[1:], other[1:]
				continue
			}
			s.patch, patches = int32(len(patches)), append(patches, patch{})
		}
		p := &patches[s.patch]
		if inBase {
			p.slots, p.worth = p.slots-t.width(node), p.worth.Sub(t.adds(base[0], s.base, bonus))
			all, s.base, base = append(all, patchPick{base[0], s.patch, false}), base[0].action, base[1:]
		}
		if inOther {
			p.slots, p.worth = p.slots+t.width(node), p.worth.Add(t.adds(other[0], s.other, bonus))
			all, s.other, other = append(all, patchPick{other[0], s.patch, true}), other[0].action, other[1:]
		}
		path = append(path, s)
	}
	return patches, all
}

// fill spends the free slots of l on the best leaves that it does not answer.
func (t *spaceTrie) fill(l layout, bonus worth) layout {
	if l.slots == t.capacity {
		return l
	}
	var picks []pick
	var above pickPath
	rest := l.picks
	for _, f := range t.families {
		if f.Width > t.capacity-l.slots {
			for ; len(rest) > 0 && rest[0].node < t.end(f.root); rest = rest[1:] {
				picks = append(picks, rest[0])
			}
			continue
		}
		for i := f.root; i < t.end(f.root); i++ {
			n, inherited := t.node(i), above.inherited(t, i)
			switch {
			case len(rest) > 0 && rest[0].node == i:
				picks, above, rest = append(picks, rest[0]), append(above, rest[0]), rest[1:]
			case n.kind == leafSpace && n.split != noEntry && n.action() != inherited:
				picks = append(picks, pick{i, n.action()})
			}
		}
	}
	if len(picks) == len(l.picks) {
		return l
	}
	l, _ = t.blend(l, layout{picks: picks}, bonus)
	return l
}
