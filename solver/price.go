package solver

import (
	"slices"

	"github.com/hotfib/hotfib/internal/int128"
)

// Put a price on weight and forget the capacity: the set with the most profit
// less cost is then one pass over the forest. Its gain plus the price of the
// whole capacity bounds every solution. This file finds the price with the
// lowest bound, and what each choice costs at that price.

// price is profit per weight, as a fraction whose weight is positive.
type price amount

// gain is the profit of a less its cost, times the price's weight.
func (p price) gain(a amount) int128.Int {
	return int128.Product(a.profit, p.weight).Sub(int128.Product(a.weight, p.profit))
}

// cost is the price of a weight, in the units of gain.
func (p price) cost(weight int64) int128.Int { return int128.Product(weight, p.profit) }

// outcome is a gain or a loss for each of the two things that a vertex can be.
type outcome struct{ chosen, skipped int128.Int }

func (o outcome) best() int128.Int { return o.chosen.Max(o.skipped) }

// gains returns the best gain of each subtree.
func (in instance) gains(p price) []outcome {
	gains := make([]outcome, len(in.nodes))
	for i := range in.nodes {
		n, g := &in.nodes[i], &gains[i]
		g.chosen = g.chosen.Add(p.gain(n.own()))
		if n.parent == NoParent {
			continue
		}
		covered := g.chosen
		if in.punts {
			covered = covered.Max(g.skipped.Sub(p.cost(n.weight)))
		}
		parent := &gains[n.parent]
		parent.chosen = parent.chosen.Add(covered)
		parent.skipped = parent.skipped.Add(g.best())
	}
	return gains
}

// bestAt marks the smallest set with the best gain, and returns its amount.
func (in instance) bestAt(p price) (marked []bool, sum amount) {
	gains, marked := in.gains(p), make([]bool, len(in.nodes))
	for i := len(in.nodes) - 1; i >= 0; i-- {
		n, g := &in.nodes[i], gains[i]
		covered := n.parent != NoParent && marked[n.parent]
		if covered {
			g.skipped = g.skipped.Sub(p.cost(n.weight))
		}
		if marked[i] = g.skipped.Less(g.chosen) || covered && !in.punts; marked[i] {
			sum = sum.plus(n.own())
		} else if covered {
			sum.weight += n.weight
		}
	}
	return marked, sum
}

// relaxation is what the search for the price finds.
type relaxation struct {
	price price
	base  selection // fits, and has the best gain at the price
	slack int64     // the capacity that base leaves
}

// bound is a profit that no solution exceeds.
func (r relaxation) bound() int64 {
	return r.base.profit + r.price.cost(r.slack).Div(r.price.weight).Int64()
}

// allowance is the most gain that a solution can give up, against base, and
// still earn the target. The target must be from base's profit to the bound.
func (r relaxation) allowance(target int64) int128.Int {
	return r.price.cost(r.slack).Sub(int128.Product(target-r.base.profit, r.price.weight))
}

// relax finds the price by intersecting the lines of a set that fits and one
// that does not.
//
// The best sets are nested: as the price falls they only grow. So what a set
// that fits holds is taken for good, and what one that is too heavy leaves out
// is dropped for good. The two sets are then always nothing and everything, and
// the passes shrink as those of a quickselect do.
func (in instance) relax() relaxation {
	if in.total().weight <= in.capacity {
		rest, taken := in.decide(slices.Repeat([]decision{take}, len(in.nodes)))
		return relaxation{price{weight: 1}, taken, rest.capacity}
	}
	var r relaxation
	for {
		r.price = price(in.total())
		marked, sum := in.bestAt(r.price)
		if sum.profit == 0 {
			break
		}
		fits := sum.weight <= in.capacity
		decisions := make([]decision, len(marked))
		for i := range marked {
			if marked[i] && fits {
				decisions[i] = take
			} else if !marked[i] && !fits {
				decisions[i] = drop
			}
		}
		var taken selection
		in, taken = in.decide(decisions)
		r.base.add(taken)
	}
	rest, taken := in.takeOnly(in.fillWithTies(r.price))
	r.base.add(taken)
	r.slack = rest.capacity
	return r
}

// fillWithTies works on an instance whose best gain is 0. It marks subtrees
// that lose nothing, as many as fit, which most often fills the capacity.
func (in instance) fillWithTies(p price) (marked []bool) {
	marked, free := make([]bool, len(in.nodes)), in.capacity
	unmarked := make([]amount, len(in.nodes)) // of each subtree
	for i := range in.nodes {
		n := &in.nodes[i]
		rest := unmarked[i].plus(n.own())
		if rest.weight <= free && p.gain(rest) == (int128.Int{}) {
			marked[i], free = true, free-rest.weight
		} else if n.parent != NoParent {
			unmarked[n.parent] = unmarked[n.parent].plus(rest)
		}
	}
	for i := len(in.nodes) - 1; i >= 0; i-- {
		if parent := in.nodes[i].parent; parent != NoParent && marked[parent] {
			marked[i] = true
		}
	}
	return marked
}

// losses returns, for each vertex, the least gain that a whole solution gives
// up by choosing it and by skipping it. One of the two is always 0.
func (in instance) losses(p price) []outcome {
	losses := in.gains(p) // overwritten from the roots down
	for i := len(in.nodes) - 1; i >= 0; i-- {
		n, g := &in.nodes[i], losses[i]
		loss := outcome{g.best().Sub(g.chosen), g.best().Sub(g.skipped)}
		if n.parent != NoParent {
			above := losses[n.parent]
			loss = outcome{loss.chosen.Add(above.skipped), loss.skipped.Add(above.skipped)}
			covered := g.chosen
			if in.punts {
				punt := g.skipped.Sub(p.cost(n.weight))
				covered = covered.Max(punt)
				loss.skipped = loss.skipped.Min(above.chosen.Add(covered.Sub(punt)))
			}
			loss.chosen = loss.chosen.Min(above.chosen.Add(covered.Sub(g.chosen)))
		}
		losses[i] = loss
	}
	return losses
}

// settled decides each vertex whose other choice loses more than the allowance,
// or does not fit.
func (in instance) settled(p price, allowance int128.Int) []decision {
	decisions := make([]decision, len(in.nodes))
	for i, loss := range in.losses(p) {
		if allowance.Less(loss.skipped) {
			decisions[i] = take
		} else if allowance.Less(loss.chosen) {
			decisions[i] = drop
		}
	}
	if !in.punts {
		return decisions
	}
	// Where a punt would lose too much, a vertex needs its child chosen. Along a
	// chain that soon outweighs the capacity.
	needs := make([]int64, len(in.nodes))
	for i, g := range in.gains(p) {
		n := &in.nodes[i]
		if needs[i] += n.own().weight; needs[i] > in.capacity {
			decisions[i] = drop
		}
		switch {
		case n.parent == NoParent:
		case allowance.Less(g.chosen.Sub(g.skipped.Sub(p.cost(n.weight)))):
			needs[n.parent] += needs[i]
		default:
			needs[n.parent] += n.weight
		}
	}
	return decisions
}
