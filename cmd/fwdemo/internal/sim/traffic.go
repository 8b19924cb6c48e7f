package sim

import (
	"time"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
)

// Traffic is the packets of a simulation.
type Traffic struct {
	Intervals int
	// Packets returns those of one interval on one card, both counted from 0.
	// It is called once for each, in order, when the card's last ones are used up.
	Packets func(interval, card int) Stream
	// Held is how many packets are kept in memory.
	Held int64
}

// Stream gives Len packets, one for each call of Next, so that they need not all
// be in memory.
type Stream struct {
	Len  int
	Next func() Packet
}

// Packet is one lookup, whose whole weight hits or misses.
type Packet struct {
	plan.Demand
	Time time.Duration // from any fixed instant
}

// StreamOf returns the stream of a list.
func StreamOf(packets []Packet) Stream {
	return Stream{len(packets), func() Packet {
		p := packets[0]
		packets = packets[1:]
		return p
	}}
}

// Shape says how to make traffic, or to cut it up.
type Shape struct {
	Seed  uint64
	Cards int
	// Intervals is for traffic without times. Interval cuts that with them, and
	// is the time over which each interval of the other kind is spread.
	Intervals int
	Interval  time.Duration
	// For Zipf: the packets in an interval, the destinations, and the share of
	// those that is replaced after each interval. All are for one card.
	Packets, Destinations int
	Drift                 float64
	// For Replay: whether the order within an interval matters, and, if it is
	// positive, the most packets to hold in memory.
	Ordered  bool
	MostHeld int64
}

// timeOf spreads an interval's n packets evenly over it, and returns the time of the i-th.
func (s Shape) timeOf(interval, i, n int) time.Duration {
	return time.Duration(interval)*s.Interval + time.Duration(float64(s.Interval)*float64(i)/float64(n))
}

// Zipf returns synthetic traffic, with a hot set of its own for each card.
func Zipf(routes []fib.Route, shape Shape) Traffic {
	sources := []*synth.Traffic{synth.NewTraffic(shape.Seed, routes, shape.Destinations)}
	for card := 1; card < shape.Cards; card++ {
		sources = append(sources, sources[0].Reseeded(shape.Seed+uint64(card)<<32))
	}
	return Traffic{Intervals: shape.Intervals, Packets: func(interval, card int) Stream {
		if interval > 0 {
			sources[card].Drift(shape.Drift)
		}
		sent := 0
		return Stream{shape.Packets, func() Packet {
			sent++
			return Packet{plan.Demand{Addr: sources[card].Next(), Weight: 1}, shape.timeOf(interval, sent-1, shape.Packets)}
		}}
	}}
}
