package compact

import (
	"context"
	"slices"
)

// withinPools finds the best entries that fit both the capacity and each
// family's pool.
//
// Pools that add up to the capacity are two problems. Otherwise the families
// first share it. If one then overflows its pool, it gets that pool and the other
// gets the rest, which is best or nearly so.
func (s trieSolver) withinPools(ctx context.Context) (outcome, error) {
	if len(s.families) < 2 {
		return s.search(ctx, s.families, s.capacity)
	}
	if s.families[0].Pool == s.capacity-s.families[1].Pool {
		both, _, err := s.oneByOne(ctx, 0)
		return both, err
	}
	shared, err := s.search(ctx, s.families, s.capacity)
	if err != nil {
		return outcome{}, err
	}
	var used [2]int64
	for _, p := range shared.picks {
		if p.node < s.families[1].root {
			used[0] += s.width(p.node)
		} else {
			used[1] += s.width(p.node)
		}
	}
	for i, f := range s.families {
		if used[i] <= f.Pool {
			continue
		}
		both, prices, err := s.oneByOne(ctx, i)
		if err != nil {
			return outcome{}, err
		}
		both.bound = shared.bound
		return s.closePoolGap(ctx, both, prices)
	}
	return shared, nil
}

// oneByOne gives one family its pool, and the other what that leaves. It returns
// the sum of their bounds, and the price of a slot in each.
func (s trieSolver) oneByOne(ctx context.Context, first int) (both outcome, prices [2]worth, err error) {
	var parts [2]outcome
	free := s.capacity
	for _, i := range []int{first, 1 - first} {
		if parts[i], err = s.search(ctx, s.families[i:i+1], min(s.families[i].Pool, free)); err != nil {
			return outcome{}, prices, err
		}
		free -= s.appraise(parts[i].picks, worth{}).slots
		prices[i] = parts[i].price.Max(s.families[i].lowestPrice)
	}
	both.picks = slices.Concat(parts[0].picks, parts[1].picks)
	both.bound = worthOfWeight(weightOf(parts[0].bound) + weightOf(parts[1].bound))
	return both, prices, nil
}

// closePoolGap bounds every split of the capacity by the families' own prices,
// and runs the exact program if one of them could answer more than found.
func (s trieSolver) closePoolGap(ctx context.Context, found outcome, prices [2]worth) (outcome, error) {
	ceiling := s.ceiling(prices, worth{})
	found.bound = found.bound.Min(ceiling)
	var bonus worth
	switch {
	case found.bound.Less(nextWeight(s.appraise(found.picks, worth{}).worth)):
		return found, nil
	case s.hasInstalled() && s.rigour < exactWeight:
		return found, nil
	case s.hasInstalled():
		bonus = share(prices[0].Min(prices[1]), s.inertia)
		ceiling = s.ceiling(prices, bonus)
	}
	best := s.appraise(found.picks, bonus).worth
	slack := ceiling.Sub(nextWeight(best)).Max(worth{})
	for i, f := range s.families {
		if !hasNodesFor(f.lowestPrice, prices[i], slack) {
			return outcome{}, errPriceTooLow
		}
	}
	picks, finished := newExactProgram(s.spaceTrie, s.rigour).run(ctx, prices, bonus, slack)
	if !finished {
		return found, ctx.Err()
	}
	if l := s.appraise(picks, bonus); best.Less(l.worth) {
		found.picks, best = picks, l.worth
	}
	found.bound = found.bound.Min(best)
	return found, nil
}

// ceiling returns a worth that no layout within the limits exceeds.
func (s trieSolver) ceiling(prices [2]worth, bonus worth) worth {
	total := dearestUse([2]family{s.families[0].family, s.families[1].family}, prices, s.capacity)
	for i := range s.families {
		l := s.over(s.families[i:i+1], s.capacity).run(prices[i], bonus)
		total = total.Add(l.worth.Sub(times(prices[i], l.slots)))
	}
	return total
}
