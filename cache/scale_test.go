package cache_test

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

// These tests find quadratic work under the cache's lock by what it allocates,
// which unlike its time is the same on every machine.
func allocated(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// subnet returns the i-th /24 of a /8.
func subnet(first byte, i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{first, byte(i >> 8), byte(i), 0}), 24)
}

// The cache is full of punts that shield one hit, and the next plan replaces
// them by one, to make room for as many hits.
func TestLimitedRefreshEvictsManyShields(t *testing.T) {
	const n = 8000
	routes := []fib.Route{fib.Route(parse("10.0.0.0/8 a")[0])}
	entries, next := parse("10.0.0.0/8 a"), parse("10.0.0.0/8 a", "10.0.0.0/9 -")
	for i := range n {
		shielded, hot := fib.Route{Prefix: subnet(10, i), Action: actions[1]}, fib.Route{Prefix: subnet(11, i), Action: actions[1]}
		routes, entries, next = append(routes, shielded, hot), append(entries, plan.Entry{Prefix: shielded.Prefix}), append(next, plan.Entry(hot))
	}
	next = next[:len(entries)]
	cost := func(maxWrites int) uint64 {
		planned := entries
		_, c := onTCAM(t, routes, len(entries), cache.Config{
			MaxWrites: maxWrites,
			Planner:   plan.PlannerFunc(func(context.Context, plan.Problem) (plan.Plan, error) { return plan.Plan{Entries: planned}, nil }),
		})
		require.NoError(t, c.Refresh(t.Context()))
		planned = next
		c.Record(addr("10.255.0.1"), 1)
		bytes := allocated(func() { require.NoError(t, c.Refresh(t.Context())) })
		assert.Equal(t, next, c.Entries())
		return bytes
	}
	assert.Less(t, cost(3*n), 2*cost(0))
}

func TestManyPinsAndExclusions(t *testing.T) {
	const n = 1000
	_, c := onTCAM(t, []fib.Route{{Prefix: prefix("0.0.0.0/0"), Action: actions[0]}}, n, cache.Config{})
	assert.Less(t, allocated(func() {
		for i := range n {
			require.NoError(t, c.Pin(subnet(10, i)))
			require.NoError(t, c.Exclude(subnet(11, i)))
		}
	}), uint64(n*5000))
	require.NoError(t, c.Pin(subnet(10, 0)), "pinned already")
	require.ErrorIs(t, c.Pin(subnet(10, n)), cache.ErrPinTooLarge)
	require.NoError(t, c.Release(subnet(10, 0)))
	require.NoError(t, c.Pin(subnet(10, n)))
	require.NoError(t, c.Refresh(t.Context()))
	assert.Equal(t, n, c.Stats().HitEntries)
}

func TestSmallCacheIsSmall(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	var routes []fib.Route
	for _, e := range parse(append(nested, "0.0.0.0/0 e", "2001:db8::/32 f")...) {
		routes = append(routes, fib.Route(e))
	}
	rng, caches, before := rand.New(rand.NewPCG(1, 1)), make([]*cache.Cache, 8), heap()
	for i := range caches {
		_, c := onTCAM(t, routes, 16, cache.Config{})
		for range 2 {
			for range 5000 {
				c.Record(anyIPv4(rng), 1)
			}
			require.NoError(t, c.Admit(time.Now()))
			require.NoError(t, c.Refresh(t.Context()))
		}
		caches[i] = c
	}
	each := (heap() - before) / len(caches)
	runtime.KeepAlive(caches)
	t.Logf("a table, its cache and its TCAM take %d KiB", each>>10)
	assert.LessOrEqual(t, each, 256<<10)
}
