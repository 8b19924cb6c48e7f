// Package int128 is the signed 128-bit arithmetic of the planners, whose
// products of two byte counts overflow anything less.
package int128

import (
	"cmp"
	"math/bits"
)

// Int is a signed 128-bit integer. The zero Int is 0, and == compares two.
// Sums and differences wrap around.
type Int struct {
	Hi int64
	Lo uint64
}

// Product multiplies two numbers that are not negative.
func Product(a, b int64) Int {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	return Int{int64(hi), lo}
}

// Add returns a+b.
func (a Int) Add(b Int) Int {
	lo, carry := bits.Add64(a.Lo, b.Lo, 0)
	return Int{a.Hi + b.Hi + int64(carry), lo}
}

// Sub returns a-b.
func (a Int) Sub(b Int) Int {
	lo, borrow := bits.Sub64(a.Lo, b.Lo, 0)
	return Int{a.Hi - b.Hi - int64(borrow), lo}
}

// Div returns a/n rounded down, for a not negative and n positive.
func (a Int) Div(n int64) Int {
	lo, _ := bits.Div64(uint64(a.Hi%n), a.Lo, uint64(n))
	return Int{a.Hi / n, lo}
}

// Int64 returns a, which must fit.
func (a Int) Int64() int64 { return int64(a.Lo) }

// Less reports whether a < b, where a-b does not wrap around.
func (a Int) Less(b Int) bool { return a.Sub(b).Hi < 0 }

// Positive reports whether a > 0.
func (a Int) Positive() bool { return Int{}.Less(a) }

// Compare is [cmp.Compare] for a and b.
func (a Int) Compare(b Int) int { return cmp.Or(cmp.Compare(a.Hi, b.Hi), cmp.Compare(a.Lo, b.Lo)) }

// Min returns the lesser of a and b.
func (a Int) Min(b Int) Int {
	if b.Less(a) {
		return b
	}
	return a
}

// Max returns the greater of a and b.
func (a Int) Max(b Int) Int {
	if a.Less(b) {
		return b
	}
	return a
}
