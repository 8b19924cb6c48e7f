package engine

import "math/bits"

// sieve tells in one read that a prefix lies apart from all of a tree, as that of
// most route changes does. It has a bit for each block of a family's addresses,
// which is set once a node has overlapped the block. Only a new plan clears it.
type sieve struct {
	words [families][]uint64
	bits  int // the length of a block's prefix
}

// newSieve makes one with at least 64 blocks a slot, and none smaller than a /22.
func newSieve(slots int) sieve {
	s := sieve{bits: min(bits.Len(uint(slots))+6, 22)}
	for family := range s.words {
		s.words[family] = make([]uint64, 1<<(s.bits-6))
	}
	return s
}

// blocksOf returns the words that have the blocks of p, and which bits of each.
func (s *sieve) blocksOf(p span) (words []uint64, mask uint64) {
	first, count := p.key.Hi>>(64-s.bits), 1<<max(s.bits-int(p.bits), 0)
	return s.words[p.family][first/64:][:max(count/64, 1)], ^uint64(0) >> max(64-count, 0) << (first % 64)
}

func (s *sieve) add(p span) {
	words, mask := s.blocksOf(p)
	for i := range words {
		words[i] |= mask
	}
}

// mayOverlap reports false only if nothing that was added overlaps p.
func (s *sieve) mayOverlap(p span) bool {
	words, mask := s.blocksOf(p)
	for _, word := range words {
		if word&mask != 0 {
			return true
		}
	}
	return false
}
