package lpm

import "math/bits"

const (
	setSize = 512
	none    = setSize - 1 // is in no set, and above every member
)

type bitmap [setSize / 64]uint64

// set is a set of small numbers that finds a member's rank in one step, so that
// what belongs to the members can lie in a slice without gaps.
type set struct {
	before [len(bitmap{})]uint16 // how many members the earlier words have
	words  bitmap
}

func (s *set) has(i int) bool { return s.words[i>>6&7]&(1<<(i&63)) != 0 }

// rank counts the members below i.
func (s *set) rank(i int) int {
	return int(s.before[i>>6&7]) + bits.OnesCount64(s.words[i>>6&7]&(1<<(i&63)-1))
}

// flip adds i if it is absent, and else removes it.
func (s *set) flip(i int) {
	s.words[i/64] ^= 1 << (i % 64)
	for w := i / 64; w < len(s.words)-1; w++ {
		s.before[w+1] = s.before[w] + uint16(bits.OnesCount64(s.words[w]))
	}
}

// next returns the first member from i on, or none.
func (s *set) next(i int) int {
	for ; i < setSize; i = i&^63 + 64 {
		if rest := s.words[i>>6&7] >> (i & 63); rest != 0 {
			return i + bits.TrailingZeros64(rest)
		}
	}
	return none
}

// lastOf returns the last member that is also in b, or none.
func (s *set) lastOf(b *bitmap) int {
	for w := len(b) - 1; w >= 0; w-- {
		if both := s.words[w] & b[w]; both != 0 {
			return w*64 + bits.Len64(both) - 1
		}
	}
	return none
}
