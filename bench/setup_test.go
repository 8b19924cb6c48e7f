package bench

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/lpm"
)

const (
	streamLength = 1_000_000
	batch        = 64
	nextHops     = 4000
)

var all4, all6 = netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("2000::/3")

// fewValues gives route i one of the next hops, with no regard for its
// neighbours, and distinctValues a value of its own. Neither gives 0.
func fewValues(i int) uint32 {
	var rng rand.PCG
	rng.Seed(uint64(i), 1)
	return uint32(rng.Uint64()%nextHops) + 1
}

func distinctValues(i int) uint32 { return uint32(i) + 1 }

func loadLPM(b *testing.B, routes []fib.Route, value func(int) uint32) *lpm.Table[uint32] {
	table := new(lpm.Table[uint32])
	require.NoError(b, table.Load(func(yield func(netip.Prefix, uint32) bool) {
		for i, r := range routes {
			if !yield(r.Prefix, value(i)) {
				return
			}
		}
	}))
	return table
}

func insertLPM(b *testing.B, routes []fib.Route, value func(int) uint32) *lpm.Table[uint32] {
	table := new(lpm.Table[uint32])
	for i, r := range routes {
		if err := table.Insert(r.Prefix, value(i)); err != nil {
			b.Fatal(err)
		}
	}
	return table
}

// loadBart fills one of bart's tables, which have no bulk load.
func loadBart[T any, P bartTable[T]](routes []fib.Route, value func(int) uint32) P {
	table := P(new(T))
	for i, r := range routes {
		table.Insert(r.Prefix, value(i))
	}
	return table
}

// bartTable is what bart's two tables have in common.
type bartTable[T any] interface {
	*T
	Insert(netip.Prefix, uint32)
	InsertPersist(netip.Prefix, uint32) *T
	DeletePersist(netip.Prefix) *T
	Lookup(netip.Addr) (uint32, bool)
}

func shuffled(routes []fib.Route) []fib.Route {
	routes = slices.Clone(routes)
	rand.New(rand.NewPCG(1, 4)).Shuffle(len(routes), func(i, j int) { routes[i], routes[j] = routes[j], routes[i] })
	return routes
}

func convert[From, To any](from []From, f func(From) To) []To {
	to := make([]To, len(from))
	for i := range from {
		to[i] = f(from[i])
	}
	return to
}

// uniform returns addresses in routes that are all equally likely.
func uniform(routes []fib.Route) []netip.Addr {
	rng := rand.New(rand.NewPCG(1, 1))
	addrs := make([]netip.Addr, streamLength)
	for i := range addrs {
		addrs[i] = synth.AddrIn(rng, routes[rng.IntN(len(routes))].Prefix)
	}
	return addrs
}

// zipf returns the addresses of uniform, drawn again with an exponent of nearly 1.
func zipf(routes []fib.Route) []netip.Addr {
	pool, ranks := uniform(routes), rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.0001, 1, streamLength-1)
	addrs := make([]netip.Addr, streamLength)
	for i := range addrs {
		addrs[i] = pool[ranks.Uint64()]
	}
	return addrs
}

// bySize returns IPv4 addresses that favour large routes.
func bySize(routes []fib.Route) []netip.Addr {
	traffic, addrs := synth.NewTraffic(1, ofFamily(routes, true), streamLength), make([]netip.Addr, streamLength)
	for i := range addrs {
		addrs[i] = traffic.Next()
	}
	return addrs
}

func ofFamily(routes []fib.Route, is4 bool) []fib.Route {
	return slices.DeleteFunc(slices.Clone(routes), func(r fib.Route) bool { return r.Prefix.Addr().Is4() != is4 })
}

// eachStream runs a benchmark for both families and both distributions.
func eachStream(b *testing.B, routes []fib.Route, run func(*testing.B, []netip.Addr)) {
	for _, family := range []string{"IPv4", "IPv6"} {
		routes := ofFamily(routes, family == "IPv4")
		b.Run(family+"/uniform", func(b *testing.B) { run(b, uniform(routes)) })
		b.Run(family+"/zipf", func(b *testing.B) { run(b, zipf(routes)) })
	}
}

type contender struct {
	name       string
	operations int
	run        func()
}

// race times the contenders in turns, and returns and reports the median
// nanoseconds an operation of each. Every timed run follows an untimed one, so
// that it starts with its own data in the processor's caches.
func race(b *testing.B, contenders ...contender) map[string]float64 {
	runtime.GC()
	times := map[string][]float64{}
	for b.Loop() {
		for _, c := range contenders {
			c.run()
			times[c.name] = append(times[c.name], timed(c.operations, c.run))
		}
	}
	return medians(b, times)
}

func timed(operations int, run func()) float64 {
	start := time.Now()
	run()
	return float64(time.Since(start)) / float64(operations)
}

func medians(b *testing.B, times map[string][]float64) map[string]float64 {
	b.ReportMetric(0, "ns/op")
	ns := map[string]float64{}
	for name, t := range times {
		slices.Sort(t)
		ns[name] = t[len(t)/2]
		b.ReportMetric(ns[name], name+"-ns")
	}
	return ns
}

func heapBytes() float64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}
