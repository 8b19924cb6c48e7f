package int128

import (
	"math"
	"math/big"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestMatchesBigInt(t *testing.T) {
	toBig := func(a Int) *big.Int {
		n := big.NewInt(a.Hi)
		return n.Lsh(n, 64).Add(n, new(big.Int).SetUint64(a.Lo))
	}
	draw := rapid.Custom(func(t *rapid.T) Int {
		return Int{rapid.Int64Range(-1<<61, 1<<61).Draw(t, "hi"), rapid.Uint64().Draw(t, "lo")}
	})
	positive := rapid.Int64Range(1, math.MaxInt64)
	rapid.Check(t, func(t *rapid.T) {
		a, b, m, n := draw.Draw(t, "a"), draw.Draw(t, "b"), positive.Draw(t, "m"), positive.Draw(t, "n")
		same := func(want *big.Int, got Int) { require.Equal(t, want.String(), toBig(got).String()) }
		same(new(big.Int).Add(toBig(a), toBig(b)), a.Add(b))
		same(new(big.Int).Sub(toBig(a), toBig(b)), a.Sub(b))
		same(new(big.Int).Mul(big.NewInt(m), big.NewInt(n)), Product(m, n))
		distance := a.Max(b).Sub(a.Min(b))
		same(new(big.Int).Abs(toBig(a.Sub(b))), distance)
		same(new(big.Int).Div(toBig(distance), big.NewInt(n)), distance.Div(n))
		require.Equal(t, m, Product(m, n).Div(n).Int64())
		require.Equal(t, toBig(a).Cmp(toBig(b)), a.Compare(b))
		require.Equal(t, toBig(a).Cmp(toBig(b)) < 0, a.Less(b))
		require.Equal(t, toBig(a).Sign() > 0, a.Positive())
	})
}
