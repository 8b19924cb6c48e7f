package compact

import (
	"cmp"
	"context"
	"math"
	"slices"
)

const (
	// The limit on the exact program for a large table. It is about the time
	// that the passes take.
	exactSteps        = 1 << 18
	exactStepsPerNode = 8
	// mostEntries keeps sums of entries within an int32.
	mostEntries = 1 << 29
)

// exactProgram is the dynamic program over subtree, inherited action and number
// of entries. Alone it would be cubic. It stays small by dropping each choice
// that, at a given price, loses more than the slack against the best choice for
// the same subtree and action.
type exactProgram struct {
	*spaceTrie
	budget int64 // steps left, over all runs

	// price, bonus and most are for the family at hand: for one entry, and the
	// entries that fit.
	price, bonus, slack worth
	most                int32

	// The tables of the open subtrees, as stacks.
	rows    []choiceRow
	choices []choice

	recipes []recipe
	byCount []draft // scratch, by number of entries
	counts  []int32 // those of byCount in use
}

// choice is one way to lay out a subtree.
type choice struct {
	worth   worth
	entries int32
	recipe  int32
}

// choiceRow is the choices under one inherited action, in rising order of
// entries and of worth. A table starts with the row for noID, whose choices are
// safe under any action. The others follow by action, and hold only what beats
// that floor.
type choiceRow struct {
	action     actionID
	start, end int32 // in choices
}

// recipe is a set of entries: the union of recipes a and b or, if a is
// negative, recipe b and the pick of node ^a with the action. Recipe 0 is empty.
type recipe struct {
	a, b   int32
	action actionID
}

// draft is a choice that may yet be dropped.
type draft struct {
	worth  worth
	recipe recipe
	used   bool
}

// newExactProgram returns the program with the budget that the rigour allows.
func newExactProgram(t *spaceTrie, r rigour) *exactProgram {
	if r >= exactWeight {
		return &exactProgram{spaceTrie: t, budget: math.MaxInt64}
	}
	return &exactProgram{spaceTrie: t, budget: exactSteps + exactStepsPerNode*int64(t.size)}
}

// run returns the best layout that fits the capacity and the pools, among those
// that lose at most slack at each family's price of a slot. It gives up if the
// budget runs out or ctx ends.
func (x *exactProgram) run(ctx context.Context, prices [2]worth, bonus, slack worth) (picks []pick, finished bool) {
	x.slack, x.recipes = slack, append(x.recipes[:0], recipe{})
	roots := [2][]choice{{{}}, {{}}}
	widths := [2]int64{1, 1}
	for i, f := range x.families {
		x.price, x.bonus = entryPrice(prices[i], f), times(bonus, f.Width)
		x.most = int32(min(min(x.capacity, f.Pool)/f.Width, mostEntries))
		x.rows, x.choices = x.rows[:0], x.choices[:0]
		if !x.table(ctx, f.root) {
			return nil, false
		}
		x.offer(x.row(x.rows[0]), noChoice)
		if len(x.rows) > 1 && x.rows[1].action == puntID {
			x.offer(x.row(x.rows[1]), noChoice)
		}
		roots[i], widths[i] = slices.Clone(x.row(x.settle(puntID, nil))), f.Width
	}
	var best [2]choice
	for second := roots[1]; len(roots[0]) > 0; roots[0] = roots[0][1:] {
		first := roots[0][0]
		for len(second) > 0 && int64(first.entries)*widths[0]+int64(second[len(second)-1].entries)*widths[1] > x.capacity {
			second = second[:len(second)-1]
		}
		if len(second) > 0 && best[0].worth.Add(best[1].worth).Less(first.worth.Add(second[len(second)-1].worth)) {
			best = [2]choice{first, second[len(second)-1]}
		}
	}
	picks = x.unfold(x.unfold(nil, best[0].recipe), best[1].recipe)
	slices.SortFunc(picks, func(a, b pick) int { return cmp.Compare(a.node, b.node) })
	return picks, true
}

// noChoice is the row that adds nothing to another.
var noChoice = []choice{{}}

func (x *exactProgram) row(r choiceRow) []choice { return x.choices[r.start:r.end] }

func (x *exactProgram) unfold(picks []pick, id int32) []pick {
	for ; id != 0; id = x.recipes[id].b {
		if r := x.recipes[id]; r.a < 0 {
			picks = append(picks, pick{^r.a, r.action})
		} else {
			picks = x.unfold(picks, r.a)
		}
	}
	return picks
}

// table pushes the table of node i, and reports whether it could.
func (x *exactProgram) table(ctx context.Context, i int32) bool {
	n, rows, choices := x.node(i), len(x.rows), len(x.choices)
	inner := rows
	if n.whole(x.price.Sub(x.slack).Sub(leastWorth), x.bonus) {
		at := int32(choices)
		x.rows, x.choices = append(x.rows, choiceRow{noID, at, at}, choiceRow{puntID, at, at + 1}), append(x.choices, choice{})
		if n.action() != puntID {
			x.rows, x.choices = append(x.rows, choiceRow{n.action(), at + 1, at + 2}), append(x.choices, choice{worth: n.worth})
		}
		if n.kind == ringSpace {
			return true
		}
	} else {
		if !x.table(ctx, i+1) {
			return false
		}
		middle := len(x.rows)
		if !x.table(ctx, x.end(i+1)) {
			return false
		}
		inner = len(x.rows)
		if !x.join(ctx, x.rows[rows:middle], x.rows[middle:]) {
			return false
		}
	}
	outer := len(x.rows)
	x.allowEntry(i, x.rows[inner:])

	// Move the finished table down over those that it was made from.
	shift := x.rows[outer].start - int32(choices)
	x.choices = append(x.choices[:choices], x.choices[x.rows[outer].start:]...)
	x.rows = append(x.rows[:rows], x.rows[outer:]...)
	for j := rows; j < len(x.rows); j++ {
		x.rows[j].start -= shift
		x.rows[j].end -= shift
	}
	return true
}

// join pushes the table of two siblings together, and reports whether it could.
func (x *exactProgram) join(ctx context.Context, left, right []choiceRow) bool {
	leftFloor, rightFloor := x.row(left[0]), x.row(right[0])
	for len(left)+len(right) > 0 {
		var l, r []choice
		var action actionID
		inLeft := len(right) == 0 || len(left) > 0 && left[0].action <= right[0].action
		if len(left) == 0 || len(right) > 0 && right[0].action <= left[0].action {
			action, r, right = right[0].action, x.row(right[0]), right[1:]
		}
		if inLeft {
			action, l, left = left[0].action, x.row(left[0]), left[1:]
		}
		before := x.budget
		x.budget -= int64(len(l)+len(leftFloor))*int64(len(r)+len(rightFloor)) + 1
		if x.budget < 0 || before>>16 != x.budget>>16 && ctx.Err() != nil {
			return false
		}
		x.offer(l, r)
		if action != noID {
			x.offer(l, rightFloor)
			x.offer(leftFloor, r)
		}
		x.rows = append(x.rows, x.settle(action, nil))
	}
	return true
}

// allowEntry pushes the table of node i, given the one without an entry for it.
func (x *exactProgram) allowEntry(i int32, inner []choiceRow) {
	x.offer(x.row(inner[0]), noChoice)
	n, installed := x.node(i), x.installedAt(i)
	for _, r := range inner[1:] {
		if n.split == noEntry {
			break
		}
		for _, c := range x.row(r) {
			if r.action == installed {
				c.worth = c.worth.Add(x.bonus)
			}
			x.draft(c.entries+int32(n.entries()), c.worth, recipe{^i, c.recipe, r.action})
		}
	}
	floor := x.settle(noID, nil)
	x.rows = append(x.rows, floor)
	for _, r := range inner[1:] {
		x.offer(x.row(r), noChoice)
		if r = x.settle(r.action, x.row(floor)); r.start < r.end {
			x.rows = append(x.rows, r)
		}
	}
}

// offer drafts every pair of a choice from each row.
func (x *exactProgram) offer(left, right []choice) {
	for _, l := range left {
		for _, r := range right {
			x.draft(l.entries+r.entries, l.worth.Add(r.worth), recipe{a: l.recipe, b: r.recipe})
		}
	}
}

func (x *exactProgram) draft(entries int32, w worth, r recipe) {
	if entries > x.most {
		return
	}
	if int(entries) >= len(x.byCount) {
		x.byCount = append(x.byCount, make([]draft, int(entries)+1)...)
	}
	d := &x.byCount[entries]
	if !d.used {
		x.counts = append(x.counts, entries)
	} else if !d.worth.Less(w) {
		return
	}
	*d = draft{w, r, true}
}

// settle turns the drafts into a row. It drops those that lose more than the
// slack, and those that a smaller draft or a choice of the floor matches.
func (x *exactProgram) settle(action actionID, floor []choice) choiceRow {
	slices.Sort(x.counts)
	net := func(w worth, entries int32) worth { return w.Sub(times(x.price, int64(entries))) }
	best := worth{}.Sub(priceless)
	for _, c := range floor {
		best = best.Max(net(c.worth, c.entries))
	}
	for _, entries := range x.counts {
		best = best.Max(net(x.byCount[entries].worth, entries))
	}
	least, toBeat := best.Sub(x.slack), worth{Hi: -1}
	row := choiceRow{action: action, start: int32(len(x.choices))}
	for _, entries := range x.counts {
		d := &x.byCount[entries]
		for d.used = false; len(floor) > 0 && floor[0].entries <= entries; floor = floor[1:] {
			toBeat = toBeat.Max(floor[0].worth)
		}
		if toBeat.Less(d.worth) && !net(d.worth, entries).Less(least) {
			x.choices, toBeat = append(x.choices, choice{d.worth, entries, x.record(d.recipe)}), d.worth
		}
	}
	x.counts, row.end = x.counts[:0], int32(len(x.choices))
	return row
}

func (x *exactProgram) record(r recipe) int32 {
	if r.a == 0 || r.a > 0 && r.b == 0 {
		return r.a + r.b
	}
	x.recipes = append(x.recipes, r)
	return int32(len(x.recipes) - 1)
}
