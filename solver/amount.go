package solver

import "github.com/hotfib/hotfib/internal/int128"

// amount is the weight and profit of a set of vertices. [NewForest] has made
// sure that neither overflows.
type amount struct{ weight, profit int64 }

func (a amount) plus(b amount) amount  { return amount{a.weight + b.weight, a.profit + b.profit} }
func (a amount) minus(b amount) amount { return amount{a.weight - b.weight, a.profit - b.profit} }

// denser reports whether a has more profit per weight than b, exactly. Profit
// without weight is infinitely dense, and no profit is density 0 at any weight.
func (a amount) denser(b amount) bool {
	if b.profit == 0 {
		return a.profit > 0
	}
	return int128.Product(b.profit, a.weight).Less(int128.Product(a.profit, b.weight))
}
