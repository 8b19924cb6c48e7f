package rules

import (
	"cmp"
	"iter"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/internal/cidr"
)

// Destination is demand in a form that is quick to sort.
type Destination struct {
	Key    cidr.Key
	Weight int64
}

// Destinations returns one family's part of normalized demand, ascending.
func Destinations(demand iter.Seq2[netip.Addr, int64], is4 bool) []Destination {
	count := 0
	for addr := range demand {
		if addr.Is4() == is4 {
			count++
		}
	}
	list := make([]Destination, 0, count)
	for addr, weight := range demand {
		if addr.Is4() == is4 {
			list = append(list, Destination{cidr.KeyOf(addr), weight})
		}
	}
	sortDestinations(list, make([]Destination, count))
	return list
}

// sortDestinations is a radix sort on the first eight bits in which the keys
// differ, and so on within each bucket. Scratch is as long as list.
func sortDestinations(list, scratch []Destination) {
	if len(list) <= 32 {
		slices.SortFunc(list, func(a, b Destination) int {
			return cmp.Or(cmp.Compare(a.Key.Hi, b.Key.Hi), cmp.Compare(a.Key.Lo, b.Key.Lo))
		})
		return
	}
	var differ cidr.Key
	for _, d := range list {
		differ.Hi |= d.Key.Hi ^ list[0].Key.Hi
		differ.Lo |= d.Key.Lo ^ list[0].Key.Lo
	}
	if differ == (cidr.Key{}) {
		return
	}
	shift := max(bits.Len64(cmp.Or(differ.Hi, differ.Lo))-8, 0)
	digit := func(k cidr.Key) uint8 {
		if differ.Hi != 0 {
			return uint8(k.Hi >> shift)
		}
		return uint8(k.Lo >> shift)
	}
	var ends [256]int
	for _, d := range list {
		ends[digit(d.Key)]++
	}
	sum := 0
	for i, count := range ends {
		ends[i], sum = sum, sum+count
	}
	for _, d := range list {
		end := &ends[digit(d.Key)]
		scratch[*end] = d
		*end++
	}
	copy(list, scratch)
	start := 0
	for _, end := range ends {
		if end-start > 1 {
			sortDestinations(list[start:end], scratch[start:end])
		}
		start = end
	}
}
