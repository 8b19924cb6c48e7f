package engine

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/internal/cidr"
)

func TestSieveIsExactForWholeBlocks(t *testing.T) {
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 0))
		s := newSieve([]int{0, 3, 1 << 30}[seed%3])
		near := rng.Uint64()
		random := func() span {
			key := cidr.Key{Hi: near ^ rng.Uint64()>>rng.IntN(24)}
			return span{key: key, family: uint8(rng.IntN(families))}.withBits(rng.IntN(33))
		}
		coarse := func(p span) span { return p.withBits(min(int(p.bits), s.bits)) }
		var added []span
		for range 4 {
			added = append(added, random())
			s.add(added[len(added)-1])
			for range 50 {
				p := random()
				want := slices.ContainsFunc(added, func(a span) bool { return coarse(a).overlaps(coarse(p)) })
				require.Equal(t, want, s.mayOverlap(p), "%v among %v", p, added)
			}
		}
	}
}
