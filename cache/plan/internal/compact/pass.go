package compact

import "math"

// pricePass finds the layout with the most worth less the price of its slots,
// whatever the capacity. It goes up the trie once and down once.
//
// A subtree's best result depends only on the action that it inherits. Most
// actions are of no use to it and give one result, its floor. Going up, each
// subtree lists the actions that do better, and by how much. No lead exceeds
// the price of an entry, since one entry buys any action, and that keeps the
// lists short. An entry of a barred length is priceless, so no best layout has one.
//
// Going down needs no lists. Each lead chains together the leaves that it comes
// from, and an entry's action stays in force on the way to exactly those.
type pricePass struct {
	*spaceTrie
	// price and bonus are for one entry of the family at hand.
	price, bonus worth
	leads        []lead // the lists of the open subtrees, each sorted by action
	// own is, for each node, the chain of the entry that it takes if what it
	// inherits is of no use. It is noLink if that is left to its children.
	own   []leafLink
	next  []leafLink // by leafLink
	picks []pick
}

// lead is how far above its floor a subtree gets by inheriting an action.
type lead struct {
	by         worth
	action     actionID
	head, tail leafLink
}

// leafLink is a leaf in a chain: twice its index, plus 1 if it is punted.
type leafLink uint32

const noLink leafLink = math.MaxUint32

func (l leafLink) node() int32 { return int32(l / 2) }

func newPricePass(t *spaceTrie) *pricePass {
	return &pricePass{spaceTrie: t, own: make([]leafLink, t.size), next: make([]leafLink, 2*int(t.size))}
}

// over returns the pass for some of the families and a capacity. It shares p's
// scratch space.
func (p *pricePass) over(families []spaceFamily, capacity int64) *pricePass {
	part := *p.spaceTrie
	part.families, part.capacity = families, capacity
	part.trimCapacity()
	return &pricePass{spaceTrie: &part, own: p.own, next: p.next}
}

// cost returns the price of a pick of n.
func (p *pricePass) cost(n *space) worth {
	switch {
	case n.split <= 0:
		return p.price
	case n.split == noEntry:
		return priceless
	}
	return times(p.price, n.entries())
}

// entryPrice is never zero, so that no entry is there without a reason.
func entryPrice(slotPrice worth, f spaceFamily) worth {
	return times(slotPrice, f.Width).Max(leastWorth)
}

// run returns the best layout at a price, and a bonus no higher, for each slot.
// At the price zero it is the smallest one that answers every cacheable address.
func (p *pricePass) run(price, bonus worth) layout {
	p.picks = make([]pick, 0, len(p.picks))
	for _, f := range p.families {
		p.price, p.bonus, p.leads = entryPrice(price, f), times(bonus, f.Width), p.leads[:0]
		p.up(f.root)
		chain := noLink
		if len(p.leads) > 0 && p.leads[0].action == puntID {
			chain = p.leads[0].head
		}
		p.down(f.root, chain)
	}
	return p.appraise(p.picks, bonus)
}

// whole reports whether n is not worth looking into: it has no children, or is a
// fork that could not pay for one entry and so is punted as a whole.
func (n *space) whole(price, bonus worth) bool {
	return n.kind < branchSpace || n.kind == forkSpace && !price.Less(n.worth) && (n.installed == absent || bonus == worth{})
}

// up appends the list of node i to p.leads.
func (p *pricePass) up(i int32) {
	n, start := p.node(i), len(p.leads)
	if n.whole(p.price, p.bonus) {
		// A wrong action is no option. A floor below that of a pick says so.
		punt, link := p.cost(n).Add(p.price), leafLink(i)*2
		p.next[link], p.next[link+1] = noLink, noLink
		p.leads = append(p.leads, lead{punt, puntID, link + 1, link + 1})
		if n.action() != puntID {
			p.leads = append(p.leads, lead{punt.Add(n.worth), n.action(), link, link})
		}
		if n.kind == ringSpace {
			return
		}
	} else {
		p.up(i + 1)
		middle := len(p.leads)
		p.up(p.end(i + 1))
		p.merge(start, middle)
	}
	p.offerEntry(i, start)
}

// merge replaces the last two lists by their sum.
func (p *pricePass) merge(start, middle int) {
	end := len(p.leads)
	p.leads = append(p.leads, p.leads[start:middle]...)
	left, right, out := p.leads[end:], p.leads[middle:end], start
	for ; len(left) > 0 && len(right) > 0; out++ {
		switch l, r := &left[0], &right[0]; {
		case l.action < r.action:
			p.leads[out], left = *l, left[1:]
		case l.action > r.action:
			p.leads[out], right = *r, right[1:]
		default:
			p.next[l.tail] = r.head
			p.leads[out], left, right = lead{l.by.Add(r.by), l.action, l.head, r.tail}, left[1:], right[1:]
		}
	}
	out += copy(p.leads[out:], right)
	out += copy(p.leads[out:], left)
	p.leads = p.leads[:out]
}

// offerEntry raises the floor of node i to what its best entry gives, and drops
// the leads that this overtakes. A tie leaves the entries to the children:
// entries that do not nest take fewer writes to change.
func (p *pricePass) offerEntry(i int32, start int) {
	cost := p.cost(p.node(i))
	list, top, own := p.leads[start:], cost, noLink
	for j := range list {
		if top.Less(list[j].by) {
			top, own = list[j].by, list[j].head
		}
	}
	if p.bonus.Positive() && p.node(i).installed == exactly {
		installed := p.installedAt(i)
		for j := range list {
			if by := list[j].by.Add(p.bonus); list[j].action == installed && top.Less(by) {
				top, own = by, list[j].head
			}
		}
	}
	if p.own[i] = own; own == noLink {
		return
	}
	rise, kept := top.Sub(cost), 0
	for j := range list {
		if l := &list[j]; rise.Less(l.by) {
			list[kept] = lead{l.by.Sub(rise), l.action, l.head, l.tail}
			kept++
		}
	}
	p.leads = p.leads[:start+kept]
}

// down appends the entries of node i to p.picks. It takes the rest of the
// inherited action's chain, and returns what lies beyond the node.
func (p *pricePass) down(i int32, inherited leafLink) leafLink {
	n, chain := p.node(i), inherited
	enters := inherited.node() >= p.end(i) && p.own[i] != noLink
	if enters {
		chain = p.own[i]
		action := puntID
		if chain%2 == 0 {
			action = p.node(chain.node()).action()
		}
		p.picks = append(p.picks, pick{i, action})
	}
	if n.whole(p.price, p.bonus) {
		chain = p.next[chain]
	} else {
		chain = p.down(p.end(i+1), p.down(i+1, chain))
	}
	if enters {
		return inherited
	}
	return chain
}
