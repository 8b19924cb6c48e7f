package bench

import (
	"runtime"
	"strconv"
	"testing"

	"github.com/gaissmai/bart"

	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
)

// BenchmarkLoad fills tables with the real routes, shuffled. Each load starts
// from a collected heap.
func BenchmarkLoad(b *testing.B) {
	routes, times := shuffled(realdata.Routes(b)), map[string][]float64{}
	for b.Loop() {
		for name, load := range map[string]func(){
			"bart.Table": func() { loadBart[bart.Table[uint32]](routes, fewValues) },
			"lpm":        func() { loadLPM(b, routes, fewValues) },
			"distinct":   func() { loadLPM(b, routes, distinctValues) },
			"fib":        func() { fibtest.Load(b, routes) },
			"inserts":    func() { insertLPM(b, routes, fewValues) },
		} {
			runtime.GC()
			times[name] = append(times[name], timed(len(routes), load))
		}
	}
	ns := medians(b, times)
	b.ReportMetric(ns["lpm"]/ns["bart.Table"], "cost-x")
	b.ReportMetric(ns["fib"]/ns["bart.Table"], "fib-cost-x")
}

func BenchmarkMemory(b *testing.B) {
	routes := realdata.Routes(b)
	for _, size := range []int{6, 1000, 30_000, 100_000, len(routes)} {
		few := sample(routes, size)
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			weigh(b, size, func() any { return fibtest.Load(b, few) })
		})
	}
	mixed := shuffled(routes)
	b.Run("inserts", func(b *testing.B) {
		weigh(b, len(routes), func() any { return insertLPM(b, mixed, fewValues) })
	})
	b.Run("inserts-distinct", func(b *testing.B) {
		weigh(b, len(routes), func() any { return insertLPM(b, mixed, distinctValues) })
	})
}

// weigh reports a table's size, and what it adds to the wall time of a full
// garbage collection. Small tables are weighed many at a time.
func weigh(b *testing.B, routes int, load func() any) {
	collect := func() float64 { return min(timed(1e6, runtime.GC), timed(1e6, runtime.GC)) }
	tables := make([]any, max(10_000/routes, 1))
	gc, bytes := collect(), heapBytes()
	for i := range tables {
		tables[i] = load()
	}
	gc, bytes = collect()-gc, heapBytes()-bytes
	n := float64(len(tables))
	b.ReportMetric(bytes/n/(1<<10), "KiB")
	b.ReportMetric(bytes/n/float64(routes), "B/route")
	b.ReportMetric(gc/n, "gc-ms")
	b.ReportMetric(0, "ns/op")
	runtime.KeepAlive(tables)
	runtime.KeepAlive(load)
}
