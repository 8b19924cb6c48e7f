package compact

import (
	"math"
	"math/big"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestWorthMatchesBigInt(t *testing.T) {
	toBig := func(w worth) *big.Int {
		n := big.NewInt(w.Hi)
		return n.Lsh(n, 64).Add(n, new(big.Int).SetUint64(w.Lo))
	}
	draw := rapid.Custom(func(t *rapid.T) worth {
		return worth{Hi: rapid.Int64Range(0, priceless.Hi-1).Draw(t, "hi"), Lo: rapid.Uint64().Draw(t, "lo")}
	})
	rapid.Check(t, func(t *rapid.T) {
		v, n := draw.Draw(t, "v"), rapid.Int64Range(1, math.MaxInt64).Draw(t, "n")
		same := func(want *big.Int, got worth) { require.Equal(t, want.String(), toBig(got).String()) }
		same(new(big.Int).Rsh(toBig(v), 2), share(v, 0.25))
		product := new(big.Int).Mul(toBig(v), big.NewInt(n))
		if product.Cmp(toBig(priceless)) > 0 {
			product = toBig(priceless)
		}
		same(product, times(v, n))
		require.Equal(t, n, weightOf(nextWeight(worthOfWeight(n-1).Add(worthOfSpace(0, true)))))
	})
}
