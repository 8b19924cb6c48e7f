package engine

import (
	"cmp"
	"math"
	"slices"

	"github.com/hotfib/hotfib/fib"
)

const (
	// spaceWorth is the worth of all the address space without any demand. It
	// is far below one packet, and so only breaks ties.
	spaceWorth = 1e-3
	// maxFolded bounds the entries that one punt replaces, and so the search.
	maxFolded = 8
	// foldShare is how much of a hit's worth it costs to fold entries within
	// it, since it must punt for a few writes.
	foldShare = 1.0 / 1024
)

// value is what it costs to let the addresses of a wanted entry miss.
func (n *node) value() float64 {
	switch {
	case n.pinned:
		return math.Inf(1)
	case n.hits(wanted) || n.demoted:
		return n.worth + spaceWorth*n.size()
	}
	return 0
}

// eviction is the cheapest step towards taking an entry out of the wanted set.
// Under a hit with another action, it cannot simply go. Either that hit becomes
// a punt, or the entry and its neighbours are folded into one punt.
type eviction struct {
	node  *node
	price float64
	heir  *node // the hit above, which has the same action
	yield *node // the hit above, which becomes a punt
	fold  *span
}

func (e *Engine) eviction(n *node) eviction {
	above := n.above(wanted)
	switch {
	case !above.hits(wanted):
		return eviction{node: n, price: n.value()}
	case above.on[wanted] == n.on[wanted] && above.wound == 0 && n.wound == 0 && (above.pinned || !n.pinned):
		return eviction{node: n, heir: above}
	}
	yielding := eviction{node: n, price: above.value() + n.value(), yield: above}
	if above.pinned {
		return yielding
	}
	for fork := n; fork != above; fork = fork.parent {
		over, ok := e.room.widen(fork.span, above.span)
		if !ok {
			break
		}
		top := fork
		for top.parent.bits >= over.bits {
			top = top.parent
		}
		count, value := top.appraise()
		if count < 2 {
			continue
		}
		price := max(value, e.demand.within(over)+spaceWorth*over.size()) + foldShare*above.worth
		if count <= maxFolded && price < yielding.price {
			return eviction{node: n, price: price, fold: &over}
		}
		break
	}
	return yielding
}

// appraise counts and values the wanted entries of a subtree, up to one too many to fold.
func (n *node) appraise() (count int, value float64) {
	for m := range n.subtree() {
		if m.on[wanted].present {
			count, value = count+1, value+m.value()
		}
		if count > maxFolded {
			break
		}
	}
	return count, value
}

// writes estimates what the backend needs to follow the eviction.
func (v eviction) writes() int {
	switch {
	case v.fold != nil:
		return 5
	case v.yield != nil:
		return 2
	}
	return 1
}

// cheapest returns the best eviction from a family, or from both for families.
// Its node is nil if there is none.
func (e *Engine) cheapest(family uint8) eviction {
	// Prices rise without notice, as with every hit.
	for n := e.cold.first(family); n != nil; n = e.cold.first(family) {
		v := e.eviction(n)
		if v.price <= n.price {
			return v
		}
		e.cold.offer(n, v.price)
	}
	return eviction{}
}

func (e *Engine) evict(v eviction) {
	switch {
	case v.fold != nil:
		over := e.insert(*v.fold)
		within := slices.Collect(over.subtree())[1:]
		above := over.above(wanted)
		above.worth = max(above.worth-v.price, above.worth/2)
		over.worth, over.admitted = 0, false
		e.want(over, punt)
		for _, n := range within {
			if n.on[wanted].present {
				e.want(n, absent)
			}
		}
		e.requeue(over)
	case v.yield != nil:
		e.stepDown(v.yield)
	default:
		if v.heir != nil {
			v.heir.worth += v.node.worth
		}
		shields := v.node.hits(wanted)
		children := slices.Collect(v.node.children(wanted))
		e.want(v.node, absent)
		if shields {
			e.reprice(children)
		}
	}
}

// stepDown makes a wanted hit miss.
func (e *Engine) stepDown(n *node) {
	if e.room.Disjoint {
		e.want(n, absent)
		return
	}
	n.worth = 0
	e.want(n, punt)
	e.reprice(slices.Collect(n.children(wanted)))
}

func (e *Engine) reprice(nodes []*node) {
	for _, n := range nodes {
		e.requeue(n)
	}
}

// trim evicts until the wanted set fits.
func (e *Engine) trim() {
	if extra := len(e.use[wanted].actions) - e.room.actions; extra > 0 {
		for _, n := range e.usersOfLeast(wanted, extra, func(fib.Action) bool { return true }) {
			e.stepDown(n)
		}
	}
	for {
		family, over := e.room.excess(e.use[wanted].slots)
		if !over {
			return
		}
		e.evict(e.cheapest(family))
	}
}

// usersOfLeast returns the hits of one side that have the least valuable of the
// eligible actions, for so many actions.
func (e *Engine) usersOfLeast(side side, count int, eligible func(fib.Action) bool) (users []*node) {
	type group struct {
		value float64
		users []*node
	}
	var groups []*group
	byAction := map[fib.Action]*group{}
	for n := range e.all() {
		action := n.on[side].action
		if action.IsZero() || !eligible(action) {
			continue
		}
		g := byAction[action]
		if g == nil {
			g = new(group)
			byAction[action], groups = g, append(groups, g)
		}
		g.value, g.users = g.value+max(n.value(), n.worth), append(g.users, n)
	}
	slices.SortStableFunc(groups, func(a, b *group) int { return cmp.Compare(a.value, b.value) })
	for _, g := range groups[:min(count, len(groups))] {
		users = append(users, g.users...)
	}
	return users
}
