// Package compact is the mechanics of plan.Compact and plan.Disjoint, whose
// entries may be any prefixes.
//
// [Solve] puts a price on a slot. The routes become a binary trie of the address
// space (build.go, trie.go). At a fixed price, one pass finds the best entries
// (pass.go). A search moves the price until they just fit (search.go), mixes the
// layouts on either side of it (blend.go), and closes any gap to the bound with
// an exact program (exact.go). A family with a pool has its own price (pools.go).
//
// [SolveDisjoint] needs no trie (pieces.go, disjoint.go). Both meet a budget of
// actions by solving with only some of them (budget.go).
package compact

import (
	"context"
	"errors"
	"iter"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/fib"
)

// Problem is a plan.Problem that has been checked and normalized.
type Problem struct {
	// Routes and Installed are canonical, distinct and sorted. An installed
	// punt has the zero Action.
	Routes, Installed []fib.Route
	// Demand yields canonical addresses with positive weights, whose sum fits
	// an int64, and Destinations says how many.
	Demand       iter.Seq2[netip.Addr, int64]
	Destinations int
	Slots        int64
	IPv4, IPv6   Family
	Actions      int // the most distinct ones, or 0 for any number
	Inertia      float64

	only actionSet // that may hit
}

// Solution is the best entries that the search found.
type Solution struct {
	Entries    []fib.Route // sorted; a punt has the zero Action
	Hit, Bound int64
	// Inert is set if installed entries were favoured, so that Hit may fall
	// short of Bound on purpose.
	Inert bool
}

// The sizes up to which Solve searches without limit. The worst case is cubic in
// them. Where lengths are barred, the demand adds to the trie, so its nodes count.
const (
	exactRoutes = 1000
	exactNodes  = 1 << 14
)

// Solve finds the best entries of any shape. Its only error is that of ctx.
func Solve(ctx context.Context, problem Problem) (Solution, error) {
	return withinBudget(ctx, problem, nested)
}

// solveNested is Solve without the budget of actions.
func solveNested(ctx context.Context, problem Problem) (Solution, error) {
	solution, err := solveAbove(ctx, problem, guessLowestPrices(problem))
	if errors.Is(err, errPriceTooLow) {
		return solveAbove(ctx, problem, [2]worth{})
	}
	return solution, err
}

// guessLowestPrices returns a price of a slot for each family that is most likely
// below the final one, which lets the trie leave out much of a large table. It is
// about the weight of the first destination that would not fit if each took half
// an entry.
func guessLowestPrices(problem Problem) (prices [2]worth) {
	if len(problem.Routes) <= exactRoutes {
		return prices
	}
	var both, of4, of6 [64]int64 // destinations, by the length of their weight
	for addr, weight := range problem.Demand {
		length := bits.Len64(uint64(weight)) - 1
		both[length]++
		if addr.Is4() {
			of4[length]++
		} else {
			of6[length]++
		}
	}
	guess := func(byLength []int64, entries, width int64) worth {
		var heavier int64
		for length, count := range slices.Backward(byLength) {
			if heavier += count; heavier/2 > entries {
				return share(worthOfWeight(1<<length).Div(width), 0.99)
			}
		}
		return worth{}
	}
	v4, v6 := problem.IPv4, problem.IPv6
	if min(v4.Pool, v6.Pool) < problem.Slots {
		return [2]worth{guess(of4[:], v4.Pool/v4.Width, v4.Width), guess(of6[:], v6.Pool/v6.Width, v6.Width)}
	}
	shared := guess(both[:], problem.Slots/min(v4.Width, v6.Width), max(v4.Width, v6.Width))
	return [2]worth{shared, shared}
}

// solveAbove solves the problem on the trie for each family's lowest price and up.
func solveAbove(ctx context.Context, problem Problem, lowestPrices [2]worth) (Solution, error) {
	trie, err := newSpaceTrie(ctx, problem, lowestPrices)
	if err != nil {
		return Solution{}, err
	}
	s := trieSolver{pricePass: newPricePass(trie), rigour: bestWeight, inertia: problem.Inertia}
	barred := slices.ContainsFunc(trie.families, func(f spaceFamily) bool { return f.barsLengths })
	switch {
	case len(problem.Routes) <= exactRoutes && !barred:
		s.rigour = bestOfAll
	case len(problem.Routes) <= exactRoutes && trie.size <= exactNodes:
		s.rigour = exactWeight
	case trie.hasInstalled():
		s.rigour = nearBest
	}
	found, err := s.withinPools(ctx)
	if err != nil {
		return Solution{}, err
	}
	return Solution{
		Entries: trie.entries(found.picks),
		Hit:     weightOf(trie.appraise(found.picks, worth{}).worth),
		Bound:   weightOf(found.bound),
		Inert:   trie.hasInstalled(),
	}, nil
}

// trieSolver runs the searches of one plan.
type trieSolver struct {
	*pricePass
	rigour  rigour
	inertia float64
}

// outcome is entries that fit, with the bound and the price of a slot that hold
// without inertia.
type outcome struct {
	picks        []pick
	bound, price worth
}

// search lets some of the families share a number of slots, whatever their pools.
func (s trieSolver) search(ctx context.Context, families []spaceFamily, slots int64) (outcome, error) {
	pass := s.over(families, slots)
	fresh := priceSearch{pricePass: pass, rigour: s.rigour}
	// Under Zipf's law, the first price is a few times too high.
	if err := fresh.solve(ctx, pass.total().Div(max(pass.capacity, 1)).Div(4)); err != nil {
		return outcome{}, err
	}
	if !pass.hasInstalled() || fresh.best.worth == pass.total() {
		return outcome{fresh.best.picks, fresh.bound, fresh.price}, nil
	}
	steady := priceSearch{pricePass: pass, rigour: s.rigour, bonus: share(fresh.price, s.inertia)}
	err := steady.solve(ctx, fresh.price.Sub(steady.bonus.Div(2)))
	return outcome{steady.best.picks, fresh.bound, fresh.price}, err
}
