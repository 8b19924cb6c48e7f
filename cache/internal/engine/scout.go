package engine

import (
	"cmp"
	"math"
	"math/bits"
	"net/netip"
	"slices"
)

// Sample is the traffic to one destination since the last [Engine.Observe].
type Sample struct {
	// Addr is canonical.
	Addr netip.Addr
	// Weight is right on average, and Certain is the part of it that no other
	// destination can have had.
	Weight, Certain float64
	// Repeated says that the destination is not heard of for the first time.
	Repeated bool
}

// Observation is the weight of the samples, of the repeated ones, and of the
// repeated ones that the held entries answer.
type Observation struct{ All, Repeated, RepeatedHits float64 }

// candidate is a destination that misses, and what an entry for it may be worth.
type candidate struct {
	host   span
	value  float64 // what is to be expected, in packets
	weight float64 // what was seen
}

// scout finds the candidates for admission among the misses.
//
// One sample proves nothing: in steady traffic it is one of the many light
// destinations, and in a scan it never comes again. So a destination is valued by
// what it has brought beyond chance, or by its rate once that can be told.
// But where traffic comes in bursts, the first sample does foretell the
// second. The scout measures how often, and how soon, and values it by that.
type scout struct {
	ghosts     []ghost // by a hash of the address
	candidates []candidate
	clock      float64 // all the weight observed
	serial     uint32  // counts first sights

	// These fade with each first sight: their number, the weight observed, and
	// how many came again, by the logarithm of the first sights in between.
	firsts, weight float64
	again          [12]float64

	crowds map[span]crowd
	polled int    // misses that crowds has counted
	calls  uint32 // of Observe
}

// ghost is a destination that has missed lately.
type ghost struct {
	host     span
	weight   float64 // of its misses; 0 once it is admitted
	lately   tally
	serial   uint32
	repeated bool
}

// tally is weight that has come in since some time, in so many samples.
type tally struct{ weight, samples, since float64 }

// crowd is the misses within one safe prefix, to whatever address.
type crowd struct {
	tally
	calls    int
	lastCall uint32
}

const (
	// So many samples of a destination may be chance.
	chance = 2
	// A rate is believed less so many standard deviations.
	deviations = 3
	// A rate is measured afresh after so many samples, so that it can rise quickly.
	rateSamples = 32
	// fading is how much of the past each first sight leaves in the measure of bursts.
	fading = 1 - 1.0/256
	// minRepeats is the share of first sights that must come again to call it bursts.
	minRepeats = 0.15
	// A call polls at most maxPolled misses for their prefix, and crowds are
	// counted afresh after pollSize. A crowd must be seen in minCalls calls,
	// which a scan in address order is not.
	maxPolled, pollSize, minCalls = 64, 512, 3
)

// Observe credits samples to the entries that answer them. Unit is the weight of
// a typical sample. With scouting set, it also finds candidates for [Engine.Admit].
func (e *Engine) Observe(samples []Sample, unit float64, scouting bool) (seen Observation) {
	s := &e.scout
	if scouting && s.ghosts == nil {
		s.ghosts, s.crowds = make([]ghost, min(max(e.room.Slots, 256), 8192)), map[span]crowd{}
		s.firsts, s.weight, s.again[0] = 8, 8*unit, 4 // hopeful, for a start
	}
	var misses []Sample
	for _, sample := range samples {
		host := hostOf(sample.Addr)
		at := e.longest(host)
		seen.All += sample.Weight
		if sample.Repeated {
			seen.Repeated += sample.Weight
			if at.nearest(held).hits(held) {
				seen.RepeatedHits += sample.Weight
			}
		}
		if scouting {
			s.noteReturn(host)
		}
		if n := at.nearest(wanted); n.hits(wanted) {
			n.worth += e.scale * sample.Weight
		} else if scouting {
			if action, _ := e.Routes.Table.Lookup(sample.Addr); action.Cacheable() {
				misses = append(misses, sample)
			}
		}
	}
	e.total += e.scale * seen.All
	if scouting {
		e.scoutMisses(misses, unit, seen.All)
	}
	return seen
}

func (s *scout) ghost(host span) *ghost {
	const golden = 0x9e3779b97f4a7c15
	hash := (host.key.Hi ^ host.key.Hi>>32 ^ host.key.Lo*golden>>7) * golden
	return &s.ghosts[hash>>32*uint64(len(s.ghosts))>>32]
}

func (s *scout) noteReturn(host span) {
	if g := s.ghost(host); g.host == host && !g.repeated {
		g.repeated = true
		if gap := bits.Len32(s.serial - g.serial - 1); gap < len(s.again) {
			s.again[gap]++
		}
	}
}

func (e *Engine) scoutMisses(misses []Sample, unit, weight float64) {
	s := &e.scout
	since, horizon := s.clock, e.total/e.scale
	s.clock += weight
	if len(misses) == 0 {
		s.weight += weight
	}
	s.calls++
	s.candidates = s.candidates[:0]
	for _, miss := range misses {
		host := hostOf(miss.Addr)
		s.weight += weight / float64(len(misses))
		g := s.ghost(host)
		if g.host != host && g.weight > 2*unit {
			g.weight /= 2 // a scan must not wipe out the evidence for a real flow
			g = &ghost{}
		}
		if g.host != host || g.weight == 0 {
			*g = ghost{host: host, lately: tally{since: since}, serial: s.serial}
			s.noteFirst()
		}
		now := tally{miss.Certain, miss.Certain / unit, since}
		if g.lately.samples >= rateSamples {
			g.lately = tally{since: since}
		}
		g.weight += now.weight
		g.lately.weight += now.weight
		g.lately.samples += now.samples
		value := max(g.weight-chance*unit, horizon*max(s.rate(g.lately), s.rate(now)))
		s.candidates = append(s.candidates, candidate{host, value, g.weight})
	}
	hope := horizon * s.burstRate()
	for i, c := range s.candidates {
		s.candidates[i].value = max(c.value, hope*max(c.weight, unit))
	}
	e.poll(misses, unit, since, horizon)
	slices.SortStableFunc(s.candidates, func(a, b candidate) int { return cmp.Compare(b.value, a.value) })
}

// rate returns the share of all traffic that a tally shows beyond chance.
func (s *scout) rate(t tally) float64 {
	if t.samples <= deviations*deviations {
		return 0
	}
	return (1 - deviations/math.Sqrt(t.samples)) * t.weight / max(s.clock-t.since, t.weight)
}

func (s *scout) noteFirst() {
	s.serial++
	s.firsts, s.weight = s.firsts*fading+1, s.weight*fading
	for gap := range s.again {
		s.again[gap] *= fading
	}
}

// burstRate returns the misses that admission at first sight saves, for each unit
// of traffic that passes while the entry waits, at the best length of waiting.
func (s *scout) burstRate() (rate float64) {
	repeats := 0.0
	for gap, count := range s.again {
		repeats += count
		if repeats >= minRepeats*s.firsts {
			rate = max(rate, repeats/s.weight/float64(int(1)<<gap))
		}
	}
	return rate
}

// poll finds prefixes that take a large part of the misses, however thinly spread
// over their addresses.
func (e *Engine) poll(misses []Sample, unit, since, horizon float64) {
	s := &e.scout
	stride := len(misses)/maxPolled + 1
	for i := 0; i < len(misses); i += stride {
		host := hostOf(misses[i].Addr)
		safe, _, ok := e.widest(host)
		s.polled++
		if s.polled > pollSize {
			s.forget()
		}
		if !ok {
			continue
		}
		c, known := s.crowds[safe]
		if !known {
			c.since = since
		}
		if c.lastCall != s.calls {
			c.lastCall, c.calls = s.calls, c.calls+1
		}
		c.weight, c.samples = c.weight+float64(stride)*min(misses[i].Weight, unit), c.samples+1
		s.crowds[safe] = c
		if rate := s.rate(c.tally); rate > 0 && c.calls >= minCalls {
			s.candidates = append(s.candidates, candidate{host, horizon * rate, c.weight})
		}
	}
}

// forget starts the count of crowds afresh.
func (s *scout) forget() {
	clear(s.crowds)
	s.polled = 0
}
