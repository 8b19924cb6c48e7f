package lab

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// Every two of mode, layout and slow path meet in one of these.
var pairwise = []Config{
	{Mode: ebpf.ModeNative, Layout: ebpf.LayoutArray},
	{Mode: ebpf.ModeGeneric, Layout: ebpf.LayoutLPM},
	{Mode: ebpf.ModeNative, Layout: ebpf.LayoutLPM, GoSlowPath: true},
	{Mode: ebpf.ModeGeneric, Layout: ebpf.LayoutArray, GoSlowPath: true},
	{Mode: ebpf.ModeTC, Layout: ebpf.LayoutArray},
	{Mode: ebpf.ModeTC, Layout: ebpf.LayoutLPM, GoSlowPath: true},
}

func nameOf(c Config) string {
	return fmt.Sprintf("%v,%v,%s", c.Mode, c.Layout, map[bool]string{false: "kernel", true: "go"}[c.GoSlowPath])
}

// kernelForwarded returns how many packets the router's kernel has forwarded.
func kernelForwarded(tb testing.TB, n *network) (total uint64) {
	tb.Helper()
	var snmp, snmp6 []byte
	require.NoError(tb, n.router.Do(func() (err error) {
		if snmp, err = os.ReadFile("/proc/thread-self/net/snmp"); err == nil {
			snmp6, err = os.ReadFile("/proc/thread-self/net/snmp6")
		}
		return err
	}))
	// The first has a line of names above a line of values, the second pairs.
	names, _, _ := strings.Cut(string(snmp), "\n")
	for _, file := range []struct {
		text, name string
		distance   int
	}{{string(snmp), "ForwDatagrams", len(strings.Fields(names))}, {string(snmp6), "Ip6OutForwDatagrams", 1}} {
		_, rest, found := strings.Cut(file.text, file.name)
		require.True(tb, found, file.name)
		count, err := strconv.ParseUint(strings.Fields(rest)[file.distance-1], 10, 64)
		require.NoError(tb, err)
		total += count
	}
	return total
}

func TestEveryPacketArrives(t *testing.T) {
	for _, config := range pairwise {
		t.Run(nameOf(config), func(t *testing.T) {
			n := testNetwork(t)
			report, err := n.run(t.Context(), config)
			require.NoError(t, err)
			assert.Greater(t, report.Sent, 1000)
			assert.Equal(t, report.Sent, report.Delivered)
			assert.Zero(t, report.Wrong)
			assert.Greater(t, report.Refreshes, 1)
			for _, count := range []uint64{report.Hits, report.Punts, report.Misses, uint64(report.TCPBytes)} {
				assert.Positive(t, count, "%+v", report)
			}
			if !config.GoSlowPath {
				assert.Positive(t, kernelForwarded(t, n))
				return
			}
			assert.Zero(t, kernelForwarded(t, n))
			for _, f := range families {
				_, err := n.router.Netlink.RouteGet(f.addr(streamAddr(1)).AsSlice())
				assert.ErrorContains(t, err, "unreachable")
			}
		})
	}
}

func TestBothPathsPickTheSameMember(t *testing.T) {
	n := testNetwork(t)
	r, s := routerScenario(t, n, Config{Mode: ebpf.ModeNative, GoSlowPath: true})
	require.NoError(t, s.apply(t.Context(), announce("241.0.0.0/8", via(1, 2, 3))))
	sendFlows := func() (hits uint64, used hostSet) {
		before := r.hits()
		for i := range 250 {
			for _, f := range families {
				flow := udpFlow(f.addr(netip.AddrFrom4([4]byte{241, 0, byte(i), 1})))
				require.Len(t, s.want(flow).members(), 1)
				used |= s.want(flow)
				require.NoError(t, s.send(t.Context(), flow, s.want(flow)))
			}
		}
		require.NoError(t, s.drain(t.Context()))
		return r.hits() - before, used
	}
	warmUp(t, r, s)

	require.NoError(t, r.table.Suspend(nil))
	hits, used := sendFlows()
	assert.Zero(t, hits)
	assert.Equal(t, via(1, 2, 3), used)

	require.NoError(t, r.table.Resume())
	require.NoError(t, r.cache.Refresh(t.Context()))
	hits, _ = sendFlows()
	assert.EqualValues(t, 500, hits)
	_, err := s.result()
	assert.NoError(t, err)
}

// watch returns a check that the network's namespaces are gone. Each gets a veth
// pair to the outside, whose far end the kernel removes with it.
func watch(t *testing.T, n *network) (gone func(assert.TestingT)) {
	outside := namespacetest.New(t)
	spaces := []*namespace.Namespace{n.router}
	for _, h := range n.hosts {
		spaces = append(spaces, h.Namespace)
	}
	for i, ns := range spaces {
		_, _, err := namespace.Veth(outside, fmt.Sprint("watch", i), ns, "watch")
		require.NoError(t, err)
	}
	return func(t assert.TestingT) {
		links, err := outside.Netlink.LinkList()
		assert.NoError(t, err)
		assert.Equal(t, 1, len(links), "a namespace is left")
	}
}

// holdings counts what this process has that a run could leak.
func holdings() (held struct{ descriptors, threadsAbroad int }) {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	held.descriptors = len(descriptors)
	home, _ := os.Readlink("/proc/self/ns/net")
	threads, _ := filepath.Glob("/proc/self/task/*/ns/net")
	for _, thread := range threads {
		if id, err := os.Readlink(thread); err == nil && id != home {
			held.threadsAbroad++
		}
	}
	return held
}

// A trigger fires when a text has been written to it so many times.
type trigger struct {
	text string
	left int
	fire func()
}

func (w *trigger) Write(line []byte) (int, error) {
	if w.left -= strings.Count(string(line), w.text); w.left <= 0 {
		w.fire()
	}
	return len(line), nil
}

func TestNothingIsLeftBehind(t *testing.T) {
	testenv.NeedRoot(t)
	// The collector would close what was forgotten.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	endings := map[string]func(*testing.T, *network, Config){
		"success": func(t *testing.T, n *network, config Config) {
			_, err := n.run(t.Context(), config)
			assert.NoError(t, err)
		},
		"cancelled at once": func(t *testing.T, n *network, config Config) {
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			_, err := n.run(ctx, config)
			assert.ErrorIs(t, err, context.Canceled)
		},
		"cancelled under traffic": func(t *testing.T, n *network, config Config) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			// The cache's log is a way in at a known point: its third refresh.
			config.Logger = slog.New(slog.NewTextHandler(&trigger{text: "cache refreshed", left: 3, fire: cancel}, &slog.HandlerOptions{Level: slog.LevelDebug}))
			report, err := n.run(ctx, config)
			assert.ErrorIs(t, err, context.Canceled)
			assert.Positive(t, report.Sent)
		},
		"error in setting up": func(t *testing.T, n *network, config Config) {
			require.NoError(t, n.router.Netlink.LinkDel(n.hosts[sinks].routerLink))
			_, err := n.run(t.Context(), config)
			assert.Error(t, err)
		},
	}
	for name, end := range endings {
		for _, config := range pairwise[1:3] {
			t.Run(name+"/"+nameOf(config), func(t *testing.T) {
				goroutines, before := runtime.NumGoroutine(), holdings()
				t.Run("run", func(t *testing.T) {
					n := testNetwork(t)
					gone := watch(t, n)
					end(t, n, config)
					require.NoError(t, n.close())
					assert.EventuallyWithT(t, func(t *assert.CollectT) { gone(t) }, 3*patience, 10*time.Millisecond)
				})
				assert.Equal(t, before, holdings())
				for deadline := time.Now().Add(patience); runtime.NumGoroutine() > goroutines; time.Sleep(time.Millisecond) {
					require.True(t, time.Now().Before(deadline), "a goroutine is left")
				}
			})
		}
	}
}
