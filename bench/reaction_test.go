package bench

import (
	"context"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/tcam"
)

// BenchmarkReaction runs a cache with default settings on the full table, in real
// time, so that planning counts. It reports the hits 5 s after a cold start and 5 s
// after every destination is replaced, beside those of a plan from 10 s of samples.
func BenchmarkReaction(b *testing.B) {
	const rate, destinations = 1_000_000, 100_000
	routes := realdata.Routes(b)
	table := fibtest.Load(b, routes)
	first, second := synth.NewTraffic(1, routes, destinations), synth.NewTraffic(2, routes, destinations)
	for name, traffic := range map[string]*synth.Traffic{"cold": first, "replaced": second} {
		fresh, backend := warmCache(b, table, draw(traffic, 10*rate/100), cache.Config{})
		b.ReportMetric(percentHits(backend, traffic), name+"-fresh-%")
		require.NoError(b, fresh.Close())
	}

	backend, err := tcam.NewBackend(plan.Capacity{Slots: slots})
	require.NoError(b, err)
	c, err := cache.New(table, backend, cache.Config{})
	require.NoError(b, err)
	send := func(traffic *synth.Traffic, duration time.Duration) {
		for start, sent := time.Now(), 0; time.Since(start) < duration; time.Sleep(time.Millisecond) {
			for due := int(time.Since(start).Seconds() * rate); sent < due && time.Since(start) < duration; sent += batch {
				for range batch {
					c.Lookup(traffic.Next())
				}
			}
		}
	}
	ctx, cancel := context.WithCancel(b.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = c.Run(ctx) }) // it fails only on a closed cache
	send(first, 5*time.Second)
	b.ReportMetric(percentHits(backend, first), "cold-%")
	send(first, 40*time.Second)
	send(second, 5*time.Second)
	b.ReportMetric(percentHits(backend, second), "replaced-%")
	cancel()
	running.Wait()
	require.NoError(b, c.Stats().LastError)
	b.ReportMetric(0, "ns/op")
}

func draw(traffic *synth.Traffic, n int) []netip.Addr {
	addrs := make([]netip.Addr, n)
	for i := range addrs {
		addrs[i] = traffic.Next()
	}
	return addrs
}

func percentHits(backend *tcam.Backend, traffic *synth.Traffic) float64 {
	addrs, hits := draw(traffic, 50_000), 0
	for _, addr := range addrs {
		if _, result := backend.Match(addr); result == cache.Hit {
			hits++
		}
	}
	return 100 * float64(hits) / float64(len(addrs))
}
