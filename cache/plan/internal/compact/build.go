package compact

import (
	"context"
	"math/bits"
	"slices"
	"sort"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// answerRun is a range of addresses with one answer. It ends where the next
// run starts, whose answer differs.
type answerRun struct {
	first  cidr.Key
	action actionID
}

type keyEntry struct {
	first  cidr.Key
	length int32
	action actionID
}

// spacePart is a prefix, with what lies in it.
type spacePart struct {
	first     cidr.Key
	length    int
	runs      []answerRun         // the first may start before the prefix
	demand    []rules.Destination // in any order
	installed []keyEntry
}

// trieBuilder makes a spaceTrie by halving each address space until the parts
// have one answer. Halving also sorts the demand, as far as that is needed.
type trieBuilder struct {
	*spaceTrie
	family        // at hand
	closeAt worth // the lowest price of one of its entries
	// widestSplit is the most by which a leaf may be split. More entries than
	// destinations gain nothing, since one for each answers all that any plan can.
	widestSplit int
	visits      uint
}

// newSpaceTrie builds the trie of a problem, for each family's slot prices from
// its lowest up.
func newSpaceTrie(ctx context.Context, problem Problem, lowestPrices [2]worth) (*spaceTrie, error) {
	index, ids := numberActions(problem.Routes, problem.only)
	b := trieBuilder{spaceTrie: &spaceTrie{actions: index.actions}}
	b.widestSplit = bits.Len(uint(min(max(problem.Destinations, 16), mostEntries))) - 1
	if problem.Inertia == 0 {
		problem.Installed = nil
	}
	b.installed = make(map[int32]actionID, len(problem.Installed))
	var root spacePart // the families share its buffers
	for i, f := range problem.families() {
		if f.Pool == 0 {
			continue
		}
		routes, routeIDs := rules.OfFamily(problem.Routes, f.is4), ids
		if !f.is4 {
			routeIDs = ids[len(ids)-len(routes):]
		}
		b.family, b.closeAt = f, times(lowestPrices[i], f.Width)
		root.runs = answerRuns(root.runs, routes, routeIDs, f.is4)
		root.demand = keyDemands(root.demand, problem, f.is4)
		root.installed = b.keyEntries(rules.OfFamily(problem.Installed, f.is4), index)
		b.families = append(b.families, spaceFamily{f, b.size, lowestPrices[i]})
		b.capacity += min(f.Pool, problem.Slots-b.capacity)
		if err := b.add(ctx, &root, noID); err != nil {
			return nil, err
		}
	}
	return b.spaceTrie, nil
}

// answerRuns flattens one family's routes, whose actions have the IDs. The
// IPv4-mapped block joins the run before it.
func answerRuns(buffer []answerRun, routes []fib.Route, ids []actionID, is4 bool) []answerRun {
	runs := slices.Grow(buffer[:0], len(routes)+len(routes)/4)
	table := rules.Sweep[fib.Route]{Rules: routes}
	for k := (cidr.Key{}); ; {
		route, last := table.Seek(k)
		action := puntID
		if !route.Action.IsZero() {
			action = ids[table.Index()]
		}
		if !is4 && isMapped(k) {
			last = cidr.MappedLast
		} else if len(runs) == 0 || action != runs[len(runs)-1].action {
			runs = append(runs, answerRun{k, action})
		}
		if last == cidr.MaxKey {
			return runs
		}
		k = last.Next()
	}
}

func keyDemands(buffer []rules.Destination, problem Problem, is4 bool) []rules.Destination {
	keyed := slices.Grow(buffer[:0], problem.Destinations)
	for addr, weight := range problem.Demand {
		if addr.Is4() == is4 {
			keyed = append(keyed, rules.Destination{Key: cidr.KeyOf(addr), Weight: weight})
		}
	}
	return keyed
}

// keyEntries leaves out the entries whose action no route has, or whose length is barred.
func (b *trieBuilder) keyEntries(entries []fib.Route, index *actionIndex) []keyEntry {
	known := make([]keyEntry, 0, len(entries))
	for _, e := range entries {
		if id := index.find(e.Action); id != noID && b.Takes(e.Prefix.Bits()) {
			known = append(known, keyEntry{cidr.KeyOf(e.Prefix.Addr()), int32(e.Prefix.Bits()), id})
		}
	}
	return known
}

// add appends the subtree of p. If p's sibling is an idle leaf, beside is its
// action, and a ring of that action may start here. The widest leaf thus stays
// out of the ring, as a good use for a spare slot.
func (b *trieBuilder) add(ctx context.Context, p *spacePart, beside actionID) error {
	i := b.size
	if b.visits++; b.visits%pageNodes == 1 && ctx.Err() != nil {
		return ctx.Err()
	}
	n := space{length: uint8(p.length), split: b.splitOf(p)}
	if p.isInstalled() {
		n.installed = exactly
		b.installed[i], p.installed = p.installed[0].action, p.installed[1:]
	}
	if b.isLeaf(p) {
		if p.hasOneHit() {
			n.value, n.worth = int32(p.runs[0].action), p.weight().Add(worthOfSpace(p.length, b.is4))
		}
		b.push(n)
		return nil
	}

	if n.split > 0 {
		n.split = noEntry // that is left to the children
	}
	b.push(n)
	var halves [2]spacePart
	b.halve(p, &halves)
	var forks bool
	if hole, ring, ok := b.peel(&halves, beside, n.split <= 0); ok {
		forks = beside == puntID && !hole.hasOneHit()
		b.holes = append(b.holes, ringHole{i + 2, hole.first})
		b.push(space{worth: ring, value: int32(beside), split: noEntry, kind: ringSpace})
		if err := b.add(ctx, &hole, noID); err != nil {
			return err
		}
	} else {
		forks = !halves[0].hasOneHit() && !halves[1].hasOneHit()
		idle := [2]actionID{halves[0].idleAction(), halves[1].idleAction()}
		for side := range halves {
			if err := b.add(ctx, &halves[side], idle[1-side]); err != nil {
				return err
			}
		}
	}
	left, right := b.node(i+1), b.node(b.end(i+1))
	n.kind, n.value, n.worth = branchSpace, b.size, left.worth.Add(right.worth)
	n.installed = max(n.installed, min(max(left.installed, right.installed), within))
	if forks && n.split <= 0 {
		n.kind = forkSpace
		if !b.closeAt.Less(n.worth) && n.installed == absent {
			n.kind, n.value = closedSpace, int32(puntID)
			b.truncate(i + 1)
		}
	}
	*b.node(i) = n
	return nil
}

// splitOf returns the split that p would have as a leaf.
func (b *trieBuilder) splitOf(p *spacePart) int8 {
	split := b.nextLength(p.length) - p.length
	switch {
	case split == 0:
		return 0
	case p.length == mappedBits && p.first == besideMapped && b.Takes(mappedBits-1):
		return -1
	case split > b.widestSplit:
		return noEntry
	}
	return int8(split)
}

// isLeaf reports whether no entry within p could do better than those for all of it.
func (b *trieBuilder) isLeaf(p *spacePart) bool {
	switch {
	case len(p.runs) > 1:
		return b.nextLength(p.length+1) == noLength
	case b.splitOf(p) <= 0:
		return true
	case !b.is4 && b.nextLength(p.length) >= mappedBits && cidr.MappedFirst.And(cidr.Mask(p.length)) == p.first:
		return false // some of its parts would be IPv4-mapped
	}
	busy := p.hasOneHit() && len(p.demand) > 0 && b.closeAt.Less(p.weight().Add(worthOfSpace(p.length, b.is4)))
	return !busy && len(p.installed) == 0
}

func (p *spacePart) hasOneHit() bool { return len(p.runs) == 1 && p.runs[0].action != puntID }

func (p *spacePart) isInstalled() bool {
	return len(p.installed) > 0 && int(p.installed[0].length) == p.length
}

func (p *spacePart) weight() worth {
	var weight int64
	for _, d := range p.demand {
		weight += d.Weight
	}
	return worthOfWeight(weight)
}

// idleAction returns the one answer of a part that has no demand and no
// installed entry, and noID for any other part.
func (p *spacePart) idleAction() actionID {
	if len(p.runs) > 1 || len(p.demand) > 0 || len(p.installed) > 0 {
		return noID
	}
	return p.runs[0].action
}

// peel takes idle halves with the action off a prefix for as long as it can. It
// returns what is left and the worth of what it took, if that makes a ring.
//
// Either the prefix and the hole may both have an entry, or the ring is sealed:
// its first leaf cannot be covered, and no prefix between the two may have one.
func (b *trieBuilder) peel(start *[2]spacePart, action actionID, takesEntry bool) (hole spacePart, ring worth, ok bool) {
	if action == noID {
		return hole, ring, false
	}
	halves, sealed := *start, b.splitOf(&start[0]) == noEntry
	var peeled worth
	for leaves := 1; takesEntry || sealed; leaves++ {
		side := slices.Index([]actionID{halves[0].idleAction(), halves[1].idleAction()}, action)
		if side < 0 {
			break
		}
		if action != puntID {
			peeled = peeled.Add(worthOfSpace(halves[side].length, b.is4))
		}
		rest := halves[1-side]
		barred := b.splitOf(&rest) > 0
		if leaves >= 2 && (sealed || !barred) {
			hole, ring, ok = rest, peeled, true
		}
		if b.isLeaf(&rest) || rest.isInstalled() {
			break
		}
		sealed = sealed && barred
		b.halve(&rest, &halves)
	}
	return hole, ring, ok
}

// halve splits a part that is no leaf, and has no installed entry of its own.
func (b *trieBuilder) halve(p *spacePart, halves *[2]spacePart) {
	middle := upperHalf(p.first, p.length)
	r := sort.Search(len(p.runs), func(i int) bool { return !p.runs[i].first.Less(middle) })
	e := sort.Search(len(p.installed), func(i int) bool { return !p.installed[i].first.Less(middle) })
	d := partitionDemand(p.demand, upperHalf(cidr.Key{}, p.length))
	lower, upper := &halves[0], &halves[1]
	lower.first, lower.length, lower.runs, lower.demand, lower.installed = p.first, p.length+1, p.runs[:r], p.demand[:d], p.installed[:e]
	if r == len(p.runs) || p.runs[r].first != middle {
		r--
	}
	upper.first, upper.length, upper.runs, upper.demand, upper.installed = middle, p.length+1, p.runs[r:], p.demand[d:], p.installed[e:]

	// The IPv4-mapped block needs no answer and may have no entry, so its
	// sibling takes the place of their parent.
	if upper.length == mappedBits-1 && upper.first == besideMapped && (len(upper.runs) > 1 || !b.Takes(upper.length)) {
		if upper.length++; len(upper.installed) > 0 && int(upper.installed[0].length) < upper.length {
			upper.installed = upper.installed[1:]
		}
	}
}

// partitionDemand moves the keys without the bit to the front, and counts them.
// The bit is as good as random, so the loop does not branch on it.
func partitionDemand(demand []rules.Destination, bit cidr.Key) int {
	n := 0
	for i, d := range demand {
		demand[i], demand[n] = demand[n], d
		step := 0
		if d.Key.Hi&bit.Hi|d.Key.Lo&bit.Lo == 0 {
			step = 1
		}
		n += step
	}
	return n
}
