package sizing

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
)

const (
	// Traffic is added up in periods, whose length doubles whenever there are
	// too many or they take too much memory.
	maxPeriods, minPeriods = 256, 8
	softCells, maxCells    = 4_000_000, 40_000_000

	// packetBytes is the size of the pieces that bytes are split in. Smaller
	// pieces would put more destinations in both halves, and flatter.
	packetBytes = 1500
)

// Halves is traffic in two parts, each sorted by address. It is a plain value.
type Halves struct {
	Plan, Score []plan.Demand
	ByTime      bool // Plan is the earlier part; otherwise the split is random
	// Samples counts the packets that were observed, before a sampling rate scaled
	// them. Of bytes, a record counts as at least one.
	Samples int64
}

// Split halves traffic: in time if it has more than one, and otherwise by a
// seeded toss for each packet that was observed. The order of the records does not matter.
func Split(records iter.Seq2[traffic.Record, error], inBytes bool, seed uint64) (Halves, error) {
	line := timeline{periods: map[int64]*period{}}
	packet := int64(1)
	if inBytes {
		packet = packetBytes
	}
	var samples int64
	rates := map[netip.Addr]int64{} // the highest of each sampled destination
	for record, err := range records {
		if err == nil {
			err = line.add(record)
		}
		if err != nil {
			return Halves{}, err
		}
		if record.Weight == 0 {
			continue
		}
		samples += max(record.Weight/max(record.Rate, 1)/packet, 1)
		if record.Rate > 1 && len(line.periods) == 1 {
			rates[record.Addr] = max(rates[record.Addr], record.Rate)
		}
	}
	var periods []*period
	for _, start := range slices.Sorted(maps.Keys(line.periods)) {
		periods = append(periods, line.periods[start])
	}
	var halves Halves
	var err error
	if len(periods) == 1 {
		// To toss each packet that a sample stands for would put every destination
		// in both halves. That is left for a handful of samples that fell on one side.
		demand := periods[0].tally.Demand()
		if halves = splitAtRandom(demand, packet, rates, seed); len(rates) > 0 && halves.lopsided() {
			halves = splitAtRandom(demand, packet, nil, seed)
		}
	} else if len(periods) > 1 {
		halves, err = splitInTime(periods)
	}
	if err == nil && halves.lopsided() {
		err = errors.New("too little traffic to plan on one part and score on another")
	}
	halves.Samples = samples
	return halves, err
}

func (h Halves) lopsided() bool { return len(h.Plan) == 0 || len(h.Score) == 0 }

type timeline struct {
	periods map[int64]*period // by microseconds >> shift
	shift   int
	cells   int // destinations, summed over the periods
}

type period struct {
	tally  traffic.Tally
	weight int64
}

func (p *period) absorb(other *period) error {
	p.weight += other.weight
	return p.tally.Merge(&other.tally)
}

func (t *timeline) add(record traffic.Record) error {
	if record.Weight == 0 {
		return nil
	}
	key := record.Time.UnixMicro() >> t.shift
	p := t.periods[key]
	if p == nil {
		p = new(period)
		t.periods[key] = p
	}
	before := p.tally.Len()
	if err := p.tally.Add(record.Addr, record.Weight); err != nil {
		return err
	}
	p.weight += record.Weight
	t.cells += p.tally.Len() - before
	for len(t.periods) > maxPeriods || len(t.periods) > minPeriods && t.cells > softCells {
		if err := t.coarsen(); err != nil {
			return err
		}
	}
	if t.cells > maxCells {
		return fmt.Errorf("the traffic has more than %d destinations, counted over %d periods", maxCells, len(t.periods))
	}
	return nil
}

func (t *timeline) coarsen() error {
	merged := map[int64]*period{}
	for key, p := range t.periods {
		if merged[key>>1] == nil {
			merged[key>>1] = p
		} else if err := merged[key>>1].absorb(p); err != nil {
			return err
		}
	}
	t.periods, t.shift, t.cells = merged, t.shift+1, 0
	for _, p := range merged {
		t.cells += p.tally.Len()
	}
	return nil
}

// splitInTime grows the two parts towards each other, the lighter one first.
func splitInTime(periods []*period) (Halves, error) {
	early, late := periods[0], periods[len(periods)-1]
	for between := periods[1 : len(periods)-1]; len(between) > 0; {
		var err error
		if early.weight <= late.weight {
			err, between = early.absorb(between[0]), between[1:]
		} else {
			err, between = late.absorb(between[len(between)-1]), between[:len(between)-1]
		}
		if err != nil {
			return Halves{}, err
		}
	}
	return Halves{Plan: early.tally.Demand(), Score: late.tally.Demand(), ByTime: true}, nil
}

func splitAtRandom(demand []plan.Demand, packet int64, rates map[netip.Addr]int64, seed uint64) (halves Halves) {
	random := rand.New(rand.NewPCG(seed, 0))
	for _, d := range demand {
		piece := packet * max(rates[d.Addr], 1)
		planned := piece*traffic.Thin(random, d.Weight/piece, 0.5) + d.Weight%piece*traffic.Thin(random, 1, 0.5)
		if planned > 0 {
			halves.Plan = append(halves.Plan, plan.Demand{Addr: d.Addr, Weight: planned})
		}
		if planned < d.Weight {
			halves.Score = append(halves.Score, plan.Demand{Addr: d.Addr, Weight: d.Weight - planned})
		}
	}
	return halves
}
