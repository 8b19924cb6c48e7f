package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/bgptest"
	"github.com/hotfib/hotfib/internal/testkit/flowtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
)

// The benchmarks run "fwdemo switch" as a process of its own on a real table.
// Its prefixes are only ever named, in BGP and in made-up samples: no kernel
// gets them, and no packet goes to them.

const (
	benchSlots = 128_000
	// prefixesPerPath keeps UPDATE messages small, as those of a real table are.
	prefixesPerPath = 6
)

type switchBench struct {
	*switchNet
	routes   []fib.Route
	gateways map[fib.Action]int
}

func newSwitchBench(b *testing.B) *switchBench {
	needDaemons(b, "bird", "birdc")
	s := &switchBench{routes: realdata.Routes(b), gateways: map[fib.Action]int{}}
	for i, r := range s.routes {
		s.routes[i].Action = s.onLink(fib.Change(r))
	}
	s.switchNet = newSwitchNet(b)
	return s
}

// onLink gives each action a gateway of the prefix's family on the lab's bridge.
func (s *switchBench) onLink(c fib.Change) fib.Action {
	if c.Action.IsZero() {
		return c.Action
	}
	if s.gateways[c.Action] == 0 {
		s.gateways[c.Action] = 100 + len(s.gateways)
	}
	network := map[bool]string{true: "198.18.0.", false: "2001:db8::"}[c.Prefix.Addr().Is4()]
	return fib.Via(fib.NextHop{Gateway: netip.MustParseAddr(network + strconv.Itoa(s.gateways[c.Action]))})
}

func (s *switchBench) startHotfib() {
	s.hotfib("--as", strconv.Itoa(bgptest.AS), "--capacity", strconv.Itoa(benchSlots), "--interval", "5s")
}

func (s *switchBench) dial(ns *namespace.Namespace, network, address string) (conn net.Conn) {
	s.await(func() error {
		return ns.Do(func() (err error) {
			conn, err = net.Dial(network, address)
			return err
		})
	})
	s.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// sendTable gives every few prefixes an AS path of their own, so that a router
// cannot pack them more tightly than a real table.
func (s *switchBench) sendTable(to *bgptest.Peer) {
	waiting, paths := map[fib.Action][]netip.Prefix{}, uint32(0)
	var messages []*bgp.BGPMessage
	flush := func(action fib.Action) {
		m := bgptest.Update(action.Pick(0).Gateway, waiting[action]...)
		paths++
		attrs := &m.Body.(*bgp.BGPUpdate).PathAttributes
		(*attrs)[1] = bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{
			bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, []uint32{64500, 64501, 64502, bgptest.AS + paths}),
		})
		*attrs = append(*attrs, bgp.NewPathAttributeCommunities([]uint32{64500<<16 | 1, 64501<<16 | 2}))
		messages = append(messages, m)
		delete(waiting, action)
	}
	for _, r := range s.routes {
		waiting[r.Action] = append(waiting[r.Action], r.Prefix)
		if len(waiting[r.Action]) == prefixesPerPath {
			flush(r.Action)
		}
		if len(messages) == 100 {
			to.Send(messages...)
			messages = nil
		}
	}
	for action := range waiting {
		flush(action)
	}
	to.Send(messages...)
	to.EndOfRIB()
}

// exportSamples sends 20,000 samples a second until the benchmark ends, at Zipf 1.0
// over the routes in a random order.
func (s *switchBench) exportSamples() {
	conn := s.dial(s.Switch, "udp", "198.18.0.3:6343")
	rng := rand.New(rand.NewPCG(1, 2))
	order, ranks := rng.Perm(len(s.routes)), rand.NewZipf(rng, 1.0001, 1, uint64(len(s.routes)-1))
	ctx, cancel := context.WithCancel(s.t.Context())
	var exporting sync.WaitGroup
	exporting.Go(func() {
		addrs := make([]netip.Addr, 10)
		for tick := time.Tick(10 * time.Millisecond); ctx.Err() == nil; <-tick {
			for range 20 {
				for i := range addrs {
					addrs[i] = s.routes[order[ranks.Uint64()]].Prefix.Addr()
				}
				_, _ = conn.Write(flowtest.SFlow(1000, addrs...)) // a lost sample does no harm
			}
		}
	})
	s.t.Cleanup(func() {
		cancel()
		exporting.Wait()
	})
}

// awaitFilled waits for so many more refreshes, and for the switch to be full.
func (s *switchBench) awaitFilled(sw *bgptest.Peer, refreshes uint64) control.Status {
	before := s.awaitStatus("the table", func(status control.Status) bool { return !status.Bypassed })
	for range refreshes {
		time.Sleep(4 * time.Second) // asking for the status costs a pass over the entries
	}
	return s.awaitStatus("a full switch", func(status control.Status) bool {
		return status.Refreshes >= before.Refreshes+refreshes && sw.Table.Len() > benchSlots*9/10
	})
}

func reportPeakMemory(b *testing.B, pid int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	require.NoError(b, err)
	kib, err := strconv.Atoi(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindStringSubmatch(string(status))[1])
	require.NoError(b, err)
	b.ReportMetric(float64(kib)/1024, "peak-MiB")
}

// The rate counts from the session coming up until the table is in use. The
// memory covers that, refreshes under traffic, and a second load after a flap.
func BenchmarkSwitchLoadFromBIRD(b *testing.B) {
	s := newSwitchBench(b)
	router := s.daemon("BIRD", "router")
	router.config = fmt.Sprintf(`router id 198.18.0.2;
protocol device {}
template bgp t { local 198.18.0.2 as %d; direct; rr client; connect delay time 1; connect retry time 1; error wait time 1, 1; }
protocol bgp feed from t { neighbor 198.18.0.1 as %[1]d; passive; ipv4 { import all; export none; }; ipv6 { import all; export none; }; }
protocol bgp hotfib from t { neighbor 198.18.0.3 as %[1]d; disabled; ipv4 { import none; export all; }; ipv6 { import none; export all; }; }
`, bgptest.AS)
	router.start()
	s.sendTable(bgptest.Connect(b, s.dial(s.Switch, "tcp", "198.18.0.2:179"), bgptest.Options{}))
	s.await(func() error {
		if count := router.control("show route count"); !strings.Contains(count, fmt.Sprint("Total: ", len(s.routes))) {
			return fmt.Errorf("BIRD has %s", count)
		}
		return nil
	})
	s.startHotfib()
	sw := bgptest.Connect(b, s.dial(s.Switch, "tcp", "198.18.0.3:179"), bgptest.Options{})
	s.exportSamples()

	router.control("enable hotfib")
	s.awaitStatus("the router", func(status control.Status) bool { return status.Switch.Peers[0].Established })
	start := time.Now()
	status := s.awaitStatus("the table", func(status control.Status) bool { return !status.Bypassed })
	b.ReportMetric(float64(status.Routes)/time.Since(start).Seconds(), "routes/s")
	require.Equal(b, len(s.routes), status.Routes)
	s.awaitFilled(sw, 2)

	router.control("restart hotfib")
	s.awaitStatus("a second session", func(status control.Status) bool { return status.Switch.Peers[0].Sessions == 2 })
	s.awaitFilled(sw, 1)
	reportPeakMemory(b, status.PID)
	b.ReportMetric(0, "ns/op")
}

// stopwatch times each entry from the update that makes it wrong until the
// switch hears of it.
type stopwatch struct {
	mu              sync.Mutex
	routes, entries fib.Table
	wrongSince      map[netip.Prefix]time.Time
	times           []time.Duration
}

func (w *stopwatch) heard(prefix netip.Prefix, gateway netip.Addr) {
	now := time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	c := fib.Change{Prefix: prefix}
	if gateway.IsValid() {
		c.Action = fib.Via(fib.NextHop{Gateway: gateway})
	}
	_ = w.entries.Apply(c) // the prefix is valid
	if since, wrong := w.wrongSince[prefix]; wrong {
		w.times = append(w.times, now.Sub(since))
		delete(w.wrongSince, prefix)
	}
}

func overlapping(table *fib.Table, prefix netip.Prefix) (routes []fib.Route) {
	for p, action := range table.Supernets(prefix) {
		if p != prefix {
			routes = append(routes, fib.Route{Prefix: p, Action: action})
		}
	}
	for p, action := range table.Subnets(prefix) {
		routes = append(routes, fib.Route{Prefix: p, Action: action})
	}
	return routes
}

// sending notes an update that is about to leave.
func (w *stopwatch) sending(c fib.Change) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	err := w.routes.Apply(c)
	for _, e := range overlapping(&w.entries, c.Prefix) {
		problem := plan.Problem{Routes: overlapping(&w.routes, e.Prefix), Capacity: plan.Capacity{Slots: 1}}
		if plan.Verify(problem, []plan.Entry{plan.Entry(e)}) == nil {
			delete(w.wrongSince, e.Prefix)
		} else if w.wrongSince[e.Prefix].IsZero() {
			w.wrongSince[e.Prefix] = time.Now()
		}
	}
	return err
}

// right fails unless every entry is.
func (w *stopwatch) right() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.wrongSince) > 0 {
		return fmt.Errorf("%d entries are still wrong", len(w.wrongSince))
	}
	problem := plan.Problem{Capacity: plan.Capacity{Slots: benchSlots, Disjoint: true}}
	for prefix, action := range w.routes.All() {
		problem.Routes = append(problem.Routes, fib.Route{Prefix: prefix, Action: action})
	}
	var entries []plan.Entry
	for prefix, action := range w.entries.All() {
		entries = append(entries, plan.Entry{Prefix: prefix, Action: action})
	}
	return plan.Verify(problem, entries)
}

// The first 20,000 real updates at 1,000 a second, beside samples and a refresh
// every 5 s. Only those that make an entry wrong need an update out.
func BenchmarkSwitchUpdateToUpdate(b *testing.B) {
	s := newSwitchBench(b)
	updates := slices.Clone(realdata.Updates(b)[:20_000])
	w := &stopwatch{wrongSince: map[netip.Prefix]time.Time{}}
	require.NoError(b, w.routes.Load(s.routes))
	s.startHotfib()
	sw := bgptest.Connect(b, s.dial(s.Switch, "tcp", "198.18.0.3:179"), bgptest.Options{Heard: w.heard})
	router := bgptest.Connect(b, s.dial(s.Router, "tcp", "198.18.0.3:179"), bgptest.Options{})
	s.exportSamples()
	s.sendTable(router)
	status := s.awaitFilled(sw, 1)

	start := time.Now()
	for i, c := range updates {
		time.Sleep(time.Until(start.Add(time.Duration(i) * time.Millisecond)))
		c.Action = s.onLink(c)
		require.NoError(b, w.sending(c))
		router.Announce(c.Action.Pick(0).Gateway, c.Prefix)
	}
	b.ReportMetric(float64(len(updates))/time.Since(start).Seconds(), "updates/s")
	time.Sleep(time.Second) // checking every entry would hold up the last updates out
	s.await(w.right)
	sw.Close()

	slices.Sort(w.times)
	require.Greater(b, len(w.times), 100)
	b.ReportMetric(float64(len(w.times)), "timed")
	for name, rank := range map[string]int{"p50-ms": len(w.times) / 2, "p99-ms": len(w.times) * 99 / 100, "max-ms": len(w.times) - 1} {
		b.ReportMetric(w.times[rank].Seconds()*1000, name)
	}
	reportPeakMemory(b, status.PID)
	b.ReportMetric(0, "ns/op")
}
