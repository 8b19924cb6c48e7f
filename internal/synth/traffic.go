package synth

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"sort"

	"github.com/hotfib/hotfib/fib"
)

// Traffic draws destinations by Zipf's law with exponent 1. It is not safe for
// concurrent use.
type Traffic struct {
	rng          *rand.Rand
	prefixes     []netip.Prefix
	sizes, ranks distribution
	destinations []netip.Addr // hottest first
}

// NewTraffic places a number of destinations, at least 1, in the routes. A route
// attracts them by the square root of its size, and an IPv6 /48 counts as an
// IPv4 /24. With no routes, they fall anywhere in IPv4.
func NewTraffic(seed uint64, routes []fib.Route, destinations int) *Traffic {
	t := &Traffic{rng: rand.New(rand.NewPCG(seed, 1)), destinations: make([]netip.Addr, destinations)}
	if len(routes) == 0 {
		routes = []fib.Route{{Prefix: netip.PrefixFrom(netip.IPv4Unspecified(), 0)}}
	}
	t.prefixes = make([]netip.Prefix, len(routes))
	for i, r := range routes {
		hostBits := float64(32 - r.Prefix.Bits())
		if r.Prefix.Addr().Is6() {
			// IPv6 aggregates are mostly empty, so their size counts for half.
			hostBits = max(8+float64(48-r.Prefix.Bits())/2, 0)
		}
		t.prefixes[i] = r.Prefix
		t.sizes.add(math.Exp2(hostBits / 2))
	}
	t.ranks = make(distribution, 0, destinations)
	for rank := range destinations {
		t.ranks.add(1 / float64(rank+1))
	}
	t.Drift(1)
	return t
}

// Reseeded returns what NewTraffic would for another seed, and shares with t the
// memory that does not depend on it.
func (t *Traffic) Reseeded(seed uint64) *Traffic {
	other := *t
	other.rng, other.destinations = rand.New(rand.NewPCG(seed, 1)), make([]netip.Addr, len(t.destinations))
	other.Drift(1)
	return &other
}

// Drift replaces each destination with the given probability. With 1 it
// replaces the whole hot set.
func (t *Traffic) Drift(probability float64) {
	for i := range t.destinations {
		if t.rng.Float64() < probability {
			t.destinations[i] = AddrIn(t.rng, t.prefixes[t.sizes.draw(t.rng)])
		}
	}
}

// Next returns the destination of one packet.
func (t *Traffic) Next() netip.Addr { return t.destinations[t.ranks.draw(t.rng)] }

// distribution holds the running sums of its outcomes' weights.
type distribution []float64

func (d *distribution) add(weight float64) {
	if len(*d) > 0 {
		weight += (*d)[len(*d)-1]
	}
	*d = append(*d, weight)
}

func (d distribution) draw(rng *rand.Rand) int {
	return sort.SearchFloat64s(d, rng.Float64()*d[len(d)-1])
}
