package solver

import (
	"sort"

	"github.com/hotfib/hotfib/internal/int128"
)

// frontier lists partial solutions of the same vertices. Each has more weight
// and more profit than the one before.
type frontier struct {
	states []state
	ideal  int128.Int // the best gain, counting solutions that were dropped
}

type state struct {
	amount
	trail  trail
	joined trail // to be added to trail, should the state survive a merge
}

// window is the range of weight that a state must be in.
type window struct{ least, most int64 }

// or returns the solutions of both frontiers, in a new one.
func (f frontier) or(g frontier) frontier {
	return frontier{undominated(make([]state, 0, len(f.states)+len(g.states)), f.states, g.states), f.ideal.Max(g.ideal)}
}

// undominated appends to dst the states of a and b that no other beats.
func undominated(dst, a, b []state) []state {
	for profit := int64(-1); len(a)+len(b) > 0; {
		var next state
		if len(b) == 0 || len(a) > 0 && a[0].before(b[0]) {
			next, a = a[0], a[1:]
		} else {
			next, b = b[0], b[1:]
		}
		if next.profit > profit {
			dst, profit = append(dst, next), next.profit
		}
	}
	return dst
}

// before orders states by weight, the better first. Of equals, one that needs no
// new trail is better.
func (s state) before(t state) bool {
	if s.amount == t.amount {
		return s.joined == noTrail
	}
	return s.weight < t.weight || s.weight == t.weight && s.profit > t.profit
}

// best returns the state with the most profit within a weight.
func (f frontier) best(weight int64) (s state, ok bool) {
	fitting := sort.Search(len(f.states), func(i int) bool { return f.states[i].weight > weight })
	if fitting == 0 {
		return state{}, false
	}
	return f.states[fitting-1], true
}
