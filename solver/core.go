package solver

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/hotfib/hotfib/internal/int128"
)

// coreProgram is the dynamic program that finishes [Optimal]. It works bottom-up
// on lists of partial solutions, and drops one as soon as it has lost more than
// a better solution can afford. The lists are sparse, so large weights cost no
// more than small ones.
type coreProgram struct {
	instance
	relaxation relaxation
	base       []bool
	losses     []outcome
	budget     *budget

	family    family
	baseBelow []amount // the base within each subtree, a punt at its top included
	baseTotal amount

	known, bound int64      // the best profit so far, and the most there can be
	leader       [1]state   // the solution that earns known, if it was found here
	allowance    int128.Int // what a solution that earns more can lose

	all     frontier  // of the finished trees
	pending []options // of each vertex, from its finished children
	listed  int       // the states in pending
	trails  trails
	scratch [3][]state
}

// options are the partial solutions below a vertex, if it is chosen and if not.
type options struct{ chosen, skipped frontier }

func newCoreProgram(core instance, r relaxation, base []bool, b *budget) *coreProgram {
	return &coreProgram{instance: core, relaxation: r, base: base, losses: core.losses(r.price), budget: b}
}

// outlier looks for a vertex that ties at the price but is far heavier than the
// rest, as a route with thousands of children. It leaves a gap so wide that
// little can be fixed, and deciding it first narrows that gap on both sides.
// Among many of its size, deciding one would not help.
func (c *coreProgram) outlier() (v int, ok bool) {
	const timesAverage, maxRivals = 32, 8
	sets := c.leastSets()
	var heaviest int64
	for i, set := range sets {
		if !c.base[i] && c.losses[i].chosen == (int128.Int{}) && set.weight > heaviest {
			v, heaviest = i, set.weight
		}
	}
	rivals := 0
	for _, set := range sets {
		if set.weight > heaviest/2 {
			rivals++
		}
	}
	return v, rivals <= maxRivals && heaviest/timesAverage > c.total().weight/int64(len(sets))
}

// coreTree is one tree of the core. The trees share nothing but the capacity.
type coreTree struct {
	root   int32
	weight int64      // with every vertex chosen
	regret int128.Int // the least loss of any change to the base
	turn   int        // its number among the trees that the base uses, or the others
}

// sumBase fills in baseBelow and baseTotal.
func (c *coreProgram) sumBase() {
	c.baseBelow = make([]amount, len(c.nodes))
	for i := range c.nodes {
		n, sum, above := &c.nodes[i], &c.baseBelow[i], &c.baseTotal
		if n.parent != NoParent {
			above = &c.baseBelow[n.parent]
		}
		if c.base[i] {
			*sum = sum.plus(n.own())
		} else if n.parent != NoParent && c.base[n.parent] {
			sum.weight += n.weight
		}
		*above = above.plus(*sum)
	}
}

// trees returns the trees, those that are cheapest to change first. Among
// equals, those that can give up weight take turns with those that cannot, as a
// better solution is likely to trade one for the other.
func (c *coreProgram) trees() []coreTree {
	var trees []coreTree
	var turns [2]int
	owners := make([]int32, len(c.nodes))
	for i, n := range slices.Backward(c.nodes) {
		regret := c.losses[i].best()
		if n.parent == NoParent {
			turn := &turns[min(c.baseBelow[i].weight, 1)]
			*turn++
			owners[i] = int32(len(trees))
			trees = append(trees, coreTree{root: int32(i), regret: regret, turn: *turn})
		} else {
			owners[i] = owners[n.parent]
		}
		t := &trees[owners[i]]
		t.weight += n.own().weight
		t.regret = t.regret.Min(regret)
	}
	slices.SortFunc(trees, func(a, b coreTree) int { return cmp.Or(a.regret.Compare(b.regret), a.turn-b.turn) })
	return trees
}

// reach is how far from the base's weight the best solution needs to stray over
// any set of trees.
//
// Let no tree change its weight by more than d. Changes that cancel in weight
// gain nothing, so some best solution has no such subset. Ordered so that their
// running sum stays near 0, the sums are then distinct, which leaves room for
// d + max(d, slack) changes. This is what keeps a flood of ties cheap.
func (c *coreProgram) reach(trees []coreTree) int64 {
	var d int64
	for _, t := range trees {
		d = max(d, t.weight)
	}
	if max(d, c.relaxation.slack) >= 1<<30 {
		return math.MaxInt64
	}
	return d * (d + max(d, c.relaxation.slack))
}

// run looks for the best solution with more profit than known, which is below
// the bound. It returns the base if there is none.
func (c *coreProgram) run(known, bound int64) (best selection, finished bool) {
	c.family, c.pending = c.instance.family(), make([]options, len(c.nodes))
	c.sumBase()
	c.bound = bound
	c.raise(known)
	err := c.mergeTrees()
	marked := slices.Clone(c.base)
	c.trails.flip(c.leader[0].trail, marked)
	return c.selectionOf(marked), err == nil || errors.Is(err, errBoundMet)
}

var errBoundMet = errors.New("bound met")

// raise records a higher profit that is below the bound.
func (c *coreProgram) raise(known int64) {
	outside := c.relaxation.base.profit - c.baseTotal.profit
	c.known, c.allowance = known, c.relaxation.allowance(outside+known+1)
}

// offer tries a frontier in place of the given part of the base. The sooner a
// good solution is known, the more states it rules out.
func (c *coreProgram) offer(f frontier, replaced amount) error {
	rest := c.baseTotal.minus(replaced)
	s, ok := f.best(c.capacity - rest.weight)
	if !ok || s.profit+rest.profit <= c.known {
		return nil
	}
	if c.leader[0] = s; s.profit+rest.profit >= c.bound {
		return errBoundMet
	}
	c.raise(s.profit + rest.profit)
	return nil
}

func (c *coreProgram) mergeTrees() error {
	trees := c.trees()
	reach := c.reach(trees)
	var done amount // the base within the finished trees
	c.all = frontier{states: []state{{}}}
	for _, t := range trees {
		if c.allowance.Less(t.regret) {
			break
		}
		tree, err := c.solveTree(t.root)
		if err != nil {
			return err
		}
		done = done.plus(c.baseBelow[t.root])
		near := window{done.weight - reach, done.weight + min(reach, c.capacity-done.weight)}
		if c.all, err = c.merge(c.all, tree, int128.Int{}, near); err != nil {
			return err
		}
		if err := c.offer(c.all, done); err != nil {
			return err
		}
	}
	return nil
}

// solveTree returns the frontier of one tree.
func (c *coreProgram) solveTree(root int32) (free frontier, err error) {
	var order []int32
	for stack := []int32{root}; len(stack) > 0; {
		v := stack[len(stack)-1]
		order, stack = append(order, v), append(stack[:len(stack)-1], c.family.children(v)...)
	}
	for _, v := range slices.Backward(order) {
		if err := c.tidy(); err != nil {
			return frontier{}, err
		}
		if free, err = c.finish(v); err != nil {
			return frontier{}, err
		}
	}
	return free, nil
}

// finish adds v to the options of its children, and hands those to its parent.
// For a root it returns the frontier of the tree.
func (c *coreProgram) finish(v int32) (tree frontier, err error) {
	n, own := &c.nodes[v], c.takePending(v)
	c.shift(&own.chosen, n.own())
	changed := own.chosen.states
	if c.base[v] {
		changed = own.skipped.states
	}
	for i := range changed {
		changed[i].trail = c.trails.join(changed[i].trail, flipOf(v))
	}
	// The subtree under a parent that is chosen, and under one that is not.
	under := options{own.chosen, own.chosen.or(own.skipped)}
	if n.parent == NoParent {
		return under.skipped, nil
	}
	if c.punts {
		c.shift(&own.skipped, amount{weight: n.weight})
		under.chosen = own.chosen.or(own.skipped)
	}
	inBase := under.skipped
	if c.base[n.parent] {
		inBase = under.chosen
	}
	if err := c.offer(inBase, c.baseBelow[v]); err != nil {
		return frontier{}, err
	}
	return frontier{}, c.handUp(n.parent, under)
}

func (c *coreProgram) handUp(parent int32, child options) (err error) {
	o, loss, fits := c.takePending(parent), c.losses[parent], window{0, c.capacity}
	if o.chosen, err = c.merge(o.chosen, child.chosen, loss.chosen, fits); err != nil {
		return err
	}
	if o.skipped, err = c.merge(o.skipped, child.skipped, loss.skipped, fits); err != nil {
		return err
	}
	c.pending[parent] = o
	c.listed += len(o.chosen.states) + len(o.skipped.states)
	return nil
}

func (c *coreProgram) takePending(v int32) options {
	o := c.pending[v]
	if o.chosen.states == nil { // no child has finished
		return options{frontier{states: []state{{}}}, frontier{states: []state{{}}}}
	}
	c.pending[v] = options{}
	c.listed -= len(o.chosen.states) + len(o.skipped.states)
	return o
}

func (c *coreProgram) shift(f *frontier, by amount) {
	f.ideal = f.ideal.Add(c.relaxation.price.gain(by))
	for i := range f.states {
		f.states[i].amount = f.states[i].plus(by)
	}
}

// What a state takes, and what it costs to carry it through a pass of a merge.
const stateBytes, stateSteps = 24, 12

// merge combines the solutions of two disjoint sets of vertices, and uses up
// both frontiers. The rest of the forest is known to lose at least lostElsewhere.
func (c *coreProgram) merge(long, short frontier, lostElsewhere int128.Int, w window) (frontier, error) {
	if len(long.states) < len(short.states) {
		long, short = short, long
	}
	ideal := long.ideal.Add(short.ideal)
	spare := c.allowance.Sub(lostElsewhere)
	merged, next, sums := c.scratch[0][:0], c.scratch[1], c.scratch[2]
	for _, s := range short.states {
		const overhead = 8
		if err := c.budget.spend(stateSteps * int64(overhead+len(long.states)+len(merged))); err != nil {
			return frontier{}, err
		}
		if !c.affords((len(c.scratch) + 1) * (len(long.states) + len(merged))) {
			return frontier{}, errSpent
		}
		sums = sums[:0]
		for _, l := range long.states {
			sum := l.plus(s.amount)
			if sum.weight > w.most {
				break
			}
			if sum.weight >= w.least && !spare.Less(ideal.Sub(c.relaxation.price.gain(sum))) {
				sums = append(sums, state{sum, l.trail, s.trail})
			}
		}
		if len(merged) == 0 {
			merged, sums = sums, merged
		} else {
			merged, next = undominated(next[:0], merged, sums), merged
		}
	}
	c.scratch = [...][]state{merged, next, sums}
	states := long.states[:0] // never nil, which takePending counts on
	for _, s := range merged {
		states = append(states, state{amount: s.amount, trail: c.trails.join(s.trail, s.joined)})
	}
	return frontier{states, ideal}, nil
}

// affords reports whether the budget has room for that many more states.
func (c *coreProgram) affords(states int) bool {
	links := int64(len(c.trails.links))
	return links+int64(states) < maxLinks && stateBytes*int64(c.listed+states)+linkBytes*links <= c.budget.Bytes
}

// tidy frees the trails that no state is on, once enough of them have piled up.
func (c *coreProgram) tidy() error {
	if len(c.trails.links) < 2*c.trails.survivors+len(c.nodes)+c.listed+len(c.all.states)+1<<10 {
		return nil
	}
	kept := [][]state{c.leader[:], c.all.states}
	for _, o := range c.pending {
		if o.chosen.states != nil {
			kept = append(kept, o.chosen.states, o.skipped.states)
		}
	}
	err := c.budget.spend(stateSteps * int64(len(c.trails.links)))
	c.trails.compact(kept)
	return err
}
