package routefile

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
)

// collector turns changes into the table that they leave. It sorts instead of
// hashing: the result must be sorted anyway, and a map would triple the memory.
type collector struct {
	chunks   [][]fib.Route // all full but the last; a zero Action is a withdrawal
	size     int
	settleAt int // the size at which to drop what has been replaced

	updates   bool         // the file has updates, so a prefix may well recur
	conflicts int          // routes that lost to one with another action
	conflict  netip.Prefix // one of those
}

// Chunks grow without the garbage that one growing slice leaves.
const chunkSize = 1 << 12

func (c *collector) at(i int32) *fib.Route { return &c.chunks[i/chunkSize][i%chunkSize] }

func (c *collector) add(change fib.Change, update bool) error {
	c.updates = c.updates || update
	if c.size%chunkSize == 0 {
		c.chunks = append(c.chunks, make([]fib.Route, 0, min(c.size, chunkSize)))
	}
	last := &c.chunks[len(c.chunks)-1]
	*last = append(*last, fib.Route(change))
	// Settling now and then keeps memory in step with the table, not the file.
	if c.size++; c.size < max(c.settleAt, 1<<21) {
		return nil
	}
	table, err := c.table()
	c.chunks, c.size = slices.Collect(slices.Chunk(table, chunkSize)), len(table)
	c.settleAt = min(2*c.size, tables.MaxRoutes+tables.MaxRoutes/4)
	return err
}

// table keeps the last change of each prefix, unless that is a withdrawal.
func (c *collector) table() ([]fib.Route, error) {
	order := make([]int32, c.size)
	for i := range order {
		order[i] = int32(i)
	}
	slices.SortFunc(order, func(a, b int32) int {
		return cmp.Or(c.at(a).Prefix.Compare(c.at(b).Prefix), cmp.Compare(b, a))
	})
	order = slices.CompactFunc(order, func(a, b int32) bool {
		x, y := c.at(a), c.at(b)
		if x.Prefix == y.Prefix && !c.updates && x.Action != y.Action && x.Action.String() != y.Action.String() {
			c.conflicts, c.conflict = c.conflicts+1, x.Prefix
		}
		return x.Prefix == y.Prefix
	})
	order = slices.DeleteFunc(order, func(i int32) bool { return c.at(i).Action.IsZero() })
	if len(order) > tables.MaxRoutes {
		return nil, tables.ErrTooManyRoutes
	}
	table := make([]fib.Route, len(order))
	for i, from := range order {
		table[i] = *c.at(from)
	}
	return table, nil
}
