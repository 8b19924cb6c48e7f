package bench

import (
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/tcam"
)

const slots = 10_000

// warmCache returns a cache in a software TCAM that is planned for addrs.
func warmCache(b *testing.B, table *fib.Table, addrs []netip.Addr, config cache.Config) (*cache.Cache, *tcam.Backend) {
	backend, err := tcam.NewBackend(plan.Capacity{Slots: slots})
	require.NoError(b, err)
	c, err := cache.New(table, backend, config)
	require.NoError(b, err)
	for _, addr := range addrs {
		c.Record(addr, 1)
	}
	require.NoError(b, c.Refresh(b.Context()))
	return c, backend
}

func inBatches(addrs []netip.Addr, lookup func([]netip.Addr, []fib.Action, []bool)) func() {
	actions, found := make([]fib.Action, batch), make([]bool, batch)
	return func() {
		for chunk := range slices.Chunk(addrs, batch) {
			lookup(chunk, actions, found)
		}
	}
}

func BenchmarkFIB(b *testing.B) {
	routes := realdata.Routes(b)
	plain, table := loadLPM(b, routes, fewValues), fibtest.Load(b, routes)
	eachStream(b, routes, func(b *testing.B, addrs []netip.Addr) {
		ns := race(b,
			contender{"lpm", len(addrs), func() { sumLookups(plain, addrs) }},
			contender{"lpm-batch", len(addrs), func() { sumBatches(plain, addrs) }},
			contender{"fib", len(addrs), func() {
				for _, addr := range addrs {
					table.Lookup(addr)
				}
			}},
			contender{"fib-batch", len(addrs), inBatches(addrs, table.LookupBatch)},
		)
		b.ReportMetric(ns["fib"]/ns["lpm"], "cost-x")
		b.ReportMetric(ns["fib-batch"]/ns["lpm-batch"], "batch-cost-x")
	})
}

// BenchmarkCache compares lookups through the cache with the same lookups
// unsampled, with a bare match and fallback that counts nothing, and with the
// full table alone.
func BenchmarkCache(b *testing.B) {
	routes := realdata.Routes(b)
	table, addrs := fibtest.Load(b, routes), zipf(routes)
	sampled, backend := warmCache(b, table, addrs, cache.Config{})
	unsampled, _ := warmCache(b, table, addrs, cache.Config{SampleRate: -1})
	through := func(c *cache.Cache) func() {
		return func() {
			for _, addr := range addrs {
				c.Lookup(addr)
			}
		}
	}
	ns := race(b,
		contender{"sampled", len(addrs), through(sampled)},
		contender{"unsampled", len(addrs), through(unsampled)},
		contender{"sampled-batch", len(addrs), inBatches(addrs, sampled.LookupBatch)},
		contender{"unsampled-batch", len(addrs), inBatches(addrs, unsampled.LookupBatch)},
		contender{"two-cores", 2 * len(addrs), func() {
			var other sync.WaitGroup
			other.Go(through(sampled))
			through(sampled)()
			other.Wait()
		}},
		contender{"uncounted", len(addrs), func() {
			for _, addr := range addrs {
				if _, result := backend.Match(addr); result != cache.Hit {
					table.Lookup(addr)
				}
			}
		}},
		contender{"fib", len(addrs), func() {
			for _, addr := range addrs {
				table.Lookup(addr)
			}
		}},
	)
	b.ReportMetric(100*(ns["sampled"]/ns["unsampled"]-1), "sampling-%")
	b.ReportMetric(100*(ns["sampled-batch"]/ns["unsampled-batch"]-1), "batch-sampling-%")
	b.ReportMetric(ns["sampled"]/ns["two-cores"], "two-cores-x")
	b.ReportMetric(100*sampled.Stats().HitRatio(), "hit-%")
}

// BenchmarkChurn replays the real updates on a bare table and on one with a
// cache. The cache is refreshed, outside the timing, after every 50,000.
func BenchmarkChurn(b *testing.B) {
	routes, updates := realdata.Routes(b), realdata.Updates(b)
	addrs, times := zipf(routes), map[string][]float64{}
	var writes uint64
	for b.Loop() {
		bare, cached := fibtest.Load(b, routes), fibtest.Load(b, routes)
		c, _ := warmCache(b, cached, addrs, cache.Config{})
		total := map[string]float64{}
		writes = 0
		for chunk := range slices.Chunk(updates, 50_000) {
			before := c.Stats().Writes
			for name, table := range map[string]*fib.Table{"bare": bare, "cached": cached} {
				total[name] += timed(len(updates), func() {
					for _, u := range chunk {
						if err := table.Apply(u); err != nil {
							b.Fatal(err)
						}
					}
				})
			}
			writes += c.Stats().Writes - before
			require.NoError(b, c.Refresh(b.Context()))
			heapBytes() // so that neither pays for the refresh's garbage
		}
		for name, ns := range total {
			times[name] = append(times[name], ns)
		}
	}
	ns := medians(b, times)
	b.ReportMetric(ns["bare"]/ns["cached"], "rate-x")
	b.ReportMetric(float64(writes)/float64(len(updates)), "writes/update")
}

// BenchmarkTCAM compares a match with a tight scan of the same rules, longest first.
func BenchmarkTCAM(b *testing.B) {
	routes := realdata.Routes(b)
	table := fibtest.Load(b, routes)
	eachStream(b, routes, func(b *testing.B, addrs []netip.Addr) {
		c, backend := warmCache(b, table, addrs, cache.Config{})
		entries := c.Entries()
		require.NoError(b, c.Stats().LastError)
		require.Len(b, entries, slots)
		slices.SortStableFunc(entries, func(a, b plan.Entry) int { return b.Prefix.Bits() - a.Prefix.Bits() })
		type rule struct {
			value, mask cidr.Key
			is4         bool
		}
		var rules []rule
		for _, e := range entries {
			rules = append(rules, rule{cidr.KeyOf(e.Prefix.Addr()), cidr.Mask(e.Prefix.Bits()), e.Prefix.Addr().Is4()})
		}
		few, scanned := addrs[:len(addrs)/100], make([]fib.Action, len(addrs)/100)
		ns := race(b,
			contender{"tcam", len(addrs), func() {
				for _, addr := range addrs {
					backend.Match(addr)
				}
			}},
			contender{"scan", len(few), func() {
				for i, addr := range few {
					key, is4 := cidr.KeyOf(addr), addr.Is4()
					for slot := range rules {
						if r := &rules[slot]; key.And(r.mask) == r.value && r.is4 == is4 {
							scanned[i] = entries[slot].Action
							break
						}
					}
				}
			}},
		)
		for i, addr := range few {
			action, _ := backend.Match(addr)
			require.True(b, action == scanned[i], addr)
		}
		b.ReportMetric(ns["scan"]/ns["tcam"], "x")
	})
}
