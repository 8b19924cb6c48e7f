package cache

import (
	"math"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/internal/cidr"
)

const (
	ways = 8
	// resolution is the planner's weight of one packet, so that decayed
	// fractions of a packet survive rounding.
	resolution = 16
	// maxTotalWeight leaves the planners room for their arithmetic.
	maxTotalWeight = 1 << 50
	// trace is what is left of demand that is wholly forgotten: nothing beside one
	// new packet, but enough to plan from if none comes.
	trace = 1e-30
	// faint is the least weight that is remembered while demand is sparse: that of
	// one packet some fifty intervals ago.
	faint = 1e-20
)

// demand sums weights by destination in fixed memory.
//
// It is the unbiased Space-Saving sketch, cut into small buckets. A destination
// that finds its bucket full adds its weight to the lightest one there, and
// takes over that place with a chance of its share in the sum. No weight is
// lost, so the total for any prefix is right on average, and a scan only churns
// the lightest places.
type demand struct {
	buckets []bucket
	added   atomic.Bool // something was added since the last take
	// While there are fewer destinations than this, those that have faded keep the
	// least weight. They tell better than nothing where spare slots should go.
	sparse atomic.Int64

	// Only refreshes use these.
	fresh bool    // something was taken since the last decay
	kept  float64 // the share that the last decay left
}

type bucket struct {
	sync.Mutex
	weights [ways]float64 // 0 marks a free place
	keys    [ways]cidr.Key
}

func newDemand(destinations int) *demand {
	return &demand{buckets: make([]bucket, max(destinations/ways, 1)), kept: 1}
}

// destination is a valid address as the sketches keep it.
type destination struct {
	key  cidr.Key // IPv4 in its mapped form
	hash uint64
}

func destinationOf(addr netip.Addr) destination {
	key := cidr.KeyOf(netip.AddrFrom16(addr.As16()))
	return destination{key, scramble(key.Hi ^ scramble(key.Lo))}
}

func (d destination) bucket(buckets int) int { return int(d.hash >> 32 * uint64(buckets) >> 32) }

// add reports whether the destination was known, and !ok if it would have had to
// wait and must not.
func (d *demand) add(to destination, weight uint64, mayWait bool) (known, ok bool) {
	b := &d.buckets[to.bucket(len(d.buckets))]
	if !b.lock(mayWait) {
		return false, false
	}
	_, known = b.add(to, float64(weight))
	b.Unlock()
	if !d.added.Load() {
		d.added.Store(true)
	}
	return known, true
}

func (b *bucket) lock(mayWait bool) bool {
	if !mayWait {
		return b.TryLock()
	}
	b.Lock()
	return true
}

// add returns the place that got the weight, and whether it was the destination's before.
func (b *bucket) add(to destination, weight float64) (way int, known bool) {
	for i := range b.keys {
		if b.keys[i] == to.key {
			known = b.weights[i] > 0
			b.weights[i] += weight
			return i, known
		}
	}
	for i, w := range b.weights {
		if w < b.weights[way] {
			way = i
		}
	}
	b.weights[way] += weight
	// The sum differs from one try to the next, and so makes the hash a new draw.
	draw := float64(scramble(to.hash^math.Float64bits(b.weights[way]))>>11) / (1 << 53)
	if draw*b.weights[way] < weight {
		b.keys[way] = to.key
	}
	return way, false
}

func scramble(x uint64) uint64 {
	x = (x ^ x>>32) * golden
	x = (x ^ x>>29) * golden
	return x ^ x>>32
}

// take returns the demand, and the packets that a weight of 1 stands for. It then
// forgets the given share. If there has been no traffic since it last forgot any,
// it returns the demand as it was before that, and forgets no more.
func (d *demand) take(decay float64) (taken []plan.Demand, unit float64) {
	d.fresh = d.added.Swap(false) || d.fresh
	revived := 1.0
	if !d.fresh {
		revived, decay = 1/d.kept, 0
	} else if decay > 0 {
		d.fresh, d.kept = false, max(1-decay, trace)
	}
	size, total := d.size()
	remember := int64(size) < d.sparse.Load()
	scale := min(resolution*revived, maxTotalWeight/total)
	room := int64(2 * maxTotalWeight) // for weight that came in since the total was taken
	taken = make([]plan.Demand, 0, size+size/64)
	d.each(func(key cidr.Key, weight *float64) {
		w := int64(min(*weight*scale+0.5, float64(room)))
		if remember && *weight > faint {
			w = max(w, 1)
		}
		if w > 0 {
			taken, room = append(taken, plan.Demand{Addr: key.Addr(false).Unmap(), Weight: w}), room-w
		}
		if decay > 0 {
			d.fade(weight, remember)
		}
	})
	return taken, revived / scale
}

// skip is take for a refresh that has no use for the demand, since none is new.
func (d *demand) skip(decay float64) {
	if d.fresh && decay > 0 {
		d.fresh, d.kept = false, max(1-decay, trace)
		size, _ := d.size()
		d.each(func(_ cidr.Key, weight *float64) { d.fade(weight, int64(size) < d.sparse.Load()) })
	}
}

func (d *demand) fade(weight *float64, remember bool) {
	if *weight < faint || !remember && *weight*resolution < 0.5 {
		*weight = 0
	}
	*weight *= d.kept
}

// shrink scales the demand down to the given total, if it is more.
func (d *demand) shrink(to float64) {
	if _, total := d.size(); total > to {
		d.each(func(_ cidr.Key, weight *float64) { *weight *= to / total })
	}
}

func (d *demand) size() (destinations int, total float64) {
	d.each(func(_ cidr.Key, weight *float64) {
		destinations++
		total += *weight
	})
	return destinations, total
}

func (d *demand) each(visit func(key cidr.Key, weight *float64)) {
	for i := range d.buckets {
		b := &d.buckets[i]
		b.Lock()
		for way, key := range b.keys {
			if b.weights[way] > 0 {
				visit(key, &b.weights[way])
			}
		}
		b.Unlock()
	}
}
