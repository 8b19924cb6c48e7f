package main

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/bgptest"
	"github.com/hotfib/hotfib/internal/testkit/flowtest"
)

// The tests of this file need no root. Their peers use the loopback addresses
// that Linux has to spare.
var (
	loopbackRouter, loopbackSwitch = netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("127.0.0.3")
	hopEast, hopWest, hopEast6     = netip.MustParseAddr("198.18.0.11"), netip.MustParseAddr("198.18.0.12"), netip.MustParseAddr("2001:db8::11")
)

// switchRun is "fwdemo switch" in this process.
type switchRun struct {
	t       *testing.T
	socket  string
	exports net.Conn
	stop    func() (stdout string)

	mu  sync.Mutex
	log strings.Builder
}

func (r *switchRun) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

func startSwitch(t *testing.T, flags ...string) *switchRun {
	r := &switchRun{t: t, socket: filepath.Join(t.TempDir(), "s")}
	var stdout strings.Builder
	root := newRootCommand()
	root.SetArgs(append(strings.Fields(switchArgs+" --socket "+r.socket), flags...))
	root.SetOut(&stdout)
	root.SetErr(r)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(t, root.ExecuteContext(ctx)) })
	r.stop = func() string {
		cancel()
		running.Wait()
		return stdout.String()
	}
	t.Cleanup(func() {
		r.stop()
		if t.Failed() {
			t.Log(r.log.String())
		}
	})
	var err error
	r.exports, err = net.Dial("udp", r.logged(`flows=(\S+)`))
	require.NoError(t, err)
	t.Cleanup(func() { _ = r.exports.Close() })
	return r
}

func (r *switchRun) await(what string, condition func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(daemonPatience); !condition(); time.Sleep(daemonPoll) {
		require.True(r.t, time.Now().Before(deadline), "waiting for %s", what)
	}
}

// logged waits for a line of the log, and returns its last group.
func (r *switchRun) logged(pattern string) string {
	r.t.Helper()
	var match []string
	r.await(pattern, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		match = regexp.MustCompile(pattern).FindStringSubmatch(r.log.String())
		return match != nil
	})
	return match[len(match)-1]
}

func (r *switchRun) connect(from netip.Addr) *bgptest.Peer {
	return bgptest.Connect(r.t, bgptest.Dial(r.t, from, r.logged(`bgp=(\S+)`)), bgptest.Options{})
}

// load connects the router, and waits until its table is in use.
func (r *switchRun) load() *bgptest.Peer {
	router := r.connect(loopbackRouter)
	router.Announce(hopEast, netip.MustParsePrefix("198.19.0.0/17"))
	router.Announce(hopWest, netip.MustParsePrefix("198.19.64.0/18"), netip.MustParsePrefix("240.0.0.0/8"))
	router.Announce(loopbackRouter, netip.MustParsePrefix("0.0.0.0/0"))
	router.Announce(hopEast6, netip.MustParsePrefix("2001:db8:8000::/33"))
	router.EndOfRIB()
	r.await("the table", func() bool { return !r.status().Bypassed })
	return router
}

func (r *switchRun) ask(args ...string) string {
	stdout, _, err := fwdemo(r.t, append(args, "--socket", r.socket)...)
	require.NoError(r.t, err)
	return stdout
}

func (r *switchRun) status() (status control.Status) {
	require.NoError(r.t, json.Unmarshal([]byte(r.ask("status", "--json")), &status))
	return status
}

// export sends a datagram, and waits until it has been read.
func (r *switchRun) export(datagram []byte) {
	before := r.status().Switch.Flows.Datagrams
	_, err := r.exports.Write(datagram)
	require.NoError(r.t, err)
	r.await("a datagram", func() bool { return r.status().Switch.Flows.Datagrams > before })
}

// sample exports 100 packets for each destination.
func (r *switchRun) sample(destinations string) {
	var addrs []netip.Addr
	require.NoError(r.t, listOf(&addrs, parseAddress)(destinations))
	r.export(flowtest.SFlow(100, addrs...))
}

// holds waits until a switch has exactly these entries, written "PREFIX NEXT-HOP,...".
func (r *switchRun) holds(sw *bgptest.Peer, want string) {
	r.t.Helper()
	require.EventuallyWithT(r.t, func(t *assert.CollectT) {
		var got []string
		for prefix, action := range sw.Table.All() {
			got = append(got, prefix.String()+" "+action.String())
		}
		assert.Equal(t, want, strings.Join(got, ","))
	}, daemonPatience, daemonPoll)
}

func TestSwitchFollowsRoutesAndTraffic(t *testing.T) {
	r := startSwitch(t, "--install-to", "127.0.0.3,127.0.0.4", "--interval", "100ms", "--metrics", "127.0.0.1:0",
		"--pin", "2001:db8:8000::/33", "--exclude", "240.0.0.0/9")
	assert.Regexp(t, `(?s)it has not connected.*bring the router's session up.*127.0.0.2 +router +down`, r.ask("status"))
	router := r.load()
	r.sample("198.19.1.1,198.18.9.9,240.1.1.1,240.200.1.1")
	r.await("the entries", func() bool { return r.status().HitEntries == 3 })
	assert.Contains(t, r.ask("explain", "198.19.1.1"), "miss: it has an entry, but no switch")

	sw, other := r.connect(loopbackSwitch), r.connect(loopbackSwitch.Next())
	const rest = ",240.128.0.0/9 198.18.0.12,2001:db8:8000::/33 2001:db8::11"
	r.holds(sw, "198.19.0.0/18 198.18.0.11"+rest)
	r.holds(other, "198.19.0.0/18 198.18.0.11"+rest)
	assert.Regexp(t, `198.19.0.0/18 +198.18.0.11`, r.ask("entries"))
	assert.Regexp(t, `result +hit`, r.ask("explain", "198.19.1.1"))
	assert.Contains(t, r.ask("explain", "198.18.9.9"), "leads to the slow path")
	assert.Contains(t, r.ask("explain", "240.1.1.1"), "excluded")

	r.sample("198.19.1.1,198.19.1.1,198.19.1.1,198.18.9.9,224.0.0.5")
	r.await("the estimate", func() bool { return r.status().Switch.Packets == 700 })
	response, err := http.Get(r.logged(`url=(\S+)`))
	require.NoError(t, err)
	defer response.Body.Close()
	metrics, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	for _, line := range []string{
		`hotfib_packets_total{result="hit"} 300`, `hotfib_packets_total{result="miss"} 400`, `hotfib_flow_samples_total 9`,
		`hotfib_bgp_session_up{peer="127.0.0.2",role="router"} 1`, `hotfib_bgp_routes{peer="127.0.0.2",role="router"} 5`,
		`hotfib_bgp_routes{peer="127.0.0.4",role="switch"} 3`, `hotfib_bgp_lag_seconds{peer="127.0.0.3"} `,
	} {
		assert.Contains(t, string(metrics), "\n"+line)
	}
	assert.EqualValues(t, 200, r.status().Switch.LocalPackets)

	router.Announce(hopWest, netip.MustParsePrefix("198.19.0.0/20"))
	r.await("a more specific route", func() bool {
		action, _ := sw.Table.Lookup(netip.MustParseAddr("198.19.1.1"))
		return action == fib.Via(fib.NextHop{Gateway: hopWest})
	})
	router.Close()
	r.holds(sw, "")
	r.load()
	r.await("the entries to be back", func() bool { return sw.Table.Len() >= 3 })

	assert.Zero(t, r.status().Errors)
	assert.Contains(t, r.stop(), "By 9 samples, the entries matched 42.9% of about 700 packets.")
	<-sw.Done
	assert.LessOrEqual(t, sw.Seen().Peak, 3)
}

func TestSwitchDryRunSavesWhatSizeReads(t *testing.T) {
	dir := t.TempDir()
	routes, samples := filepath.Join(dir, "routes.txt"), filepath.Join(dir, "samples.csv")
	flags := []string{"--save-routes", routes, "--save-samples", samples, "--interval", "100ms", "--json", "--max-saved-samples", "20"}
	r := startSwitch(t, flags...)
	const traffic = "198.19.1.1,198.19.1.2,198.19.65.1,2001:db8:8000::1,198.18.9.9" // the last goes to the slow path
	r.sample(traffic)
	r.await("the first estimate", func() bool { return r.status().Switch.RecentHitRatio != nil })
	router := r.load()
	r.await("the entries", func() bool { return strings.Count(r.ask("entries"), "/18 ") == 2 && r.status().HitEntries == 3 })
	assert.Contains(t, r.ask("explain", "2001:db8:8000::1"), "there is no switch to install it to")
	for range 4 {
		r.sample(traffic)
	}
	r.logged(`hit_ratio=0.8000 .*dry_run=true`)
	assert.Regexp(t, `hit ratio would be +80.0% in the last interval, and 64.0% of about 2500 packets in all`, r.ask("status"))
	assert.Zero(t, router.Seen().Writes)
	router.Announce(hopEast, netip.MustParsePrefix("241.0.0.0/8"))
	r.await("the route", func() bool { return r.status().Routes == 6 })

	var report control.Switch
	require.NoError(t, json.Unmarshal([]byte(r.stop()), &report))
	assert.True(t, report.DryRun)
	assert.InDelta(t, 0.64, report.HitRatio, 1e-9)

	// A run that gets no table keeps the last one, and adds its samples.
	again := startSwitch(t, flags...)
	again.sample(traffic)
	again.await("the samples", func() bool { return again.status().Switch.Packets > 0 })
	again.stop()

	table, _, err := fwdemo(t, "routes", routes)
	require.NoError(t, err)
	saved, err := os.ReadFile(routes)
	require.NoError(t, err)
	assert.Equal(t, table, string(saved))
	assert.Equal(t, 6, strings.Count(table, "\n"))

	stdout, _, err := fwdemo(t, "plan", "--routes", routes, "--traffic", samples, "--capacity", "4", "--planner", "disjoint", "--json")
	require.NoError(t, err)
	var planned struct{ Total, Hit int }
	require.NoError(t, json.Unmarshal([]byte(stdout), &planned))
	assert.Equal(t, []int{2500, 2000}, []int{planned.Total, planned.Hit})
	stdout, _, err = fwdemo(t, "size", "--routes", routes, "--traffic", samples, "--capacity", "4", "--no-nesting")
	require.NoError(t, err)
	assert.Contains(t, stdout, "80.0")
}

// Each of the flows is new, and far heavier than what fills the switch. They have
// too few samples to bring a refresh forward.
func TestSwitchAdmitsAHeavyFlowWithinASecond(t *testing.T) {
	start := func(t *testing.T, flags ...string) (*switchRun, *bgptest.Peer) {
		r := startSwitch(t, append(flags, "--install-to", "127.0.0.3", "--capacity", "8", "--interval", "1h")...)
		router, sw := r.connect(loopbackRouter), r.connect(loopbackSwitch)
		for i := range byte(64) {
			router.Announce([]netip.Addr{hopEast, hopWest}[i%2], netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, i, 0}), 24))
		}
		r.export(flowtest.SFlow(100_000, usualTraffic()...))
		router.EndOfRIB()
		r.await("the usual traffic to hit", func() bool { return sw.Table.Len() == 8 && hits(sw, usualTraffic()...) })
		return r, sw
	}
	// untilHit returns how long the nth flow takes to hit, up to a limit.
	untilHit := func(r *switchRun, sw *bgptest.Peer, nth byte, limit time.Duration) time.Duration {
		flow, first := netip.AddrFrom4([4]byte{198, 19, 10 + nth, 1}), time.Now()
		r.export(flowtest.SFlow(100_000, flow, flow, flow, flow, flow))
		r.await("the flow", func() bool { return hits(sw, flow) || time.Since(first) > limit })
		return time.Since(first)
	}
	t.Run("by default", func(t *testing.T) {
		r, sw := start(t)
		var times []time.Duration
		for nth := range byte(5) {
			times = append(times, untilHit(r, sw, nth, daemonPatience))
		}
		slices.Sort(times)
		t.Log(times)
		assert.Less(t, times[2], time.Second, "the median, since the machine may be busy")
		assert.Equal(t, 8, sw.Seen().Peak)
	})
	t.Run("--no-admit", func(t *testing.T) {
		r, sw := start(t, "--no-admit")
		refreshes := r.status().Refreshes
		if untilHit(r, sw, 0, time.Second) < time.Second {
			r.await("the refresh that installed it", func() bool { return r.status().Refreshes > refreshes })
		}
	})
}

func usualTraffic() (addrs []netip.Addr) {
	for i := range byte(8) {
		addrs = append(addrs, netip.AddrFrom4([4]byte{198, 19, 40 + i, 1}))
	}
	return addrs
}

func hits(sw *bgptest.Peer, addrs ...netip.Addr) bool {
	return !slices.ContainsFunc(addrs, func(addr netip.Addr) bool {
		_, found := sw.Table.Lookup(addr)
		return !found
	})
}

// Spare slots cover as much as they can, and a default route covers everything.
func TestSwitchAnnouncesNothingReserved(t *testing.T) {
	r := startSwitch(t, "--install-to", "127.0.0.3", "--capacity", "1000", "--interval", "100ms")
	router, sw := r.connect(loopbackRouter), r.connect(loopbackSwitch)
	router.Announce(hopEast, netip.MustParsePrefix("0.0.0.0/0"))
	router.Announce(hopEast6, netip.MustParsePrefix("::/0"))
	router.EndOfRIB()
	r.sample("198.19.1.1,2001:db8::1,224.0.0.5,ff02::1")
	covers := func(addr string) bool { return hits(sw, netip.MustParseAddr(addr)) }
	r.await("the entries", func() bool {
		return covers("1.0.0.0") && covers("240.0.0.0") && covers("2001:db8::1") && covers("fe00::")
	})
	for _, addr := range []string{"0.0.0.1", "127.0.0.1", "169.254.0.1", "224.0.0.5", "fe80::1", "ff02::1"} {
		assert.False(t, covers(addr), addr)
	}
}

func TestSwitchRefusesBadInput(t *testing.T) {
	r := startSwitch(t, "--max-routes", "5", "--flows-from", "127.0.0.1")
	stranger := r.connect(loopbackSwitch)
	<-stranger.Done
	r.logged(`refused a BGP connection" peer=127.0.0.3 reason="it is not among the peers"`)

	router := r.load()
	router.Announce(hopEast, netip.MustParsePrefix("241.0.0.0/8"))
	<-router.Done
	r.logged(`more than the limit of 5 routes`)

	r.export([]byte("no export"))
	outsider, err := (&net.Dialer{LocalAddr: &net.UDPAddr{IP: loopbackSwitch.AsSlice()}}).Dial("udp", r.exports.RemoteAddr().String())
	require.NoError(t, err)
	defer outsider.Close()
	_, err = outsider.Write(flowtest.SFlow(1, hopEast))
	require.NoError(t, err)
	for domain := range 10 {
		var templates [][]byte
		for id := range 1000 {
			templates = append(templates, flowtest.Template(256+id, 12, 4, 2, 4))
		}
		r.export(flowtest.IPFIX(domain, flowtest.Set(2, templates...)))
	}
	r.sample("198.19.1.1")
	r.await("the sample", func() bool { return r.status().Switch.Flows.Samples == 1 })

	status := r.status()
	assert.True(t, status.Bypassed)
	assert.EqualValues(t, 1, status.Switch.RefusedConnections)
	assert.Equal(t, control.Rejected{Sender: 1, Malformed: 1, OverLimit: 8}, status.Switch.Flows.Rejected)
	assert.LessOrEqual(t, status.Switch.Flows.Templates, 2048)
}
