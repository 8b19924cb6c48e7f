//go:build long

package cache_test

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
)

// failover returns the changes that move the routes of the commonest next hop to
// a backup, and back.
func failover(routes []fib.Route) (ways [2][]fib.Change) {
	counts := map[fib.Action]int{}
	var commonest fib.Action
	for _, r := range routes {
		counts[r.Action]++
		if counts[r.Action] > counts[commonest] {
			commonest = r.Action
		}
	}
	backup := fib.Via(fib.NextHop{Label: "backup"})
	for _, r := range routes {
		if r.Action == commonest {
			ways[0], ways[1] = append(ways[0], fib.Change{Prefix: r.Prefix, Action: backup}), append(ways[1], fib.Change(r))
		}
	}
	return ways
}

func TestRealTable(t *testing.T) {
	routes, demand := realdata.Table(t, "pch-2015"), realdata.Demand(t)
	table, capacity, ways := fibtest.Load(t, routes), plan.Capacity{Slots: 10_000}, failover(routes)
	warm := func(t *testing.T, room plan.Capacity) (*cache.Cache, *slowCard) {
		c, card := onCard(t, table, capacity.Slots, room, cache.Config{Interval: time.Hour})
		recordAll(c, demand)
		require.NoError(t, c.Refresh(t.Context()))
		return c, card
	}
	require.InDelta(t, 113_000, len(ways[0]), 1000)

	t.Run("failover in one batch", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			c, card := warm(t, capacity)
			before := score(c.Entries(), demand)
			card.slowDown()
			run(t, c)
			for _, changes := range ways {
				start, calls := time.Now(), card.calls.Load()
				require.NoError(t, table.Apply(changes...))
				took := time.Since(start)
				pass(3 * time.Second)
				calls, after := card.calls.Load()-calls, hitRate(t, c, table, demand)
				t.Logf("%d calls in %v; %.1f%% hits, from %.1f%%", calls, took, after, before)
				assert.LessOrEqual(t, calls, int64(1000))
				assert.Greater(t, after, before-2)
			}
			assert.Less(t, card.leaseGap(), 300*time.Millisecond)
		})
	})

	t.Run("failover in single changes", func(t *testing.T) {
		c, _ := warm(t, capacity)
		rand.New(rand.NewPCG(1, 1)).Shuffle(len(ways[1]), func(i, j int) { ways[1][i], ways[1][j] = ways[1][j], ways[1][i] })
		for _, changes := range ways {
			writes := c.Stats().Writes
			for _, change := range changes {
				require.NoError(t, table.Apply(change))
			}
			writes = c.Stats().Writes - writes
			t.Logf("%d writes; %.1f%% hits", writes, hitRate(t, c, table, demand))
			assert.LessOrEqual(t, writes, uint64(3*capacity.Slots))
		}
	})

	t.Run("a refresh with nothing new", func(t *testing.T) {
		c, _ := warm(t, capacity)
		writes := c.Stats().Writes
		assert.Less(t, allocated(func() { require.NoError(t, c.Refresh(t.Context())) }), uint64(1<<16))
		assert.Equal(t, writes, c.Stats().Writes)
	})
}
