package plan_test

import (
	"fmt"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/tcam"
)

// watchMemory samples the memory that the process holds until stop is called,
// which returns the most that it saw.
func watchMemory() (stop func() (mebibytes float64)) {
	debug.FreeOSMemory()
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	var peak uint64
	var watcher sync.WaitGroup
	done := make(chan struct{})
	watcher.Go(func() {
		for tick := time.Tick(5 * time.Millisecond); ; {
			metrics.Read(samples)
			peak = max(peak, samples[0].Value.Uint64()-samples[1].Value.Uint64())
			select {
			case <-tick:
			case <-done:
				return
			}
		}
	})
	return func() float64 {
		close(done)
		watcher.Wait()
		return float64(peak) / (1 << 20)
	}
}

// BenchmarkCompactRefresh times whole refreshes of a cache on ris-2026, with a
// million destinations: the first into an empty TCAM, and then later ones.
func BenchmarkCompactRefresh(b *testing.B) {
	for _, slots := range []int{10_000, 64_000} {
		b.Run(fmt.Sprint("unnamed/", slots), func(b *testing.B) { benchmarkRefresh(b, risWithMillion(b), slots) })
		b.Run(fmt.Sprint("random-hops/", slots), func(b *testing.B) {
			benchmarkRefresh(b, withRandomHops(risWithMillion(b), 16), slots)
		})
	}
}

func benchmarkRefresh(b *testing.B, problem plan.Problem, slots int) {
	table, demand := fibtest.Load(b, problem.Routes), problem.Demand
	backend, err := tcam.NewBackend(plan.Capacity{Slots: slots})
	require.NoError(b, err)
	c, err := cache.New(table, backend, cache.Config{})
	require.NoError(b, err)
	defer c.Close()
	record := func() {
		for _, d := range demand {
			c.Record(d.Addr, uint64(d.Weight))
		}
	}

	peak := watchMemory()
	record()
	require.NoError(b, c.Refresh(b.Context()))
	first := c.Stats()
	for b.Loop() {
		b.StopTimer()
		record()
		b.StartTimer()
		require.NoError(b, c.Refresh(b.Context()))
	}
	b.ReportMetric(peak(), "peak-MiB")
	b.ReportMetric(first.RefreshTime.Seconds(), "first-s")
	b.ReportMetric(float64(first.Destinations), "destinations")
}
