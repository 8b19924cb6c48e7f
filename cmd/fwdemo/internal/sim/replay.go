package sim

import (
	"cmp"
	"errors"
	"fmt"
	"hash/fnv"
	"iter"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
)

// ErrTooMuchTraffic reports traffic that would pass [Shape.MostHeld].
var ErrTooMuchTraffic = errors.New("the traffic does not fit in memory")

// mostScattered is about the most lookups that an interval's totals are broken
// into. Beyond it, each stands for several packets.
const mostScattered = 1 << 20

// Replay returns recorded traffic, in which every packet appears once. Each
// destination belongs to one card.
//
// Records with times fall into intervals by them, and empty intervals are left
// out. Without times, a list of single packets is cut in its order. Weighted
// records are totals, whose order means nothing: their packets are dealt to the
// intervals at random.
//
// If the shape is Ordered, records with times come by them, and an interval's
// part of the totals comes packet by packet, shuffled.
func Replay(records iter.Seq2[traffic.Record, error], shape Shape) (Traffic, error) {
	log, err := read(records, shape)
	if err != nil {
		return Traffic{}, err
	}
	var intervals [][]Packet
	switch all := log.byTime[0]; {
	case log.timed:
		for _, interval := range slices.Sorted(maps.Keys(log.byTime)) {
			intervals = append(intervals, log.byTime[interval])
		}
	case log.weighted:
		if intervals, err = deal(all, shape); err != nil {
			return Traffic{}, err
		}
	default:
		for i := range shape.Intervals {
			intervals = append(intervals, all[share(len(all), i, shape.Intervals):share(len(all), i+1, shape.Intervals)])
		}
	}
	intervals = slices.DeleteFunc(intervals, func(packets []Packet) bool { return len(packets) == 0 })

	var held int64
	for _, packets := range intervals {
		held += int64(len(packets))
	}
	timed, weighted := log.timed, log.weighted
	rng := rand.New(rand.NewPCG(shape.Seed, 3))
	var byCard [][]Packet
	return Traffic{Intervals: len(intervals), Held: held, Packets: func(interval, card int) Stream {
		if card > 0 {
			return StreamOf(byCard[card])
		}
		packets := intervals[interval]
		switch {
		case shape.Ordered && timed:
			slices.SortStableFunc(packets, func(a, b Packet) int { return cmp.Compare(a.Time, b.Time) })
		case shape.Ordered && weighted:
			packets = scatter(rng, packets)
		}
		if !timed {
			for i := range packets {
				packets[i].Time = shape.timeOf(interval, i, len(packets))
			}
		}
		byCard = splitByCard(packets, shape.Cards)
		return StreamOf(byCard[0])
	}}, nil
}

// recording is a file's packets. Without times, they are all in interval 0.
type recording struct {
	byTime          map[int64][]Packet
	timed, weighted bool
}

func read(records iter.Seq2[traffic.Record, error], shape Shape) (recording, error) {
	log := recording{byTime: map[int64][]Packet{}}
	var start time.Time
	var held int64
	for r, err := range records {
		if err != nil {
			return recording{}, err
		}
		if r.Weight == 0 {
			continue
		}
		if start.IsZero() {
			start = r.Time
		}
		since := r.Time.Sub(start)
		interval := int64(since / shape.Interval)
		if since%shape.Interval < 0 {
			interval--
		}
		held++
		if shape.MostHeld > 0 && held+2*int64(len(log.byTime)) > shape.MostHeld {
			return recording{}, fmt.Errorf("%w: it has over %d records; replay a part of it", ErrTooMuchTraffic, held-1)
		}
		log.byTime[interval] = append(log.byTime[interval], Packet{plan.Demand{Addr: r.Addr, Weight: r.Weight}, since})
		log.weighted = log.weighted || r.Weight > 1
	}
	if held == 0 {
		return recording{}, errors.New("the traffic has no packets")
	}
	log.timed = !start.IsZero()
	return log, nil
}

func deal(totals []Packet, shape Shape) ([][]Packet, error) {
	held := int64(len(totals))
	for _, p := range totals {
		held += min(p.Weight, int64(shape.Intervals))
	}
	if shape.MostHeld > 0 && held > shape.MostHeld {
		return nil, fmt.Errorf("%w: %d totals cannot be dealt to %d intervals; use fewer", ErrTooMuchTraffic, len(totals), shape.Intervals)
	}
	rng := rand.New(rand.NewPCG(shape.Seed, 2))
	intervals := make([][]Packet, shape.Intervals)
	for _, p := range totals {
		for i, left := 0, p.Weight; left > 0; i++ {
			if p.Weight = traffic.Thin(rng, left, 1/float64(shape.Intervals-i)); p.Weight > 0 {
				intervals[i] = append(intervals[i], p)
				left -= p.Weight
			}
		}
	}
	// Updates fall between the packets, which should not come sorted by address.
	for _, packets := range intervals {
		shuffle(rng, packets)
	}
	return intervals, nil
}

// scatter breaks totals into packets. In one piece, a total would all miss before
// a cache that reacts had any chance to.
func scatter(rng *rand.Rand, totals []Packet) (packets []Packet) {
	var sum int64
	for _, p := range totals {
		sum += p.Weight
	}
	unit := (sum-1)/mostScattered + 1
	packets = make([]Packet, 0, sum/unit+int64(len(totals)))
	for _, p := range totals {
		for left := p.Weight; left > 0; left -= p.Weight {
			p.Weight = min(left, unit)
			packets = append(packets, p)
		}
	}
	shuffle(rng, packets)
	return packets
}

func shuffle(rng *rand.Rand, packets []Packet) {
	rng.Shuffle(len(packets), func(i, j int) { packets[i], packets[j] = packets[j], packets[i] })
}

func splitByCard(packets []Packet, cards int) [][]Packet {
	if cards == 1 {
		return [][]Packet{packets}
	}
	byCard := make([][]Packet, cards)
	for _, p := range packets {
		card := cardOf(p.Addr, cards)
		byCard[card] = append(byCard[card], p)
	}
	return byCard
}

func cardOf(addr netip.Addr, cards int) int {
	h := fnv.New32a()
	_, _ = h.Write(addr.AsSlice()) // a hash never fails
	return int(h.Sum32() >> 8 % uint32(cards))
}
