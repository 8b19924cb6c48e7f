package traffic

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/internal/infile"
)

// maxDestinations bounds the memory of a [Tally].
const maxDestinations = 20_000_000

// Sum returns the total weight of each destination, sorted by address.
func Sum(records iter.Seq2[Record, error]) ([]plan.Demand, error) {
	var tally Tally
	for record, err := range records {
		if err == nil {
			err = tally.Add(record.Addr, record.Weight)
		}
		if err != nil {
			return nil, err
		}
	}
	return tally.Demand(), nil
}

// Tally adds up weights by destination. The zero Tally is empty and ready, for
// one goroutine.
type Tally struct{ weights map[[16]byte]int64 } // smaller than an Addr, and no pointer

// Add counts weight for the canonical addr.
func (t *Tally) Add(addr netip.Addr, weight int64) error {
	if t.weights == nil {
		t.weights = map[[16]byte]int64{}
	}
	if weight > 0 {
		t.weights[addr.As16()] += weight
	}
	if len(t.weights) > maxDestinations {
		return fmt.Errorf("%w: the traffic has more than %d destinations", infile.ErrLimit, maxDestinations)
	}
	return nil
}

// Demand returns the destinations that have weight, sorted by address.
func (t *Tally) Demand() []plan.Demand {
	demand := make([]plan.Demand, 0, len(t.weights))
	for addr, weight := range t.weights {
		demand = append(demand, plan.Demand{Addr: netip.AddrFrom16(addr).Unmap(), Weight: weight})
	}
	slices.SortFunc(demand, func(a, b plan.Demand) int { return a.Addr.Compare(b.Addr) })
	return demand
}

// Len returns the number of destinations that have weight.
func (t *Tally) Len() int { return len(t.weights) }

// Merge moves the weights of other into t.
func (t *Tally) Merge(other *Tally) error {
	if other.Len() > t.Len() {
		*t, *other = *other, *t
	}
	for addr, weight := range other.weights {
		if err := t.Add(netip.AddrFrom16(addr), weight); err != nil {
			return err
		}
	}
	*other = Tally{}
	return nil
}
