package compact

import (
	"context"
	"slices"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
)

// SolveDisjoint finds the best entries that do not nest. Its only error is that of ctx.
//
// They are pieces, and all of a family's take the same slots. So the best plan has
// the first few of each family by worth, and trying every split of the slots is exact.
func SolveDisjoint(ctx context.Context, problem Problem) (Solution, error) {
	return withinBudget(ctx, problem, disjoint)
}

// solveDisjoint is SolveDisjoint without the budget of actions.
func solveDisjoint(ctx context.Context, problem Problem) (Solution, error) {
	r := ranking{families: problem.families(), slots: problem.Slots}
	var installed [2][]piece
	for i, f := range r.families {
		// Growing these by steps would take several times their memory.
		best := bestPieces{most: f.Pool / f.Width}
		best.heap = make([]piece, 0, min(best.most, int64(len(rules.OfFamily(problem.Routes, f.is4))))+1)
		installed[i] = make([]piece, 0, len(rules.OfFamily(problem.Installed, f.is4)))
		err := sweepPieces(ctx, problem, f, func(p piece) bool {
			if p.installed {
				installed[i] = append(installed[i], p)
			}
			return best.offer(p)
		})
		if err != nil {
			return Solution{}, err
		}
		slices.SortFunc(best.heap, byWorth)
		r.pieces[i] = best.heap
	}
	counts, bound := r.choose()
	solution := Solution{Bound: weightOf(bound), Inert: len(installed[0])+len(installed[1]) > 0}

	var bonus [2]worth
	if solution.Inert {
		for i, price := range r.prices(counts) {
			// It is never quite 0, so that ties go to what is installed.
			bonus[i] = share(times(price, r.families[i].Width), problem.Inertia).Add(leastWorth)
			r.favour(i, installed[i], bonus[i])
		}
		counts, _ = r.choose()
	}

	solution.Entries = slices.Grow([]fib.Route(nil), counts[0]+counts[1])
	for i, f := range r.families {
		chosen := r.pieces[i][:counts[i]]
		slices.SortFunc(chosen, byAddress)
		for _, p := range chosen {
			if p.installed {
				p.worth = p.worth.Sub(bonus[i])
			}
			solution.Hit += weightOf(p.worth)
			solution.Entries = append(solution.Entries, p.entry(f.is4))
		}
	}
	return solution, ctx.Err()
}

// bestPieces keeps the most pieces that can fit, and the best one that cannot.
type bestPieces struct {
	most int64
	heap []piece // once it is full, the worst is first
}

// offer reports whether p is among the best so far.
func (b *bestPieces) offer(p piece) bool {
	if int64(len(b.heap)) > b.most {
		if !b.heap[0].worth.Less(p.worth) {
			return false
		}
		b.sink(0, p)
		return true
	}
	b.heap = append(b.heap, p)
	if int64(len(b.heap)) > b.most {
		for i := len(b.heap) / 2; i >= 0; i-- {
			b.sink(i, b.heap[i])
		}
	}
	return true
}

// sink puts p in place of the piece at i, or below it.
func (b *bestPieces) sink(i int, p piece) {
	for child := 2*i + 1; child < len(b.heap); child = 2*i + 1 {
		if child+1 < len(b.heap) && byWorth(b.heap[child+1], b.heap[child]) > 0 {
			child++
		}
		if byWorth(b.heap[child], p) <= 0 {
			break
		}
		b.heap[i], i = b.heap[child], child
	}
	b.heap[i] = p
}

// ranking is the pieces that compete for the slots, each family's best first.
type ranking struct {
	families [2]family
	slots    int64
	pieces   [2][]piece
}

// choose returns how many pieces of each family make the best plan, and its worth.
func (r *ranking) choose() (best [2]int, most worth) {
	fit := func(i int, slots int64) int {
		f := r.families[i]
		return int(min(min(slots, f.Pool)/f.Width, int64(len(r.pieces[i]))))
	}
	var sum worth
	n6 := fit(1, r.slots)
	for _, p := range r.pieces[1][:n6] {
		sum = sum.Add(p.worth)
	}
	best, most = [2]int{0, n6}, sum
	for i, p := range r.pieces[0][:fit(0, r.slots)] {
		sum = sum.Add(p.worth)
		for room := fit(1, r.slots-int64(i+1)*r.families[0].Width); n6 > room; n6-- {
			sum = sum.Sub(r.pieces[1][n6-1].worth)
		}
		if most.Less(sum) {
			best, most = [2]int{i + 1, n6}, sum
		}
	}
	return best, most
}

// prices returns what a slot of each family would earn from the best piece that
// is left out and could have it.
func (r *ranking) prices(counts [2]int) (prices [2]worth) {
	for i, f := range r.families {
		if counts[i] == len(r.pieces[i]) {
			continue
		}
		offer := r.pieces[i][counts[i]].worth.Div(f.Width)
		prices[i] = prices[i].Max(offer)
		if int64(counts[i])*f.Width < f.Pool {
			prices[1-i] = prices[1-i].Max(offer)
		}
	}
	return prices
}

// favour ranks all of a family's installed pieces, with a bonus for each.
func (r *ranking) favour(i int, installed []piece, bonus worth) {
	pieces := slices.DeleteFunc(r.pieces[i], func(p piece) bool { return p.installed })
	pieces = slices.Grow(pieces, len(installed))
	for _, p := range installed {
		p.worth = p.worth.Add(bonus)
		pieces = append(pieces, p)
	}
	slices.SortFunc(pieces, byWorth)
	r.pieces[i] = pieces
}
