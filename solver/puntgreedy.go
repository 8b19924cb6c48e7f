package solver

import (
	"context"

	"github.com/hotfib/hotfib/internal/int128"
)

// PuntGreedy solves the problem with punts by a heuristic, in O(n log n) time
// and O(n) memory. The punt set of a vertex is the vertex and a punt for each
// child. PuntGreedy takes the densest punt set again and again, counting only
// the weight that the solution does not hold yet.
//
// It has no guarantee and gives no bound, but on routing tables it comes very
// near [Optimal].
type PuntGreedy struct {
	// NoRefill stops at the first punt set that does not fit, and returns the
	// better of that set and those before it. By default the search goes on
	// until nothing more fits.
	NoRefill bool
}

// Solve implements [Solver].
func (g PuntGreedy) Solve(ctx context.Context, forest *Forest, capacity int64) (Solution, error) {
	in, err := forest.pose(capacity, withPunts)
	if err != nil {
		return Solution{}, err
	}
	best, err := g.solve(ctx, in)
	if err != nil {
		return Solution{}, err
	}
	return forest.solution(best, withPunts), nil
}

// solve works on a trimmed instance with punts.
func (g PuntGreedy) solve(ctx context.Context, in instance) (selection, error) {
	p := newPuntPacker(in)
	misfit, err := p.pack(ctx, g.NoRefill)
	if err != nil || misfit == noMisfit || in.nodes[misfit].profit <= p.taken.profit {
		return p.taken, err
	}
	p = newPuntPacker(in)
	p.take(misfit)
	if !g.NoRefill {
		_, err = p.pack(ctx, false)
	}
	return p.taken, err
}

const noMisfit = -1

// puntPacker is a solution under construction.
type puntPacker struct {
	nodes    []node
	family   family
	roles    []role
	residual []amount // of each punt set, less what the solution holds
	queue    densityQueue
	free     int64
	taken    selection
}

func newPuntPacker(in instance) *puntPacker {
	residual := in.leastSets()
	return &puntPacker{
		nodes: in.nodes, family: in.family(), roles: make([]role, len(in.nodes)),
		residual: residual, queue: newDensityQueue(residual), free: in.capacity,
	}
}

// pack takes punt sets in order of density. Of those that did not fit, it
// returns the one with the most profit.
func (p *puntPacker) pack(ctx context.Context, stopAtMisfit bool) (misfit int32, err error) {
	misfit = noMisfit
	pace := pacer{ctx: ctx}
	for {
		if err := pace.step(1); err != nil {
			return misfit, err
		}
		v, ok := p.queue.pop()
		switch {
		case !ok:
			return misfit, nil
		case p.roles[v] == chosen:
		case p.residual[v].weight <= p.free:
			p.take(v)
		case p.free == 0:
			// Whatever is free of weight is densest, and so has been taken.
			return misfit, nil
		case stopAtMisfit:
			return v, nil
		case misfit == noMisfit || p.nodes[v].profit > p.nodes[misfit].profit:
			// A set that does not fit never will: it loses weight only as fast
			// as the free capacity does.
			misfit = v
		}
	}
}

func (p *puntPacker) take(v int32) {
	p.free -= p.residual[v].weight
	p.taken.ids = append(p.taken.ids, p.nodes[v].id)
	p.taken.profit += p.nodes[v].profit
	if parent := p.nodes[v].parent; p.roles[v] == unused && parent != NoParent {
		p.lighten(parent, p.nodes[v].weight)
	}
	p.roles[v] = chosen
	for _, child := range p.family.children(v) {
		if p.roles[child] == unused {
			p.roles[child] = punted
			p.lighten(child, p.nodes[child].weight)
		}
	}
}

func (p *puntPacker) lighten(v int32, by int64) {
	p.residual[v].weight -= by
	p.queue.raise(v)
}

// densityQueue is a binary heap of the places in a slice of amounts, densest
// first, then lightest, then lowest. It is typed, unlike container/heap,
// because planning spends most of its time here.
type densityQueue struct {
	amounts []amount
	heap    []int32
	slots   []int32 // where each place is in heap, or popped
}

const popped = -1

func newDensityQueue(amounts []amount) densityQueue {
	q := densityQueue{amounts, make([]int32, len(amounts)), make([]int32, len(amounts))}
	for i := range amounts {
		q.set(i, int32(i))
	}
	for i := len(amounts)/2 - 1; i >= 0; i-- {
		q.sink(i, q.heap[i])
	}
	return q
}

func (q *densityQueue) before(u, v int32) bool {
	a, b := q.amounts[u], q.amounts[v]
	if ours, theirs := int128.Product(a.profit, b.weight), int128.Product(b.profit, a.weight); ours != theirs {
		return theirs.Less(ours)
	}
	return a.weight < b.weight || a.weight == b.weight && u < v
}

func (q *densityQueue) set(slot int, v int32) { q.heap[slot], q.slots[v] = v, int32(slot) }

func (q *densityQueue) pop() (int32, bool) {
	if len(q.heap) == 0 {
		return 0, false
	}
	top, last := q.heap[0], q.heap[len(q.heap)-1]
	if q.heap = q.heap[:len(q.heap)-1]; len(q.heap) > 0 {
		q.sink(0, last)
	}
	q.slots[top] = popped
	return top, true
}

// sink puts v in the slot, or as far below it as v belongs.
func (q *densityQueue) sink(slot int, v int32) {
	for child := 2*slot + 1; child < len(q.heap); slot, child = child, 2*child+1 {
		if child+1 < len(q.heap) && q.before(q.heap[child+1], q.heap[child]) {
			child++
		}
		if !q.before(q.heap[child], v) {
			break
		}
		q.set(slot, q.heap[child])
	}
	q.set(slot, v)
}

// raise restores the order after v has become denser.
func (q *densityQueue) raise(v int32) {
	slot := int(q.slots[v])
	if slot == popped {
		return
	}
	for ; slot > 0 && q.before(v, q.heap[(slot-1)/2]); slot = (slot - 1) / 2 {
		q.set(slot, q.heap[(slot-1)/2])
	}
	q.set(slot, v)
}
