package cache

import (
	"math/bits"
	"sync/atomic"

	"github.com/hotfib/hotfib/cache/internal/engine"
)

// recent is the demand since admission last looked, in a small sketch like that
// of all demand.
type recent struct {
	buckets []recentBucket
	used    []atomic.Uint64 // a bit for each bucket that is not empty
}

type recentBucket struct {
	bucket
	certain  [ways]float32 // the weight since the destination took its place
	repeated [ways]bool
	samples  uint64
	lookup   uint64 // the greatest weight of a sampled lookup
}

func newRecent(slots int) *recent {
	words := min(max(slots/256, 1), 32)
	return &recent{buckets: make([]recentBucket, 64*words), used: make([]atomic.Uint64, words)}
}

// add drops the sample if it would have had to wait, and must not.
func (r *recent) add(to destination, weight uint64, repeated, mayWait bool) {
	i := to.bucket(len(r.buckets))
	b := &r.buckets[i]
	if !b.lock(mayWait) {
		return
	}
	way, known := b.add(to, float64(weight))
	if b.keys[way] == to.key {
		if !known {
			b.certain[way] = 0
		}
		b.certain[way] += float32(weight)
		b.repeated[way] = repeated
	}
	if !mayWait {
		b.lookup = max(b.lookup, weight)
	}
	b.samples++
	if b.samples == 1 {
		r.used[i/64].Or(1 << (i % 64))
	}
	b.Unlock()
}

// drain empties the sketch. It also returns how many samples went into it,
// and the greatest weight that a lookup had.
func (r *recent) drain() (samples []engine.Sample, count, lookup uint64) {
	for word := range r.used {
		if r.used[word].Load() == 0 {
			continue
		}
		for set := r.used[word].Swap(0); set != 0; set &= set - 1 {
			b := &r.buckets[64*word+bits.TrailingZeros64(set)]
			b.Lock()
			for way, weight := range b.weights {
				if weight > 0 {
					samples = append(samples, engine.Sample{
						Addr: b.keys[way].Addr(false).Unmap(), Weight: weight, Certain: float64(b.certain[way]), Repeated: b.repeated[way],
					})
				}
			}
			count, lookup = count+b.samples, max(lookup, b.lookup)
			b.weights, b.samples, b.lookup = [ways]float64{}, 0, 0
			b.Unlock()
		}
	}
	return samples, count, lookup
}
