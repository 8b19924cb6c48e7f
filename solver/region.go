package solver

import (
	"context"
	"iter"

	"github.com/hotfib/hotfib/internal/int128"
)

// region is a subtree less the denser regions inside it. Taking the densest
// subtree out of a forest, again and again, cuts it into regions.
type region struct {
	root int32
	amount
}

// before is the order in which regions are taken. Ties go to the earlier root,
// and so to the lighter of two nested subtrees.
func (r region) before(other region) bool {
	return r.denser(other.amount) || !other.denser(r.amount) && r.root < other.root
}

// packing is a solution without punts, and what is known of the best one.
type packing struct {
	marked []bool // the roots of the subtrees taken, and maybe more of them
	profit int64
	bound  int64
}

// regionSteps is about what it costs to find a region and put it in order.
const regionSteps = 256

// pack takes the regions of a trimmed instance up to the first that does not
// fit. If the whole tree around that one earns more, it takes that instead.
// Together the two reach the bound, so the better earns at least half of it.
func (in instance) pack(ctx context.Context, regions iter.Seq[region]) (packing, error) {
	p, free, pace := packing{marked: make([]bool, len(in.nodes))}, in.capacity, pacer{ctx: ctx}
	for r := range regions {
		if err := pace.step(regionSteps); err != nil {
			return packing{}, err
		}
		if r.profit == 0 {
			break
		}
		if r.weight > free {
			p.bound += int128.Product(r.profit, free).Div(r.weight).Int64()
			root := r.root
			for in.nodes[root].parent != NoParent {
				root = in.nodes[root].parent
			}
			if tree := in.leastSets()[root]; tree.profit > p.profit {
				clear(p.marked)
				p.marked[root], p.profit = true, tree.profit
			}
			break
		}
		p.marked[r.root], free = true, free-r.weight
		p.profit, p.bound = p.profit+r.profit, p.bound+r.profit
	}
	return p, ctx.Err()
}

// unpack turns a packing into a solution, and refills it unless told not to.
func (f *Forest) unpack(ctx context.Context, in instance, p packing, noRefill bool) (Solution, error) {
	if noRefill {
		return f.solution(in.selectionOf(p.marked), withoutPunts).bounded(p.bound), nil
	}
	taken, err := in.refill(ctx, p.marked)
	if err != nil {
		return Solution{}, err
	}
	return f.solution(taken, withoutPunts).bounded(p.bound), nil
}

// maxRefills keeps refill within O(n log n). Only a contrived forest needs more
// than a few rounds.
const maxRefills = 32

// refill adds to the marked subtrees until no profit fits in what they leave.
func (in instance) refill(ctx context.Context, marked []bool) (all selection, err error) {
	for round := 0; ctx.Err() == nil; round++ {
		rest, taken := in.takeOnly(marked)
		all.add(taken)
		if in = rest.trim(nil); len(in.nodes) == 0 || round == maxRefills {
			return all, nil
		}
		// Parts of a region that is passed over may still fit: the next round
		// finds them, once trim has dropped what is too heavy.
		marked = in.markFitting(in.heapRegions())
	}
	return selection{}, ctx.Err()
}

// markFitting takes regions in order, passing over those that do not fit and
// those above them.
func (in instance) markFitting(regions iter.Seq[region]) (marked []bool) {
	marked, blocked, free := make([]bool, len(in.nodes)), make([]bool, len(in.nodes)), in.capacity
	for r := range regions {
		if r.profit > 0 && r.weight <= free && !blocked[r.root] {
			marked[r.root], free = true, free-r.weight
			continue
		}
		for v := r.root; v != NoParent && !blocked[v]; v = in.nodes[v].parent {
			blocked[v] = true
		}
	}
	return marked
}
