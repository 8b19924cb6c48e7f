package compact

import (
	"hash/maphash"
	"math/bits"
	"slices"

	"github.com/hotfib/hotfib/fib"
)

// actionID numbers the cacheable actions of a problem from 1, in the order in
// which its routes first have them.
type actionID int32

const (
	puntID actionID = 0  // also stands for no route, and for one that is never a hit
	noID   actionID = -1 // no action at all
)

// actionIndex finds the IDs of actions. Every route may have an action of its
// own, and a Go map of a million then takes a third of the time of a plan,
// waiting for memory. This table is a fifth of the size, and is probed in
// batches so that those waits overlap.
type actionIndex struct {
	actions []fib.Action // by ID
	seed    maphash.Seed
	// slots is open-addressed. A slot has an ID in the bits of mask and part of
	// the hash in the others, or is zero.
	slots []uint32
	mask  uint32
}

// numberActions returns the index of the routes' actions, and each route's ID.
func numberActions(routes []fib.Route, only actionSet) (*actionIndex, []actionID) {
	size := 1 << bits.Len(uint(len(routes)+len(routes)/2))
	x := &actionIndex{make([]fib.Action, 1, len(routes)+1), maphash.MakeSeed(), make([]uint32, size), uint32(size - 1)}
	ids := make([]actionID, 0, len(routes))
	var hashes [256]uint32
	for batch := range slices.Chunk(routes, len(hashes)) {
		for i, r := range batch {
			hashes[i] = x.hash(r.Action)
		}
		for i, r := range batch {
			if !only.has(r.Action) {
				ids = append(ids, puntID)
				continue
			}
			slot := x.slot(r.Action, hashes[i])
			if *slot == 0 {
				*slot, x.actions = hashes[i]&^x.mask|uint32(len(x.actions)), append(x.actions, r.Action)
			}
			ids = append(ids, actionID(*slot&x.mask))
		}
	}
	return x, ids
}

// find returns the ID of an entry's action, or noID if no route can hit with it.
func (x *actionIndex) find(action fib.Action) actionID {
	if slot := *x.slot(action, x.hash(action)); slot != 0 || action.IsZero() {
		return actionID(slot & x.mask)
	}
	return noID
}

func (x *actionIndex) hash(action fib.Action) uint32 {
	return uint32(maphash.Comparable(x.seed, action))
}

// slot returns the slot that has the action, or the empty one where it belongs.
func (x *actionIndex) slot(action fib.Action, hash uint32) *uint32 {
	for i := hash; ; i++ {
		if s := &x.slots[i&x.mask]; *s == 0 || (*s^hash)&^x.mask == 0 && x.actions[*s&x.mask] == action {
			return s
		}
	}
}
