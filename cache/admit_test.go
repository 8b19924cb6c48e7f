package cache_test

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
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

// measuresHits keeps a test of hit ratios out of the runs under the race detector
// and in emulators, where its traffic would take minutes.
func measuresHits(t *testing.T) {
	if testing.Short() {
		t.Skip("simulates much traffic, which -short leaves out")
	}
}

// send looks up so many packets a second for a while, in virtual time.
func send(c *cache.Cache, next func() netip.Addr, rate int, duration time.Duration) {
	const step = 50 * time.Millisecond
	for range duration / step {
		for range rate / int(time.Second/step) {
			c.Lookup(next())
		}
		pass(step)
	}
}

// sampled is like send with one packet in 100 recorded, at a hundredth of the cost.
func sampled(c *cache.Cache, next func() netip.Addr, rate int, duration time.Duration) {
	const step = 50 * time.Millisecond
	for range duration / step {
		for range rate / 100 / int(time.Second/step) {
			c.Record(next(), 100)
		}
		pass(step)
	}
}

func TestColdStartAndReplacedDestinations(t *testing.T) {
	measuresHits(t)
	const rate = 100_000
	routes, capacity := synth.Table(1, 20_000), plan.Capacity{Slots: 1000}
	traffic := synth.NewTraffic(1, routes, 5000)
	synctest.Test(t, func(t *testing.T) {
		table := new(fib.Table)
		c, _ := onCard(t, table, capacity.Slots, capacity, cache.Config{})
		run(t, c)
		require.NoError(t, table.Load(routes))
		for _, phase := range []string{"a cold start", "every destination is replaced", "that again, after a minute"} {
			send(c, traffic.Next, rate, 5*time.Second)
			future := draw(traffic.Next, 50_000)
			got, fresh := hitRate(t, c, table, future), score(freshPlan(t, table, capacity, draw(traffic.Next, 100_000)), future)
			t.Logf("5 s after %s: %.1f%% hits, and %.1f%% with a fresh plan", phase, got, fresh)
			assert.Greater(t, got, fresh-10, phase)
			if phase != "a cold start" {
				sampled(c, traffic.Next, rate, 56*time.Second)
			}
			traffic.Drift(1)
		}
	})
}

func TestPlanForATrickleIsSoonRenewed(t *testing.T) {
	measuresHits(t)
	routes, capacity := synth.Table(1, 20_000), plan.Capacity{Slots: 1000}
	table := fibtest.Load(t, routes)
	for name, tc := range map[string]struct {
		lull    time.Duration
		scatter bool
	}{
		"traffic starts with Run":          {},
		"and no destination comes again":   {scatter: true},
		"traffic starts long after a ping": {lull: 15 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				next, rng := synth.NewTraffic(1, routes, 5000).Next, rand.New(rand.NewPCG(1, 1))
				if tc.scatter {
					wide := slices.DeleteFunc(slices.Clone(routes), func(r fib.Route) bool { return r.Prefix.Addr().Is4() })
					next = func() netip.Addr { return synth.AddrIn(rng, wide[rng.IntN(200)].Prefix) }
				}
				c, _ := onCard(t, table, capacity.Slots, capacity, cache.Config{AdmitRate: -1})
				c.Lookup(next())
				run(t, c)
				pass(tc.lull)
				sampled(c, next, 100_000, 5*time.Second)
				future := draw(next, 20_000)
				assert.Greater(t, score(c.Entries(), future), score(freshPlan(t, table, capacity, draw(next, 100_000)), future)-10)
			})
		})
	}
}

// steadyCache returns a running cache that has had a minute of steady traffic.
func steadyCache(t *testing.T, routes []fib.Route, capacity plan.Capacity, config cache.Config, rate int) (*cache.Cache, *synth.Traffic) {
	traffic := synth.NewTraffic(1, routes, 20*capacity.Slots)
	c, _ := onCard(t, fibtest.Load(t, routes), capacity.Slots, capacity, config)
	run(t, c)
	sampled(c, traffic.Next, rate, 61*time.Second)
	return c, traffic
}

func TestHeavyNewFlowHitsWithinASecond(t *testing.T) {
	const rate = 100_000
	routes := synth.Table(1, 5000)
	for name, capacity := range map[string]plan.Capacity{"nested": {Slots: 300}, "no nesting": {Slots: 300, Disjoint: true}, "tiny": {Slots: 8}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, traffic := steadyCache(t, routes, capacity, cache.Config{}, rate)
				rng := rand.New(rand.NewPCG(1, 1))
				for _, hostBits := range []int{0, 8} {
					flow := traffic.Next()
					for !flow.Is4() || c.Explain(flow).Result == cache.Hit {
						flow = traffic.Next()
					}
					block := netip.PrefixFrom(flow, 32-hostBits).Masked()
					sampled(c, func() netip.Addr {
						if rng.IntN(4) == 0 {
							return synth.AddrIn(rng, block)
						}
						return traffic.Next()
					}, rate, time.Second)
					assert.Equal(t, cache.Hit, c.Explain(flow).Result, block)
				}
			})
		})
	}
}

func TestAdmissionLeavesSteadyTrafficAlone(t *testing.T) {
	measuresHits(t)
	const ticks, warmUp, intervals = 300, 3, 4
	routes := synth.Table(1, 10_000)
	table := fibtest.Load(t, routes)
	for _, samples := range []int{20, 200} { // in a tick
		var misses, writes [2]float64
		for i, admitRate := range []int{-1, 0} {
			traffic := synth.NewTraffic(1, routes, 10_000)
			c, card := onCard(t, table, 500, plan.Capacity{Slots: 500}, cache.Config{AdmitRate: admitRate})
			for tick := range (warmUp + intervals) * ticks {
				if tick == warmUp*ticks {
					misses[i], writes[i] = 0, -float64(c.Stats().Writes)
				}
				if tick%ticks == 0 {
					require.NoError(t, c.Refresh(t.Context()))
				}
				for range samples {
					a := traffic.Next()
					if _, result := card.Match(a); result != cache.Hit {
						misses[i] += 100 / float64(intervals*ticks*samples)
					}
					c.Record(a, 100)
				}
				require.NoError(t, c.Admit(time.UnixMilli(int64(100*tick))))
			}
			writes[i] += float64(c.Stats().Writes)
		}
		t.Logf("at %d packets a second: misses %.2f%%, writes %v, without and with", 1000*samples, misses, writes)
		assert.Less(t, misses[1], misses[0]+0.1)
		assert.LessOrEqual(t, writes[1], 2*writes[0])
	}
}

func TestSteadyTrafficIsNoReasonToRefresh(t *testing.T) {
	measuresHits(t)
	routes := synth.Table(1, 5000)
	synctest.Test(t, func(t *testing.T) {
		c, traffic := steadyCache(t, routes, plan.Capacity{Slots: 500}, cache.Config{}, 20_000)
		before := c.Stats().Refreshes
		sampled(c, traffic.Next, 20_000, 2*time.Minute)
		assert.Equal(t, before+4, c.Stats().Refreshes)
	})
}

func TestScanStaysWithinTheBudget(t *testing.T) {
	measuresHits(t)
	const rate, budget = 40_000, 50
	routes := synth.Table(1, 10_000)
	var during, after [2]float64
	for i, admitRate := range []int{-1, budget} {
		synctest.Test(t, func(t *testing.T) {
			c, traffic := steadyCache(t, routes, plan.Capacity{Slots: 500}, cache.Config{AdmitRate: admitRate}, rate)
			rng, hot, before := rand.New(rand.NewPCG(1, 1)), draw(traffic.Next, 20_000), c.Stats()
			mixed := func() netip.Addr {
				if rng.IntN(11) == 0 {
					return traffic.Next()
				}
				return synth.AddrIn(rng, routes[rng.IntN(len(routes))].Prefix)
			}
			sampled(c, mixed, 11*rate, 25*time.Second)
			assert.Equal(t, before.Refreshes, c.Stats().Refreshes, "a scan is no reason to refresh")
			assert.LessOrEqual(t, c.Stats().Writes-before.Writes, uint64(25*budget))
			t.Logf("%d writes in 25 s", c.Stats().Writes-before.Writes)
			during[i] = score(c.Entries(), hot)
			sampled(c, mixed, 11*rate, 10*time.Second)
			after[i] = score(c.Entries(), hot)
		})
	}
	t.Logf("the hot set hits %.2f%% before the next refresh and %.2f%% after, without and with", during, after)
	assert.Greater(t, during[1], during[0]-0.5)
	assert.Greater(t, after[1], after[0]-0.5, "two runs alike differ by tenths of a point")
}

func TestAdmissionKeepsToItsRate(t *testing.T) {
	for name, c := range map[string]struct {
		config cache.Config
		writes int // in the first second, and in each after it
	}{
		"by default":            {cache.Config{}, 500},
		"as asked":              {cache.Config{AdmitRate: 20}, 20},
		"off":                   {cache.Config{AdmitRate: -1}, 0},
		"with MaxWrites":        {cache.Config{MaxWrites: 5}, 0},
		"asked, with MaxWrites": {cache.Config{MaxWrites: 5, AdmitRate: 20}, 20},
	} {
		t.Run(name, func(t *testing.T) {
			var routes []fib.Route
			for i := range 4000 {
				routes = append(routes, fib.Route{Prefix: subnet(10, 2*i), Action: actions[0]})
			}
			_, cache := onTCAM(t, routes, len(routes), c.config)
			for second := range 3 {
				for _, r := range routes {
					cache.Record(r.Prefix.Addr(), 1)
				}
				require.NoError(t, cache.Admit(time.Unix(int64(second), 0)))
				assert.EqualValues(t, (second+1)*c.writes, cache.Stats().Writes)
			}
			assert.Equal(t, cache.Stats().Writes, cache.Stats().Admissions)
		})
	}
}

func TestRunAddsNoWritesToMaxWrites(t *testing.T) {
	routes := synth.Table(1, 2000)
	synctest.Test(t, func(t *testing.T) {
		c, _ := steadyCache(t, routes, plan.Capacity{Slots: 100}, cache.Config{MaxWrites: 10}, 20_000)
		assert.EqualValues(t, 3, c.Stats().Refreshes)
		assert.EqualValues(t, 30, c.Stats().Writes)
	})
}

func TestEarlyRefreshesKeepToTheirShare(t *testing.T) {
	routes := synth.Table(1, 2000)
	synctest.Test(t, func(t *testing.T) {
		var plans atomic.Int64
		slow := plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) {
			plans.Add(1)
			time.Sleep(time.Second)
			return plan.Compact{}.Plan(ctx, p)
		})
		c, _ := onCard(t, fibtest.Load(t, routes), 50, plan.Capacity{Slots: 50}, cache.Config{Planner: slow, Interval: time.Hour, AdmitRate: -1})
		run(t, c)
		traffic := synth.NewTraffic(1, routes, 100)
		for range 100 {
			sampled(c, traffic.Next, 40_000, 2*time.Second)
			traffic.Drift(1)
		}
		// The first, a reserve of five and one that overdraws it, and a tenth of 200 s.
		assert.InDelta(t, 1+6+20-2, plans.Load(), 2)
		pass(2 * time.Second)
	})
}
