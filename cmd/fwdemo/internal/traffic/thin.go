package traffic

import (
	"math"
	"math/rand/v2"
)

// Thin returns how many of n packets are picked when each is picked with chance
// p. Beyond a thousand, it uses the normal approximation.
func Thin(rng *rand.Rand, n int64, p float64) (picked int64) {
	if p >= 1 {
		return n
	}
	if n > 1000 {
		mean := float64(n) * p
		return min(int64(max(mean+rng.NormFloat64()*math.Sqrt(mean*(1-p))+0.5, 0)), n)
	}
	for range n {
		if rng.Float64() < p {
			picked++
		}
	}
	return picked
}
