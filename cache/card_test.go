package cache_test

import (
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/tcam"
)

// slowCard is a chip as its driver sees it: each write takes time, and the room
// may be less than declared. It has a lease.
type slowCard struct {
	*tcam.Backend
	declared plan.Capacity
	delay    atomic.Int64 // of a write
	calls    atomic.Int64 // puts, deletes and barriers
	clears   atomic.Int64

	mu         sync.Mutex
	renewed    time.Time
	longestGap time.Duration // between renewals
}

// onCard returns a cache on a card that has the given room, and declares slots.
func onCard(t *testing.T, table *fib.Table, slots int, room plan.Capacity, config cache.Config) (*cache.Cache, *slowCard) {
	backend, err := tcam.NewBackend(room)
	require.NoError(t, err)
	card := &slowCard{Backend: backend, declared: plan.Capacity{Slots: slots, Disjoint: room.Disjoint}}
	c, err := cache.New(table, card, config)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	return c, card
}

func (c *slowCard) Capacity() plan.Capacity { return c.declared }

func (c *slowCard) take(writes int) {
	c.calls.Add(1)
	time.Sleep(time.Duration(writes) * time.Duration(c.delay.Load()))
}

func (c *slowCard) slowDown() { c.delay.Store(int64(time.Millisecond)) }

func (c *slowCard) Put(entries []plan.Entry) (int, error) {
	c.take(len(entries))
	return c.Backend.Put(entries)
}

func (c *slowCard) Delete(prefixes []netip.Prefix) (int, error) {
	c.take(len(prefixes))
	return c.Backend.Delete(prefixes)
}

func (c *slowCard) Barrier() error {
	c.take(1)
	return nil
}

func (c *slowCard) Clear() error {
	c.clears.Add(1)
	return c.Backend.Clear()
}

func (c *slowCard) RenewLease() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.renewed.IsZero() {
		c.longestGap = max(c.longestGap, time.Since(c.renewed))
	}
	c.renewed = time.Now()
	return nil
}

func (c *slowCard) leaseGap() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return max(c.longestGap, time.Since(c.renewed))
}

func recordAll(c *cache.Cache, demand []plan.Demand) {
	for _, d := range demand {
		c.Record(d.Addr, uint64(d.Weight))
	}
}

func routesIn(table *fib.Table) (routes []fib.Route) {
	for p, action := range table.All() {
		routes = append(routes, fib.Route{Prefix: p, Action: action})
	}
	return routes
}

// score returns the percentage of the demand that entries answer.
func score(entries []plan.Entry, demand []plan.Demand) float64 {
	var total int64
	for _, d := range demand {
		total += d.Weight
	}
	return 100 * float64(plan.Score(entries, demand)) / float64(total)
}

// hitRate is score for a cache, which it first proves safe.
func hitRate(t *testing.T, c *cache.Cache, table *fib.Table, demand []plan.Demand) float64 {
	entries := c.Entries()
	require.NoError(t, c.Stats().LastError)
	require.NoError(t, plan.Verify(plan.Problem{Routes: routesIn(table), Capacity: plan.Capacity{Slots: c.Stats().Slots}}, entries))
	return score(entries, demand)
}

func freshPlan(t *testing.T, table *fib.Table, capacity plan.Capacity, demand []plan.Demand) []plan.Entry {
	result, err := plan.Compact{}.Plan(t.Context(), plan.Problem{Routes: routesIn(table), Demand: demand, Capacity: capacity})
	require.NoError(t, err)
	return result.Entries
}

// draw returns so many packets as demand.
func draw(next func() netip.Addr, packets int) []plan.Demand {
	demand := make([]plan.Demand, packets)
	for i := range demand {
		demand[i] = plan.Demand{Addr: next(), Weight: 1}
	}
	return demand
}

func anyIPv4(rng *rand.Rand) netip.Addr {
	n := rng.Uint32()
	return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
}
