package offload

import (
	"sync"

	"github.com/hotfib/hotfib/bgp"
	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/flow"
	"github.com/hotfib/hotfib/lpm"
)

// estimate makes the backend a [cache.Counter]. BGP says nothing of packets, so
// it counts the samples that the entries of the moment would match.
type estimate struct {
	*bgp.Backend
	excluded lpm.Table[bool]

	mu       sync.Mutex
	total    cache.Counts
	interval cache.Counts // the one under way
	recent   *float64     // the ratio of the last one that had samples
	local    uint64
}

// judge counts the samples, and returns those that an entry could serve, in
// place. The rest need neither an entry nor the slow path.
func (e *estimate) judge(samples []flow.Sample) []flow.Sample {
	e.mu.Lock()
	defer e.mu.Unlock()
	routed := samples[:0]
	for _, s := range samples {
		packets := uint64(s.Packets)
		if excluded, _ := e.excluded.Lookup(s.Addr); excluded || !s.Addr.IsGlobalUnicast() {
			e.local += packets
			continue
		}
		routed = append(routed, s)
		if _, result := e.Match(s.Addr); result == cache.Hit {
			e.total.Hits += packets
			e.interval.Hits += packets
		} else {
			e.total.Misses += packets
			e.interval.Misses += packets
		}
	}
	return routed
}

// Counts implements [cache.Counter].
func (e *estimate) Counts() (cache.Counts, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.total, nil
}

// endInterval returns the counts since the last call.
func (e *estimate) endInterval() cache.Counts {
	e.mu.Lock()
	defer e.mu.Unlock()
	counts := e.interval
	e.interval = cache.Counts{}
	if counts != (cache.Counts{}) {
		e.recent = new(counts.HitRatio())
	}
	return counts
}
