package compact

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
)

// Once it is decided which actions may hit, the routes of the others are like any
// that are never hits, and the problem is one without a budget. So the work here
// is to choose the actions.

const (
	// everyChoiceSteps limits the routes and destinations, summed over every
	// choice of actions, up to which all of those are tried.
	everyChoiceSteps = 1 << 16
	pricingRounds    = 16
	// An action's total is far less noisy than one entry's, and so is given this
	// much of the inertia.
	actionInertia = 1.0 / 8
)

// actionSet is the actions that may hit. The nil set has every cacheable one.
type actionSet map[fib.Action]bool

func (s actionSet) has(action fib.Action) bool {
	if s == nil {
		return action.Cacheable()
	}
	return s[action]
}

// actionsOf returns the distinct actions of the entries that hit, in their order.
func actionsOf(entries []fib.Route) (list []fib.Action, set actionSet) {
	set = actionSet{}
	for _, e := range entries {
		if !e.Action.IsZero() && !set[e.Action] {
			list, set[e.Action] = append(list, e.Action), true
		}
	}
	return list, set
}

// shape is a kind of plan.
type shape uint8

const (
	nested shape = iota
	disjoint
)

func (s shape) solve(ctx context.Context, problem Problem) (Solution, error) {
	if s == disjoint {
		return solveDisjoint(ctx, problem)
	}
	return solveNested(ctx, problem)
}

// withinBudget solves a problem with at most its number of actions.
func withinBudget(ctx context.Context, problem Problem, shape shape) (Solution, error) {
	free, err := shape.solve(ctx, problem)
	if err != nil || problem.Actions == 0 {
		return free, err
	}
	wanted, _ := actionsOf(free.Entries)
	if len(wanted) <= problem.Actions {
		return free, nil
	}
	b, err := newBudget(ctx, problem)
	if err != nil {
		return Solution{}, err
	}

	choices, exhaustive := b.everyChoice()
	bound := free.Bound
	if !exhaustive {
		priced, allDemand, ofPieces := b.byPrice()
		choices, bound = [][]int{priced}, min(bound, allDemand)
		if shape == disjoint {
			bound = min(bound, ofPieces)
		} else if busiest := b.top(b.favoured(b.hits(free.Entries))); !slices.Equal(busiest, priced) {
			// Pieces underrate an action whose route has many holes.
			choices = append(choices, busiest)
		}
	}

	var best Solution
	var bestScore worth
	var highest int64
	for i, choice := range choices {
		problem.only = b.setOf(choice, wanted)
		solution, err := shape.solve(ctx, problem)
		if err != nil {
			return Solution{}, err
		}
		highest = max(highest, solution.Bound)
		if score := sum(b.favoured(b.hits(solution.Entries))); i == 0 || bestScore.Less(score) {
			best, bestScore = solution, score
		}
	}
	best.Bound = bound
	if exhaustive {
		best.Bound = min(bound, highest)
	}
	return best, nil
}

// budget chooses among the actions that have demand, which it numbers. A choice
// is a rising list of those numbers.
type budget struct {
	Problem
	busy      ranking // every piece that has demand
	actionOf  [2][]int32
	actions   []fib.Action
	numbers   map[fib.Action]int
	demand    [2][]rules.Destination
	installed actionSet // if there is inertia
}

func newBudget(ctx context.Context, problem Problem) (*budget, error) {
	b := &budget{Problem: problem, busy: ranking{families: problem.families(), slots: problem.Slots}, numbers: map[fib.Action]int{}}
	if problem.Inertia > 0 {
		_, b.installed = actionsOf(problem.Installed)
	}
	for i, f := range b.busy.families {
		var pieces []piece
		err := sweepPieces(ctx, problem, f, func(p piece) bool {
			if weightOf(p.worth) > 0 {
				pieces = append(pieces, p)
			}
			return false
		})
		if err != nil {
			return nil, err
		}
		slices.SortFunc(pieces, byWorth)
		for _, p := range pieces {
			n, ok := b.numbers[p.action]
			if !ok {
				n = len(b.actions)
				b.numbers[p.action], b.actions = n, append(b.actions, p.action)
			}
			b.actionOf[i] = append(b.actionOf[i], int32(n))
		}
		b.busy.pieces[i], b.demand[i] = pieces, rules.Destinations(problem.Demand, f.is4)
	}
	return b, nil
}

// everyChoice returns them all, if they are few.
func (b *budget) everyChoice() (choices [][]int, ok bool) {
	size := min(b.Actions, len(b.actions))
	most := everyChoiceSteps / (len(b.Routes) + b.Destinations + size)
	for choice := range combinations(len(b.actions), size) {
		if len(choices) > most {
			return nil, false
		}
		choices = append(choices, slices.Clone(choice))
	}
	return choices, true
}

// combinations yields every rising list of k numbers below n, in one slice.
func combinations(n, k int) iter.Seq[[]int] {
	return func(yield func([]int) bool) {
		choice := make([]int, k)
		for i := range choice {
			choice[i] = i
		}
		for yield(choice) {
			i := k - 1
			for i >= 0 && choice[i] == n-k+i {
				i--
			}
			if i < 0 {
				return
			}
			choice[i]++
			for j := i + 1; j < k; j++ {
				choice[j] = choice[j-1] + 1
			}
		}
	}
}

// byPrice chooses as if no entries could nest. At a price for a slot, an action
// earns what its pieces are worth above that price, and the best actions make a
// choice and a bound. That choice's plan then says which way the price should move.
//
// The first bound is all the demand of the busiest actions, so it holds for any
// plan. The second holds for those that do not nest.
func (b *budget) byPrice() (best []int, allDemand, ofPieces int64) {
	var prices [2]worth
	var bestScore, bound worth
	plan := ranking{families: b.busy.families, slots: b.Slots}
	for round := range int64(pricingRounds) {
		earned := b.earnings(prices)
		ceiling := dearestUse(plan.families, prices, b.Slots)
		for _, n := range b.top(earned) {
			ceiling = ceiling.Add(earned[n])
		}
		if round == 0 {
			bound, allDemand = ceiling, weightOf(ceiling)
		}
		bound = bound.Min(ceiling)

		choice := b.top(b.favoured(earned))
		b.narrow(&plan, choice)
		counts, score := plan.choose()
		for i := range plan.pieces {
			for _, p := range plan.pieces[i][:counts[i]] {
				score = score.Add(b.bonus(p.action, p.worth))
			}
		}
		if round == 0 || bestScore.Less(score) {
			best, bestScore = choice, score
		}
		for i, price := range plan.prices(counts) {
			prices[i] = prices[i].Sub(prices[i].Div(round + 1)).Add(price.Div(round + 1))
		}
	}
	return best, allDemand, weightOf(bound)
}

// earnings returns, for each action, what its pieces are worth above their price.
func (b *budget) earnings(prices [2]worth) []worth {
	earned := make([]worth, len(b.actions))
	for i, f := range b.busy.families {
		price := times(prices[i], f.Width)
		for j, p := range b.busy.pieces[i] {
			if !price.Less(p.worth) {
				break
			}
			n := b.actionOf[i][j]
			earned[n] = earned[n].Add(p.worth.Sub(price))
		}
	}
	return earned
}

// narrow gives r the pieces of the chosen actions, as far as they can matter.
func (b *budget) narrow(r *ranking, choice []int) {
	chosen := make([]bool, len(b.actions))
	for _, n := range choice {
		chosen[n] = true
	}
	for i, f := range r.families {
		r.pieces[i] = r.pieces[i][:0]
		for j, p := range b.busy.pieces[i] {
			if int64(len(r.pieces[i])) > f.Pool/f.Width {
				break
			}
			if chosen[b.actionOf[i][j]] {
				r.pieces[i] = append(r.pieces[i], p)
			}
		}
	}
}

// hits returns the demand that the entries answer with each action.
func (b *budget) hits(entries []fib.Route) []worth {
	hits := make([]worth, len(b.actions))
	for i, f := range b.busy.families {
		cache := rules.Sweep[fib.Route]{Rules: rules.OfFamily(entries, f.is4)}
		for _, d := range b.demand[i] {
			if entry, _ := cache.Seek(d.Key); !entry.Action.IsZero() {
				n := b.numbers[entry.Action]
				hits[n] = hits[n].Add(worthOfWeight(d.Weight))
			}
		}
	}
	return hits
}

// bonus is what inertia adds to something that an action earns.
func (b *budget) bonus(action fib.Action, earned worth) worth {
	if !b.installed[action] {
		return worth{}
	}
	return share(earned, b.Inertia*actionInertia)
}

// favoured adds the bonus to each action's value, in place.
func (b *budget) favoured(values []worth) []worth {
	for n, value := range values {
		values[n] = value.Add(b.bonus(b.actions[n], value))
	}
	return values
}

// top returns the choice of the actions with the highest values.
func (b *budget) top(values []worth) []int {
	choice := make([]int, len(values))
	for n := range choice {
		choice[n] = n
	}
	slices.SortFunc(choice, func(m, n int) int { return cmp.Or(values[n].Compare(values[m]), m-n) })
	choice = choice[:min(len(choice), b.Actions)]
	slices.Sort(choice)
	return choice
}

// setOf returns the chosen actions. What the budget has left goes to the spare
// ones, which have no demand yet, and first to those that are installed.
func (b *budget) setOf(choice []int, spare []fib.Action) actionSet {
	set := actionSet{}
	for _, n := range choice {
		set[b.actions[n]] = true
	}
	for _, installed := range []bool{true, false} {
		for _, action := range spare {
			if len(set) < b.Actions && b.installed[action] == installed {
				set[action] = true
			}
		}
	}
	return set
}

func sum(values []worth) (total worth) {
	for _, value := range values {
		total = total.Add(value)
	}
	return total
}
