package plan

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"net/netip"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// ErrInvalidProblem reports a [Problem] with an invalid prefix, a negative
// weight or capacity, weights whose sum overflows, or an Inertia out of range.
var ErrInvalidProblem = errors.New("plan: invalid problem")

// normalize checks p and returns it in the form that planners work on:
//
//   - Routes and Installed have canonical, distinct prefixes, in the order of
//     [netip.Prefix.Compare].
//   - Demand has valid, canonical addresses and positive weights, whose sum fits
//     an int64. Its order and its repeats are kept.
//   - Both slot widths are at least 1.
//
// A slice that is in this form already is shared with p, so only read them.
func normalize(p Problem) (Problem, error) {
	err := p.Capacity.Validate()
	if err != nil {
		return Problem{}, err
	}
	p.Capacity.IPv4Slots, p.Capacity.IPv6Slots = max(p.Capacity.IPv4Slots, 1), max(p.Capacity.IPv6Slots, 1)
	if !(p.Inertia >= 0 && p.Inertia <= 1) { // NaN fails too
		return Problem{}, fmt.Errorf("%w: inertia %v is not from 0 to 1", ErrInvalidProblem, p.Inertia)
	}
	if p.Routes, err = normalizeRules(p.Routes, "route"); err != nil {
		return Problem{}, err
	}
	if p.Installed, err = normalizeRules(p.Installed, "installed entry"); err != nil {
		return Problem{}, err
	}
	if p.Demand, err = normalizeDemand(p.Demand); err != nil {
		return Problem{}, err
	}
	return p, nil
}

func normalizeDemand(demand []Demand) ([]Demand, error) {
	var total int64
	normal := true
	for _, d := range demand {
		if d.Weight < 0 {
			return nil, fmt.Errorf("%w: demand for %v has the negative weight %d", ErrInvalidProblem, d.Addr, d.Weight)
		}
		if d.Weight > math.MaxInt64-total {
			return nil, fmt.Errorf("%w: the weights of the demand add up to more than %d", ErrInvalidProblem, int64(math.MaxInt64))
		}
		total += d.Weight
		normal = normal && d.Weight > 0 && d.Addr.IsValid() && d.Addr == cidr.Addr(d.Addr)
	}
	if normal {
		return demand, nil
	}
	kept := make([]Demand, 0, len(demand))
	for _, d := range demand {
		if d.Weight > 0 && d.Addr.IsValid() {
			kept = append(kept, Demand{cidr.Addr(d.Addr), d.Weight})
		}
	}
	return kept, nil
}

// weights yields demand as the internal packages take it.
func weights(demand []Demand) iter.Seq2[netip.Addr, int64] {
	return func(yield func(netip.Addr, int64) bool) {
		for _, d := range demand {
			if !yield(d.Addr, d.Weight) {
				return
			}
		}
	}
}

// normalizeRules returns the rules canonical, distinct and sorted. Of two with
// one prefix, the later counts. The noun names a rule in an error.
func normalizeRules[R rules.Rule](list []R, noun string) ([]R, error) {
	normal := true
	var previous netip.Prefix
	for i, r := range list {
		given := fib.Route(r).Prefix
		prefix, err := cidr.Prefix(given)
		if err != nil {
			return nil, fmt.Errorf("%w: %s %d of %d: %w", ErrInvalidProblem, noun, i+1, len(list), err)
		}
		normal = normal && prefix == given && cidr.Compare(previous, prefix) < 0
		previous = prefix
	}
	if normal {
		return list, nil
	}
	return rules.Sorted(list), nil
}
