package engine

import (
	"cmp"
	"math"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

// usage is what a set of entries takes of a backend.
type usage struct {
	slots       [families]int
	hits, punts int
	actions     map[fib.Action]int // how many entries have each
}

func (u *usage) count(family uint8, width int, s state, delta int) {
	if !s.present {
		return
	}
	u.slots[family] += delta * width
	if !s.hits() {
		u.punts += delta
		return
	}
	u.hits += delta
	u.actions[s.action] += delta
	if u.actions[s.action] == 0 {
		delete(u.actions, s.action)
	}
}

// limits are the bounds that a backend can turn out to have overstated.
type limits struct {
	pool    [families]int
	actions int
}

// room is the size of the backend: as declared, and as its refusals have shown.
type room struct {
	plan.Capacity
	width    [families]int
	declared limits
	limits

	// A run of refusals shows a limit. A lone one may be for its prefix alone,
	// as from a hash table.
	slotStrikes   [families]int
	actionStrikes int
	lessons       int // limits learned so far
	// The latest lessons are in doubt until an entry that was refused fits.
	doubted *belief
	// guess is the use at which a limit on actions was learned from entries that
	// needed a slot too.
	guess struct{ slots, actions int }
}

type belief struct {
	limits
	lessons int
}

const strikes = 3

func newRoom(capacity plan.Capacity) room {
	r := room{Capacity: capacity}
	for family := range uint8(families) {
		everything := span{family: family}.prefix()
		r.width[family], r.pool[family] = capacity.SlotsFor(everything), capacity.PoolFor(everything)
	}
	r.actions = cmp.Or(capacity.Actions, math.MaxInt)
	r.declared = r.limits
	return r
}

// excess reports whether so many slots are too many, and which family must give
// some up. That is families if either may.
func (r *room) excess(slots [families]int) (family uint8, over bool) {
	for family := range uint8(families) {
		if slots[family] > r.pool[family] {
			return family, true
		}
	}
	return families, slots[ipv4] > r.Slots-slots[ipv6]
}

// excessWith is excess for one more entry of a family.
func (r *room) excessWith(slots [families]int, family uint8) (uint8, bool) {
	if r.width[family] > r.pool[family]-slots[family] {
		return family, true
	}
	return families, r.width[family] > r.Slots-slots[ipv4]-slots[ipv6]
}

func (r *room) takes(s span) bool {
	lengths := r.IPv6Lengths
	if s.family == ipv4 {
		lengths = r.IPv4Lengths
	}
	return lengths.Has(int(s.bits))
}

// widen returns the longest span that the backend takes, that covers s and that
// lies strictly within outer.
func (r *room) widen(s, outer span) (span, bool) {
	for bits := int(s.bits); bits > int(outer.bits); bits-- {
		if wider := s.withBits(bits); r.takes(wider) {
			return wider, true
		}
	}
	return span{}, false
}

// narrow returns the least length from that of s up that the backend takes.
func (r *room) narrow(s span) (int, bool) {
	for bits := int(s.bits); bits <= s.maxBits(); bits++ {
		if r.takes(s.withBits(bits)) {
			return bits, true
		}
	}
	return 0, false
}

// refused learns from a write that the backend had no room for. It reports false
// if the write needed none.
func (e *Engine) refused(n *node, to state) bool {
	r, use := &e.room, &e.use[held]
	newAction := to.hits() && use.actions[to.action] == 0
	if !to.present || n.on[held].present && !newAction {
		return false
	}
	if e.lane == Urgent {
		e.dropShield()
		return true
	}
	if e.lane == Plan && e.planning {
		defer e.leaveToPlan(len(e.goals[Repair]))
	}
	n.refusals = min(n.refusals, strikes) + 1
	count := &r.slotStrikes[n.family]
	if newAction {
		count = &r.actionStrikes
	}
	*count++
	// With fewer actions than it has taken before, the backend must lack slots.
	guessedWrong := newAction && !n.on[held].present && len(use.actions) < r.guess.actions
	switch {
	case guessedWrong:
		n.refusals = 1
		r.learn(use, n, false)
	case n.refusals > strikes:
		// Room was made for it in vain, so the trouble is with this entry alone.
		if r.doubted != nil {
			r.limits, r.lessons, r.doubted = r.doubted.limits, r.doubted.lessons, nil
		}
		if n.on[wanted].present {
			e.evict(e.eviction(n))
		}
	case *count >= strikes:
		r.learn(use, n, newAction)
	default:
		return true
	}
	*count = 0
	e.trim()
	return true
}

// learn takes what is held for the limit on actions, or on the slots of n's family.
func (r *room) learn(use *usage, n *node, actions bool) {
	if r.doubted == nil {
		r.doubted = &belief{r.limits, r.lessons}
	}
	r.lessons++
	slots := use.slots[ipv4] + use.slots[ipv6]
	if actions {
		r.actions = len(use.actions)
		if !n.on[held].present {
			r.guess.slots, r.guess.actions = slots, r.actions
		}
		return
	}
	r.pool[n.family] = use.slots[n.family]
	if r.guess.slots >= slots {
		r.actions = r.declared.actions
	}
	r.guess.slots, r.guess.actions = 0, 0
}

// accepted notes a write that has succeeded, before it is counted as held.
func (r *room) accepted(use *usage, n *node, to state) {
	if to.present && !n.on[held].present {
		r.slotStrikes[n.family] = 0
	}
	if to.hits() && use.actions[to.action] == 0 {
		r.actionStrikes = 0
	}
	if n.refusals > 0 {
		n.refusals, r.doubted = 0, nil
	}
}

// Lessons counts the times that the backend has turned out smaller than assumed.
func (e *Engine) Lessons() int { return e.room.lessons }

// Cramped reports whether the backend is taken to be smaller than it declares.
func (e *Engine) Cramped() bool { return e.room.limits != e.room.declared }

// Room returns the capacity with the learned limits. Since zero would be no
// limit, each is at least 1. Slots is the nearest that a planner can come to
// them if it knows no pools.
func (e *Engine) Room() (capacity plan.Capacity, slots int) {
	r := &e.room
	capacity = r.Capacity
	for family, pool := range [families]*int{&capacity.IPv4Pool, &capacity.IPv6Pool} {
		learned := r.pool[family] < r.declared.pool[family]
		if learned {
			*pool = max(r.pool[family], 1)
		}
		if learned || e.use[held].slots[family] > 0 {
			slots += min(r.pool[family], r.Slots-slots)
		}
	}
	if r.actions < r.declared.actions {
		capacity.Actions = max(r.actions, 1)
	}
	if r.pool == r.declared.pool {
		slots = r.Slots
	}
	return capacity, slots
}

// Probe raises the learned limits a little, or with all forgets them.
func (e *Engine) Probe(all bool) {
	r := &e.room
	r.doubted = nil
	if all {
		r.limits = r.declared
		return
	}
	for family, pool := range r.pool {
		r.pool[family] += min(max(pool/64, r.width[family]), r.declared.pool[family]-pool)
	}
	r.actions += min(max(r.actions/64, 1), r.declared.actions-r.actions)
}
