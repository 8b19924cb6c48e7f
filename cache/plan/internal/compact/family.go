package compact

import "github.com/hotfib/hotfib/internal/cidr"

// Family is what a table allows the entries of IPv4, or of IPv6.
type Family struct {
	Width int64 // the slots of an entry, at least 1
	Pool  int64 // the most slots of them all, at most those of the problem
	Takes func(length int) bool
}

// family is a Family made ready for planning. Its Pool is a whole number of
// entries, and 0 if it can have none.
type family struct {
	Family
	is4         bool
	barsLengths bool
	// next has, for each length, the shortest one taken that is at least as long.
	next *[noLength]uint8
}

const (
	noLength   = 255
	mappedBits = 96
)

// besideMapped is the first key of the IPv4-mapped block's sibling.
var besideMapped = cidr.MappedFirst.And(cidr.Mask(mappedBits - 1))

func isMapped(k cidr.Key) bool { return k.And(cidr.Mask(mappedBits)) == cidr.MappedFirst }

// families returns IPv4 and IPv6.
func (p *Problem) families() [2]family {
	return [2]family{p.prepare(p.IPv4, 32), p.prepare(p.IPv6, 128)}
}

func (p *Problem) prepare(given Family, longest int) family {
	f := family{Family: given, is4: longest == 32, next: new([noLength]uint8)}
	next := uint8(noLength)
	for length := noLength - 1; length >= 0; length-- {
		switch {
		case length > longest:
		case f.Takes(length):
			next = uint8(length)
		default:
			f.barsLengths = true
		}
		f.next[length] = next
	}
	entries := f.Pool / f.Width
	switch {
	case next == noLength:
		entries = 0
	case f.barsLengths:
		// An entry for each destination answers all that any plan can. Spare
		// slots would otherwise cover a wide route with billions of small entries.
		entries = min(entries, int64(p.Destinations)+2*int64(len(p.Routes))+256)
	}
	f.Pool = entries * f.Width
	return f
}

// nextLength returns the shortest length taken from the given one on, or noLength.
func (f *family) nextLength(length int) int { return int(f.next[length]) }

// dearestUse returns the most that the slots in use can cost, at each family's
// price of a slot. It is the constant of a bound by prices.
func dearestUse(families [2]family, prices [2]worth, slots int64) worth {
	dear, cheap := 0, 1
	if prices[0].Less(prices[1]) {
		dear, cheap = 1, 0
	}
	first := min(families[dear].Pool, slots)
	return times(prices[dear], first).Add(times(prices[cheap], min(families[cheap].Pool, slots-first)))
}
