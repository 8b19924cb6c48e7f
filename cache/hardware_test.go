package cache_test

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
)

// These tests use the cache as the author of a chip's driver would. All their
// traffic is synthetic.

func TestAnnouncementsUnderADefaultRoute(t *testing.T) {
	measuresHits(t)
	for name, batch := range map[string]int{"one by one": 1, "in batches": 100} {
		t.Run(name, func(t *testing.T) {
			rng, hops, capacity := rand.New(rand.NewPCG(1, 1)), synth.Actions(17), plan.Capacity{Slots: 4096}
			announce := func(count int) (changes []fib.Change) {
				for range count {
					changes = append(changes, fib.Change{Prefix: netip.PrefixFrom(anyIPv4(rng), 24), Action: hops[1+rng.IntN(16)]})
				}
				return changes
			}
			table := fibtest.Load(t, []fib.Route{{Prefix: prefix("0.0.0.0/0"), Action: hops[0]}})
			require.NoError(t, table.Apply(announce(5000)...))
			demand := draw(synth.NewTraffic(1, nil, 20_000).Next, 100_000)
			c, _ := onCard(t, table, capacity.Slots, capacity, cache.Config{})
			recordAll(c, demand)
			require.NoError(t, c.Refresh(t.Context()))
			for _, count := range []int{100, 400} {
				for changes := range slices.Chunk(announce(count), batch) {
					require.NoError(t, table.Apply(changes...))
				}
				got, fresh := hitRate(t, c, table, demand), score(freshPlan(t, table, capacity, demand), demand)
				t.Logf("after %d more: %.1f%% hits, and %.1f%% with a fresh plan", count, got, fresh)
				assert.Greater(t, got, fresh-5)
			}
		})
	}
}

func TestChangesAndLeasesBesideASlowRefresh(t *testing.T) {
	routes := synth.Table(1, 30_000)
	traffic := synth.NewTraffic(1, routes, 30_000)
	synctest.Test(t, func(t *testing.T) {
		table, capacity := fibtest.Load(t, routes), plan.Capacity{Slots: 10_000}
		demand := draw(traffic.Next, 50_000)
		var caches []*cache.Cache
		var cards []*slowCard
		for range 2 {
			c, card := onCard(t, table, capacity.Slots, capacity, cache.Config{})
			card.slowDown()
			recordAll(c, demand)
			run(t, c)
			caches, cards = append(caches, c), append(cards, card)
		}
		var longest time.Duration
		start, hops := time.Now(), synth.Actions(64)
		for i := 0; caches[0].Stats().Refreshes == 0; i++ {
			pass(23 * time.Millisecond)
			began := time.Now()
			require.NoError(t, table.Insert(netip.PrefixFrom(traffic.Next(), 24+i%4), hops[i%len(hops)]))
			longest = max(longest, time.Since(began))
		}
		t.Logf("the refresh took %v, a change at most %v, and a lease waited %v", time.Since(start), longest, cards[0].leaseGap())
		assert.Greater(t, time.Since(start), 10*time.Second)
		assert.Less(t, longest, 100*time.Millisecond)
		for i, card := range cards {
			assert.Less(t, card.leaseGap(), 250*time.Millisecond)
			assert.Positive(t, hitRate(t, caches[i], table, demand))
		}
	})
}

func TestRefreshStopsWithItsContext(t *testing.T) {
	routes := synth.Table(1, 5000)
	synctest.Test(t, func(t *testing.T) {
		table, demand := fibtest.Load(t, routes), draw(synth.NewTraffic(1, routes, 5000).Next, 20_000)
		c, card := onCard(t, table, 2000, plan.Capacity{Slots: 2000}, cache.Config{})
		card.slowDown()
		recordAll(c, demand)
		ctx, cancel := context.WithTimeout(t.Context(), 400*time.Millisecond)
		defer cancel()
		start := time.Now()
		require.ErrorIs(t, c.Refresh(ctx), context.DeadlineExceeded)
		assert.Less(t, time.Since(start), 420*time.Millisecond)
		early := hitRate(t, c, table, demand)

		require.NoError(t, c.Refresh(t.Context()))
		assert.Equal(t, 2000, c.Stats().UsedSlots)
		assert.Greater(t, early, 0.7*hitRate(t, c, table, demand), "the most valuable fifth came first")
	})
}

func TestChipWithLessRoomThanDeclared(t *testing.T) {
	measuresHits(t)
	const declared = 500
	routes := append(synth.Table(1, 4000), fib.Route{Prefix: prefix("0.0.0.0/0"), Action: actions[0]})
	table, demand := fibtest.Load(t, routes), draw(synth.NewTraffic(1, routes, 4000).Next, 10_000)
	for name, c := range map[string]struct {
		room    plan.Capacity
		planner plan.Planner
	}{
		"1% less":                   {plan.Capacity{Slots: 495}, plan.Compact{}},
		"half":                      {plan.Capacity{Slots: 250}, plan.Compact{}},
		"few next hops":             {plan.Capacity{Slots: declared, Actions: 8}, plan.Compact{}},
		"a small IPv6 pool":         {plan.Capacity{Slots: declared, IPv6Pool: 10}, plan.Compact{}},
		"no nesting":                {plan.Capacity{Slots: 450, Actions: 16, Disjoint: true}, plan.Compact{}},
		"a planner that knows none": {plan.Capacity{Slots: 450}, plan.Optimal{}},
	} {
		t.Run(name, func(t *testing.T) {
			best, err := c.planner.Plan(t.Context(), plan.Problem{Routes: routes, Demand: demand, Capacity: c.room})
			require.NoError(t, err)
			cache, card := onCard(t, table, declared, c.room, cache.Config{Planner: c.planner})
			var first uint64
			for range 5 {
				recordAll(cache, demand)
				require.NoError(t, cache.Refresh(t.Context()))
				assert.Greater(t, hitRate(t, cache, table, demand), score(best.Entries, demand)-3)
				first = cmp.Or(first, cache.Stats().Writes)
			}
			stats := cache.Stats()
			t.Logf("%.1f%% hits, and %.1f%% at best; %d writes, then %d", score(cache.Entries(), demand), score(best.Entries, demand), first, stats.Writes-first)
			assert.Positive(t, stats.Refusals)
			assert.EqualValues(t, 1, card.clears.Load(), "only by New")
			assert.Less(t, stats.Writes-first, uint64(declared))
		})
	}
}

func TestRoomThatComesBackIsUsed(t *testing.T) {
	r := newRig(t, 4, cache.Config{}, nested...)
	r.backend.Room = &plan.Capacity{Slots: 1}
	for range 20 {
		r.refresh()
		require.Len(t, r.Entries(), 1)
	}
	r.backend.Room = nil
	for range 10 {
		require.NoError(t, r.Refresh(t.Context()))
	}
	r.requireEntries(nested...)
	assert.Zero(t, r.Stats().Errors)
}

// picky refuses one prefix however much room it has, as a hash table may.
type picky struct {
	*slowCard
	refused netip.Prefix
}

func (p picky) Put(entries []plan.Entry) (int, error) {
	if i := slices.IndexFunc(entries, func(e plan.Entry) bool { return e.Prefix == p.refused }); i >= 0 {
		n, err := p.slowCard.Put(entries[:i])
		return n, cmp.Or(err, cache.ErrNoRoom)
	}
	return p.slowCard.Put(entries)
}

func TestOneRefusedPrefixDoesNotShrinkTheCache(t *testing.T) {
	var routes []fib.Route
	for i := range 200 {
		routes = append(routes, fib.Route{Prefix: subnet(10, 2*i), Action: actions[0]})
	}
	_, card := onCard(t, new(fib.Table), 100, plan.Capacity{Slots: 100}, cache.Config{})
	c, err := cache.New(fibtest.Load(t, routes), picky{card, routes[195].Prefix}, cache.Config{})
	require.NoError(t, err)
	for range 3 {
		for i, r := range routes {
			c.Record(r.Prefix.Addr(), uint64(i))
		}
		require.NoError(t, c.Refresh(t.Context()))
		assert.Greater(t, c.Stats().HitEntries, 90)
	}
}
