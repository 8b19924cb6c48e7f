package bench

import (
	"math"
	"net/netip"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gaissmai/bart"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/lpm"
)

// replayer applies the real updates in a loop.
type replayer struct {
	updates []fib.Change
	value   func(int) uint32
	count   int
}

func (r *replayer) next() (prefix netip.Prefix, value uint32, withdraw bool) {
	u := r.updates[r.count%len(r.updates)]
	r.count++
	return u.Prefix, r.value(1<<24 + r.count), u.Action.IsZero()
}

func (r *replayer) apply(b *testing.B, table *lpm.Table[uint32]) {
	var err error
	if prefix, value, withdraw := r.next(); withdraw {
		err = table.Delete(prefix)
	} else {
		err = table.Insert(prefix, value)
	}
	if err != nil {
		b.Error(err)
	}
}

// beside runs work while another goroutine repeats background.
func beside(background, work func()) {
	var done atomic.Bool
	var other sync.WaitGroup
	other.Go(func() {
		for !done.Load() {
			background()
		}
	})
	work()
	done.Store(true)
	other.Wait()
}

func BenchmarkReaders(b *testing.B) {
	routes := realdata.Routes(b)
	table, writer := loadLPM(b, routes, fewValues), replayer{updates: realdata.Updates(b), value: fewValues}
	eachStream(b, routes, func(b *testing.B, addrs []netip.Addr) {
		read := func() { sumLookups(table, addrs) }
		ns := race(b,
			contender{"one", len(addrs), read},
			contender{"two", 2 * len(addrs), func() {
				var other sync.WaitGroup
				other.Go(read)
				read()
				other.Wait()
			}},
			contender{"beside-writer", len(addrs), func() { beside(func() { writer.apply(b, table) }, read) }},
		)
		b.ReportMetric(ns["one"]/ns["two"], "two-readers-x")
		b.ReportMetric(100*(ns["beside-writer"]/ns["one"]-1), "writer-slowdown-%")
	})
}

const updatesPerRun = 30_000

// updateBart publishes each new version to a reader, as bart's manual advises.
func updateBart[T any, P bartTable[T]](table P, writer replayer, addrs []netip.Addr) func() {
	var current atomic.Pointer[T]
	current.Store(table)
	i := 0
	return func() {
		beside(func() { P(current.Load()).Lookup(addrs[i%len(addrs)]); i++ }, func() {
			for range updatesPerRun {
				if prefix, value, withdraw := writer.next(); withdraw {
					current.Store(P(current.Load()).DeletePersist(prefix))
				} else {
					current.Store(P(current.Load()).InsertPersist(prefix, value))
				}
			}
		})
	}
}

// BenchmarkUpdates makes single changes beside a reader. The real ones mostly
// replace a value; the flaps all add or remove a prefix.
func BenchmarkUpdates(b *testing.B) {
	routes := realdata.Routes(b)
	addrs, recorded := uniform(ofFamily(routes, true)), realdata.Updates(b)
	var flaps []fib.Change
	for _, u := range recorded {
		flaps = append(flaps, fib.Change{Prefix: u.Prefix}, fib.Change{Prefix: u.Prefix, Action: fib.Drop.Action()})
	}
	for _, c := range []struct {
		name string
		replayer
	}{
		{"real", replayer{updates: recorded, value: fewValues}},
		{"real-distinct", replayer{updates: recorded, value: distinctValues}},
		{"flaps", replayer{updates: flaps, value: fewValues}},
	} {
		b.Run(c.name, func(b *testing.B) {
			ours, writer, i := loadLPM(b, routes, c.value), c.replayer, 0
			ns := race(b,
				contender{"lpm", updatesPerRun, func() {
					beside(func() { ours.Lookup(addrs[i%len(addrs)]); i++ }, func() {
						for range updatesPerRun {
							writer.apply(b, ours)
						}
					})
				}},
				contender{"bart.Table", updatesPerRun, updateBart(loadBart[bart.Table[uint32]](routes, c.value), c.replayer, addrs)},
				contender{"bart.Fast", updatesPerRun, updateBart(loadBart[bart.Fast[uint32]](routes, c.value), c.replayer, addrs)},
			)
			b.ReportMetric(min(ns["bart.Table"], ns["bart.Fast"])/ns["lpm"], "x")
		})
	}
}

// BenchmarkSlowestChange times every change in the life of a table: it grows by
// shuffled inserts, has the day of updates, gains and loses every prefix of up
// to 32 bits over some busy addresses, and is emptied. The collector runs only
// between these phases: on two cores it can hold up any goroutine for 10 ms.
// So can a virtual machine's first touch of a page, so each change counts with
// its best time of all rounds, and the worst of any is reported beside that.
func BenchmarkSlowestChange(b *testing.B) {
	routes := shuffled(realdata.Routes(b))
	var short []fib.Change
	for _, addr := range []string{"103.0.0.0", "45.0.0.0", "185.0.0.0", "2001::", "2a02::", "2409:8000::", "2804::"} {
		for bits := range 33 {
			p := netip.PrefixFrom(netip.MustParseAddr(addr), bits).Masked()
			short = append(short, fib.Change{Prefix: p, Action: fib.Drop.Action()}, fib.Change{Prefix: p})
		}
	}
	phases := []struct {
		name    string
		changes []fib.Change
	}{
		{"grow", convert(routes, func(r fib.Route) fib.Change { return fib.Change(r) })},
		{"day", realdata.Updates(b)},
		{"short", short},
		{"empty", convert(routes, func(r fib.Route) fib.Change { return fib.Change{Prefix: r.Prefix} })},
	}
	for name, value := range map[string]func(int) uint32{"few": fewValues, "distinct": distinctValues} {
		b.Run(name, func(b *testing.B) {
			defer debug.SetGCPercent(debug.SetGCPercent(-1))
			best, worst := map[string][]float64{}, 0.0
			for b.Loop() {
				table := new(lpm.Table[uint32])
				for _, phase := range phases {
					runtime.GC()
					if best[phase.name] == nil {
						best[phase.name] = slices.Repeat([]float64{math.Inf(1)}, len(phase.changes))
					}
					writer, times := replayer{updates: phase.changes, value: value}, best[phase.name]
					for i := range times {
						ns := timed(1, func() { writer.apply(b, table) })
						times[i], worst = min(times[i], ns), max(worst, ns)
					}
				}
			}
			for phase, times := range best {
				b.ReportMetric(slices.Max(times)/1e6, phase+"-max-ms")
			}
			b.ReportMetric(worst/1e6, "any-round-max-ms")
			b.ReportMetric(0, "ns/op")
		})
	}
}
