package sim

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

func packetTo(addr netip.Addr) Packet { return Packet{Demand: plan.Demand{Addr: addr, Weight: 1}} }

func TestBaselineChoices(t *testing.T) {
	const routes = "10.0.0.0/8=a 10.0.0.0/24=b 10.128.0.0/9=a 11.0.0.0/8=c 12.0.0.0/9=c 12.128.0.0/9=c 20.0.0.0/24=d 21.0.0.0/24=d 30.0.0.0/8=local " +
		"50.0.0.0/8=e 50.0.0.0/9=e"
	for _, c := range []struct {
		baseline       int
		packets, held  string
		misses, writes int
	}{
		{0, "12.0.0.1 10.200.0.1 10.70.0.1", "10.64.0.0/10 10.128.0.0/9", 3, 4},
		{0, "50.0.0.1 50.200.0.1", "50.0.0.0/8", 1, 1},
		{1, "12.0.0.1 12.200.0.1 10.0.1.1", "10.0.1.0/24 12.0.0.0/8", 2, 2},
		{2, "50.0.0.1 50.200.0.1", "50.0.0.0/9 50.128.0.0/9", 2, 2},
		{0, "20.0.0.1 21.0.0.1 20.0.0.2 11.0.0.1", "11.0.0.0/8 20.0.0.0/24", 3, 4},
		{3, "11.0.0.1 20.0.0.1 21.0.0.1 11.0.0.1", "11.0.0.0/8 21.0.0.0/24", 3, 4},
		{0, "30.0.0.1 30.0.0.1 40.0.0.1", "", 3, 0},
	} {
		var total Total
		cache := newReactiveCache(Baselines()[c.baseline], fibtest.Load(t, ruletext.Parse[fib.Route](routes)), plan.Capacity{Slots: 2}, &total)
		for addr := range strings.FieldsSeq(c.packets) {
			cache.send(packetTo(netip.MustParseAddr(addr)))
		}
		var held []string
		for prefix := range cache.entries.All() {
			held = append(held, prefix.String())
		}
		require.Equal(t, c.held, strings.Join(held, " "), c.packets)
		require.Equal(t, Total{Misses: int64(c.misses), Writes: uint64(c.writes)}, total, c.packets)
	}
}

func TestBaselinesStaySafeUnderUpdates(t *testing.T) {
	actions := append(synth.Actions(2), fib.Local.Action(), fib.Action{})
	rapid.Check(t, func(t *rapid.T) {
		prefixes := rapid.SliceOfN(model.Prefixes(t), 1, 10).Draw(t, "prefixes")
		problem := plan.Problem{Capacity: plan.Capacity{Slots: rapid.IntRange(0, 6).Draw(t, "slots"), IPv6Slots: 2, Disjoint: true}}
		table := new(fib.Table)
		cache := newReactiveCache(rapid.SampledFrom(Baselines()).Draw(t, "baseline"), table, problem.Capacity, new(Total))
		for range 20 {
			change := fib.Change{Prefix: rapid.SampledFrom(prefixes).Draw(t, "prefix"), Action: rapid.SampledFrom(actions).Draw(t, "action")}
			require.NoError(t, table.Apply(change))
			cache.forget(change.Prefix)
			for _, addr := range rapid.SliceOfN(rapid.SampledFrom(model.Edges(prefixes...)), 0, 3).Draw(t, "packets") {
				cache.send(packetTo(addr.Unmap()))
			}
			var entries []plan.Entry
			for _, element := range cache.entries.All() {
				entries = append(entries, element.Value.(plan.Entry))
			}
			problem.Routes = slices.Delete(problem.Routes, 0, len(problem.Routes))
			for prefix, action := range table.All() {
				problem.Routes = append(problem.Routes, fib.Route{Prefix: prefix, Action: action})
			}
			require.NoError(t, plan.Verify(problem, entries))
		}
		require.Zero(t, cache.total.Wrong)
	})
}

func TestBaselineCountsAWrongAnswer(t *testing.T) {
	table, addr := fibtest.Load(t, ruletext.Parse[fib.Route]("10.0.0.0/8=a")), netip.MustParseAddr("10.0.0.1")
	cache := newReactiveCache(Baselines()[0], table, plan.Capacity{Slots: 1}, new(Total))
	cache.send(packetTo(addr))
	require.NoError(t, table.Delete(netip.MustParsePrefix("10.0.0.0/8"))) // and the cache is not told
	cache.send(packetTo(addr))
	require.EqualValues(t, 1, cache.total.Wrong)
}
