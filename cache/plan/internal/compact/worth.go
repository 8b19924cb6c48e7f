package compact

import (
	"math/bits"

	"github.com/hotfib/hotfib/internal/int128"
)

// worth is what [Solve] maximizes, as a signed 128-bit number: weight in the
// high bits, and covered address space in the fraction below them. All the
// address space together is worth less than one unit of weight, so it only
// breaks ties and spends spare slots.
type worth = int128.Int

const fractionBits = 56

var (
	leastWorth = worth{Lo: 1}
	// priceless is 8 times the worth of any plan, and sums of a few still fit.
	priceless = worth{Hi: 1 << 58}
)

func worthOfWeight(weight int64) worth {
	return worth{Hi: weight >> (64 - fractionBits), Lo: uint64(weight) << fractionBits}
}

// worthOfSpace values a prefix by its size. An IPv6 prefix counts as an IPv4
// one of half its length, a /48 as a /24, so that neither family takes all the
// spare slots. The least is far above the lowest price of an entry, which is 1.
func worthOfSpace(length int, is4 bool) worth {
	if !is4 {
		length = min(length/2, 32)
	}
	return worth{Lo: 64 << (32 - length)}
}

// weightOf drops the fraction. The rest must fit an int64.
func weightOf(w worth) int64 { return w.Hi<<(64-fractionBits) | int64(w.Lo>>fractionBits) }

// times returns w*n, or priceless if that is less. Neither may be negative.
func times(w worth, n int64) worth {
	carry, lo := bits.Mul64(w.Lo, uint64(n))
	over, hi := bits.Mul64(uint64(w.Hi), uint64(n))
	hi, overAgain := bits.Add64(hi, carry, 0)
	if over|overAgain != 0 || hi >= uint64(priceless.Hi) {
		return priceless
	}
	return worth{Hi: int64(hi), Lo: lo}
}

// share returns about the fraction f of w, for f from 0 to 1.
func share(w worth, f float64) worth {
	const steps = 1 << 20
	n := int64(f * steps)
	whole := w.Div(steps)
	return times(whole, n).Add(times(w.Sub(times(whole, steps)), n).Div(steps))
}

// nextWeight returns the least worth that has more weight than w.
func nextWeight(w worth) worth {
	w.Lo &^= 1<<fractionBits - 1
	return w.Add(worthOfWeight(1))
}
