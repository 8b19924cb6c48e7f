package compact

import (
	"context"
	"errors"
	"slices"
)

// priceSearch finds the best layout within capacity. It looks for the price of
// a slot at which the best layout just fits, blends the layouts on either side
// of that price to fill the capacity, and closes what gap is left to the bound
// with an exact program.
type priceSearch struct {
	*pricePass
	rigour rigour
	// bonus is earned by each slot of an installed entry that stays. The price
	// never falls below it.
	bonus worth

	best  layout // fits
	bound worth  // no layout that fits is worth more
	price worth  // of a slot: the one that gave the bound
}

// errPriceTooLow stops a search that needs nodes which its trie has left out.
var errPriceTooLow = errors.New("plan: the price of a slot is below that of the trie")

// hasNodesFor reports whether a trie for prices from lowest up has every layout
// that loses at most slack at price.
func hasNodesFor(lowest, price, slack worth) bool {
	return !lowest.Positive() || lowest.Add(slack).Less(price)
}

// rigour is how near to the bound a search must come.
type rigour uint8

const (
	nearBest    rigour = iota // within the price of 1 slot in nearSlots
	bestWeight                // that, and the bound's whole weight
	exactWeight               // the bound's whole weight, however long it takes
	bestOfAll                 // the bound itself, however long it takes
)

const nearSlots = 4096

// goal returns the least worth that is enough of a gain to search on for.
func (s *priceSearch) goal() worth {
	switch s.rigour {
	case bestOfAll:
		return s.best.worth.Add(leastWorth)
	case exactWeight:
		return nextWeight(s.best.worth)
	}
	goal := s.best.worth.Add(times(s.price, s.capacity).Div(nearSlots)).Add(leastWorth)
	if s.rigour == bestWeight {
		return goal.Min(nextWeight(s.best.worth))
	}
	return goal
}

func (s *priceSearch) done() bool { return s.bound.Less(s.goal()) }

func (s *priceSearch) consider(l layout) {
	if s.best.worth.Less(l.worth) {
		s.best = l
	}
}

// solve runs the search, from a first price that is markup above the bonus.
func (s *priceSearch) solve(ctx context.Context, markup worth) error {
	// At the price zero, the bound is all that there is to earn.
	s.bound = s.total().Add(times(s.bonus, s.capacity))
	large, err := s.findPrice(ctx, markup)
	if err != nil {
		return err
	}
	for _, l := range slices.Backward(large) {
		if s.best.slots < s.capacity {
			s.best, _ = s.blend(s.best, l, s.bonus)
		}
	}
	s.best = s.fill(s.best, s.bonus)
	return s.closeGap(ctx)
}

// findPrice narrows the price down, and returns the layouts on the way that did
// not fit, from the largest to the smallest.
//
// A pass is the faster the higher its price, so the search comes from above.
// Once it has layouts on both sides of the capacity, their blend tells the next
// price. That ends when no layout lies between the two.
func (s *priceSearch) findPrice(ctx context.Context, markup worth) (large []layout, err error) {
	var small layout
	for haste := int64(1); ; haste = min(4*haste, 1<<20) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		price := s.bonus.Add(markup)
		l := s.run(price, s.bonus)
		trusted := !price.Less(s.lowestPrice())
		if !trusted && l.slots <= s.capacity {
			return nil, errPriceTooLow
		}
		bound := l.worth.Sub(times(price, l.slots)).Add(times(price, s.capacity))
		if trusted && price.Positive() && !s.bound.Less(bound) {
			s.bound, s.price = bound, price
		}
		between := l.slots > small.slots && (len(large) == 0 || l.slots < large[len(large)-1].slots)
		if l.slots <= s.capacity {
			s.consider(l)
		}
		switch {
		case between && l.slots <= s.capacity:
			small = l
		case between:
			large = append(large, l)
		case len(large) > 0:
			return large, nil
		}
		switch {
		case small.slots == s.capacity, s.best.worth == s.bound, len(large) == 0 && !markup.Positive():
			return large, nil
		case len(large) == 0:
			markup = s.lowerMarkup(markup, small, haste)
			continue
		}
		mix, margin := s.blend(small, large[len(large)-1], s.bonus)
		if s.consider(mix); s.done() {
			return large, nil
		}
		markup = margin.Max(s.bonus).Sub(s.bonus)
	}
}

// lowerMarkup guesses a markup at which the layout is a little too large, given
// the one that l was best at. Under Zipf's law, slots go as 1/price. For any
// other demand, haste grows with each guess.
func (s *priceSearch) lowerMarkup(markup worth, l layout, haste int64) worth {
	filled := max(float64(l.slots)/float64(s.capacity), 0.125)
	// The free slots cannot earn more than what is left, on average.
	left := s.total().Sub(s.appraise(l.picks, worth{}).worth)
	return share(markup, filled*4/float64(4+haste)).Min(left.Div(s.capacity - l.slots))
}

// closeGap runs the exact program on the layouts that, at the final price, fall
// short of the best by no more than some slack. Any layout worth the bound less
// the slack is among them. The cost grows quickly with the slack, and a little
// is mostly enough, so it starts small.
func (s *priceSearch) closeGap(ctx context.Context) error {
	program := newExactProgram(s.spaceTrie, s.rigour)
	ceiling := s.bound
	for _, part := range []int64{64, 8, 1} {
		if s.done() {
			break
		}
		slack := ceiling.Sub(s.goal()).Div(part)
		if !hasNodesFor(s.lowestPrice(), s.price, slack) {
			return errPriceTooLow
		}
		picks, finished := program.run(ctx, [2]worth{s.price, s.price}, s.bonus, slack)
		if !finished {
			break
		}
		if l := s.appraise(picks, s.bonus); s.best.worth.Less(l.worth) {
			s.best = s.fill(l, s.bonus)
		}
		s.bound = s.bound.Min(s.best.worth.Max(ceiling.Sub(slack).Sub(leastWorth)))
	}
	return ctx.Err()
}
