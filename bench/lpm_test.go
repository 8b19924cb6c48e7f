package bench

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/gaissmai/bart"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/lpm"
)

func sumLookups(table *lpm.Table[uint32], addrs []netip.Addr) (sum uint32) {
	for _, addr := range addrs {
		v, _ := table.Lookup(addr)
		sum += v
	}
	return sum
}

func sumBatches(table *lpm.Table[uint32], addrs []netip.Addr) (sum uint32) {
	values, found := make([]uint32, batch), make([]bool, batch)
	for chunk := range slices.Chunk(addrs, batch) {
		table.LookupBatch(chunk, values, found)
		for _, v := range values[:len(chunk)] {
			sum += v
		}
	}
	return sum
}

// raceBart returns a benchmark of lookups against the faster of bart's tables.
// Each contender adds up its answers, and the sums must agree.
func raceBart(b *testing.B, routes []fib.Route, value func(int) uint32) func(*testing.B, []netip.Addr) {
	var table *bart.Table[uint32]
	var loading sync.WaitGroup
	loading.Go(func() { table = loadBart[bart.Table[uint32]](routes, value) })
	ours, fast := loadLPM(b, routes, value), loadBart[bart.Fast[uint32]](routes, value)
	loading.Wait()
	return func(b *testing.B, addrs []netip.Addr) {
		var sums [4]uint32
		ns := race(b,
			contender{"single", len(addrs), func() { sums[0] = sumLookups(ours, addrs) }},
			contender{"batch", len(addrs), func() { sums[1] = sumBatches(ours, addrs) }},
			contender{"bart.Table", len(addrs), func() {
				var sum uint32
				for _, addr := range addrs {
					v, _ := table.Lookup(addr)
					sum += v
				}
				sums[2] = sum
			}},
			contender{"bart.Fast", len(addrs), func() {
				var sum uint32
				for _, addr := range addrs {
					v, _ := fast.Lookup(addr)
					sum += v
				}
				sums[3] = sum
			}},
		)
		require.Len(b, slices.Compact(sums[:]), 1, "the answers differ")
		peer := min(ns["bart.Table"], ns["bart.Fast"])
		b.ReportMetric(peer/ns["single"], "single-x")
		b.ReportMetric(peer/ns["batch"], "batch-x")
	}
}

func BenchmarkLookup(b *testing.B) {
	routes := realdata.Routes(b)
	run := raceBart(b, routes, fewValues)
	eachStream(b, routes, run)
	b.Run("IPv4/by-size", func(b *testing.B) { run(b, bySize(routes)) })
	b.Run("distinct", func(b *testing.B) { eachFamily(b, routes, raceBart(b, routes, distinctValues)) })
	for _, size := range []int{10, 1000, 30_000} {
		few := sample(routes, size)
		b.Run(strconv.Itoa(size), func(b *testing.B) { eachFamily(b, few, raceBart(b, few, fewValues)) })
	}
}

// eachFamily is eachStream for the uniform addresses alone.
func eachFamily(b *testing.B, routes []fib.Route, run func(*testing.B, []netip.Addr)) {
	b.Run("IPv4/uniform", func(b *testing.B) { run(b, uniform(ofFamily(routes, true))) })
	b.Run("IPv6/uniform", func(b *testing.B) { run(b, uniform(ofFamily(routes, false))) })
}

// sample returns n routes from all over a table.
func sample(routes []fib.Route, n int) (few []fib.Route) {
	for i := range n {
		few = append(few, routes[i*len(routes)/n])
	}
	return few
}

// tenfold adds scattered prefixes to the real table until it has ten times the
// routes: the given lengths in the same mix of families. They are in order.
func tenfold(routes []fib.Route, bits4, bits6 int) []fib.Route {
	return slices.Concat(scatter(ofFamily(routes, true), all4, bits4), scatter(ofFamily(routes, false), all6, bits6))
}

// scatter steps through a space by random gaps, which gives distinct prefixes in
// order, and so needs no map of ten million. The count is right within 0.1%.
func scatter(routes []fib.Route, space netip.Prefix, bits int) []fib.Route {
	rng, grain := rand.New(rand.NewPCG(1, 3)), min(bits, 48)
	places, known := math.Ldexp(1, grain-space.Bits()), 0
	for _, r := range routes {
		if r.Prefix.Bits() == bits {
			known++
		}
	}
	rate := -math.Log1p(-9 * float64(len(routes)) / (places - float64(known)))
	more := make([]fib.Route, 0, 101*len(routes)/10)
	for at := 0.0; ; at++ {
		at += math.Floor(rng.ExpFloat64() / rate)
		if at >= places {
			return append(more, routes...)
		}
		key := cidr.Key{Hi: cidr.KeyOf(space.Addr()).Hi | uint64(at)<<(64-grain)}
		p := netip.PrefixFrom(synth.AddrIn(rng, netip.PrefixFrom(key.Addr(space.Addr().Is4()), grain)), bits).Masked()
		for len(routes) > 0 && cidr.Compare(routes[0].Prefix, p) <= 0 {
			more, routes = append(more, routes[0]), routes[1:]
		}
		if len(more) == 0 || more[len(more)-1].Prefix != p {
			more = append(more, fib.Route{Prefix: p})
		}
	}
}

func BenchmarkTenfold(b *testing.B) {
	// Loading three such tables is mostly garbage collection, unless it has room.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(14 << 30))
	base := realdata.Routes(b)
	for _, bits := range [][2]int{{24, 48}, {32, 128}} {
		b.Run(fmt.Sprintf("%d-and-%d", bits[0], bits[1]), func(b *testing.B) {
			routes := tenfold(base, bits[0], bits[1])
			b.Run("memory", func(b *testing.B) {
				weigh(b, len(routes), func() any { return loadLPM(b, routes, fewValues) })
			})
			eachStream(b, routes, raceBart(b, routes, fewValues))
		})
	}
}
