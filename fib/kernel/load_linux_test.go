package kernel

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/nlsock"
)

// nth4 and nth6 return distinct prefixes, in the order of their addresses.
func nth4(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{240 + byte(n>>18), byte(n >> 10), byte(n >> 2), byte(n << 6)}), 26)
}

func nth6(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0x80 + byte(n>>16), byte(n >> 8), byte(n)}), 56)
}

// viaA returns a route through a neighbour on link a.
func viaA(p netip.Prefix, neighbour int) *netlink.Route {
	gateway := []byte{198, 18, 1, byte(neighbour)}
	if p.Addr().Is6() {
		gateway = []byte{0x20, 0x01, 0x0d, 0xb8, 0, 1, 15: byte(neighbour)}
	}
	return &netlink.Route{Dst: namespace.IPNet(p), Gw: gateway, LinkIndex: 11}
}

// load adds the first prefixes of each family, through 200 neighbours on link a.
// Like a routing daemon, it sends them in batches and as fast as they are taken.
func (r *router) load(ipv4, ipv6 int) {
	r.tb.Helper()
	var s *nlsock.Socket
	require.NoError(r.tb, r.ns.Do(func() (err error) { s, err = nlsock.Open(unix.NETLINK_ROUTE, nlsock.MaxDatagram); return err }))
	defer s.Close()
	var batch []byte
	for n := range ipv4 + ipv6 {
		p, family := nth4(n), uint8(unix.AF_INET)
		if n >= ipv4 {
			p, family = nth6(n-ipv4), unix.AF_INET6
		}
		body := []byte{family, uint8(p.Bits()), 0, 0, unix.RT_TABLE_MAIN, unix.RTPROT_BOOT, 0, unix.RTN_UNICAST, 11: 0}
		body = nlsock.AppendAttribute(body, unix.RTA_DST, p.Addr().AsSlice())
		body = nlsock.AppendAttribute(body, unix.RTA_GATEWAY, viaA(p, 2+n%200).Gw)
		batch = nlsock.AppendMessage(batch, nlsock.Message{Kind: unix.RTM_NEWROUTE, Flags: unix.NLM_F_REQUEST | unix.NLM_F_CREATE, Body: body})
		if len(batch) > 30_000 || n == ipv4+ipv6-1 {
			_, err := s.Write(batch)
			require.NoError(r.tb, err)
			batch = batch[:0]
		}
	}
	_, err := s.Receive(false)
	require.ErrorIs(r.tb, err, unix.EAGAIN, "the kernel answers only what it refuses")
}

func (w *watched) count(kind fib.Kind) (n int) {
	for p, action := range w.table.All() {
		if action.Kind() == kind && p.Addr().IsGlobalUnicast() {
			n++
		}
	}
	return n
}

// hold makes the next change to the table wait, and with it the mirror.
func (w *watched) hold() (held <-chan struct{}, release func()) {
	arrived, released := make(chan struct{}), make(chan struct{})
	w.setBefore(func(fib.Event) error {
		w.setBefore(nil)
		close(arrived)
		<-released
		return nil
	})
	release = sync.OnceFunc(func() { close(released) })
	w.tb.Cleanup(release)
	return arrived, release
}

func TestBurstIntoTinyBuffer(t *testing.T) {
	routes := 30_000
	if testing.Short() {
		routes = 5_000
	}
	r := newRouter(t)
	w := r.mirror(Config{ReceiveBuffer: 1})
	r.load(routes*4/5, routes/5)
	r.requireFresh(w)
	assert.Equal(t, routes, w.count(fib.Forward))
	assert.NoError(t, w.suspended())
	_, reasons := w.history()
	assert.Contains(t, reasons, "the netlink buffer overflowed")
}

func TestRecoveryAppliesOnlyTheDifference(t *testing.T) {
	r := newRouter(t)
	r.load(2000, 2000)
	w := r.mirror(Config{ReceiveBuffer: 1})
	held, release := w.hold()
	r.ip("route add 198.19.0.0/24 via 198.18.2.2")
	<-held
	var want []string
	for n := range 20 {
		require.NoError(t, r.ns.Netlink.RouteDel(viaA(nth4(n), 2+n)))
		require.NoError(t, r.ns.Netlink.RouteReplace(viaA(nth6(n), 250)))
		want = append(want, nth4(n).String(), nth6(n).String())
	}
	w.history()
	w.setBefore(func(e fib.Event) error {
		assert.Error(t, w.suspended(), "%v changed after the table had resumed", e.Prefix)
		return nil
	})
	release()
	r.requireFresh(w)
	events, reasons := w.history()
	assert.Equal(t, errOverflow.Error(), reasons)
	var got []string
	for _, e := range events {
		got = append(got, e.Prefix.String())
	}
	assert.ElementsMatch(t, want, got)
}

// TestDumpUnderChurn starts mirrors while routes early in the table come and go
// without pause, which makes the kernel skip others. No route that stays may be
// missing when the table first resumes.
func TestDumpUnderChurn(t *testing.T) {
	const flapping, routes = 300, 6000
	r := newRouter(t)
	r.load(routes, routes)
	ctx, cancel := context.WithTimeout(t.Context(), 3*patience)
	var churn sync.WaitGroup
	churn.Go(func() {
		for n := 0; ctx.Err() == nil; n++ {
			for _, p := range []netip.Prefix{nth4(n % flapping), nth6(n % flapping)} {
				if n/flapping%2 == 0 {
					assert.NoError(t, r.ns.Netlink.RouteDel(&netlink.Route{Dst: namespace.IPNet(p)}))
				} else {
					assert.NoError(t, r.ns.Netlink.RouteAdd(viaA(p, 2)))
				}
			}
			// An insertion is what makes an IPv6 dump count from the start.
			assert.NoError(t, r.ns.Netlink.RouteReplace(viaA(nth6(routes), 2+n%2)))
		}
	})
	stop := func() { cancel(); churn.Wait() }
	defer stop()

	starts := 6
	if testing.Short() {
		starts = 2
	}
	var w *watched
	for range starts {
		if w != nil {
			require.NoError(t, w.Close())
		}
		w = r.newMirror(Config{})
		missing, table := make(chan int, 1), w.table
		var once sync.Once
		_, err := table.Watch(fib.Watcher{Suspend: func(reason error) error {
			if reason == nil {
				once.Do(func() { missing <- countMissing(table, flapping, routes) })
			}
			return nil
		}})
		require.NoError(t, err)
		w.start()
		select {
		case n := <-missing:
			require.Zero(t, n, "routes were skipped")
		case <-ctx.Done():
			require.Fail(t, "the table never resumed")
		}
	}
	stop()
	r.requireFresh(w)
	assert.Zero(t, w.count(fib.Unsupported))
}

func countMissing(table *fib.Table, from, to int) (missing int) {
	for n := from; n < to; n++ {
		for _, p := range []netip.Prefix{nth4(n), nth6(n)} {
			// One that a dump gave twice may still be a punt, which is safe.
			if _, ok := table.Get(p); !ok {
				missing++
			}
		}
	}
	return missing
}

func TestRefusedChangeIsRetried(t *testing.T) {
	r := newRouter(t)
	r.ip("route add " + p4 + " via 198.18.1.2")
	w := r.mirror(Config{})
	var refusals atomic.Int32
	w.setBefore(func(fib.Event) error {
		if refusals.Add(1) > 3 {
			assert.Error(t, w.suspended(), "the table was in use with a stale route")
			return nil
		}
		return errors.New("the card is busy")
	})
	r.ip("route replace " + p4 + " via 198.18.2.2")
	w.sync()
	assert.Equal(t, b4, w.route(p4))
	assert.NoError(t, w.suspended())
	_, reasons := w.history()
	assert.Equal(t, 1, strings.Count(reasons, "the card is busy"), reasons)
}

func TestFallingBehindSuspends(t *testing.T) {
	r := newRouter(t)
	w := r.mirror(Config{})
	held, release := w.hold()
	r.ip("route add " + p4 + " via 198.18.1.2")
	<-held
	r.ip("route del " + p4)
	time.Sleep(maxLag) // the kernel's sockets know no fake clock
	assert.True(t, w.table.Overdue(), "a mirror that hangs must not vouch")
	var during error
	w.setBefore(func(fib.Event) error { during = w.suspended(); return nil })
	release()
	w.sync()
	assert.ErrorIs(t, during, errBehind)
	assert.NoError(t, w.suspended())
}

// TestAudit has the mirror miss a change with no sign at all.
func TestAudit(t *testing.T) {
	r := newRouter(t)
	r.ip("route add "+p4+" via 198.18.1.2", "route add 240.3.0.0/16 via 198.18.1.2")
	w := r.newMirror(Config{})
	f := w.follower
	require.NoError(t, f.events.SetOption(unix.SOL_NETLINK, unix.NETLINK_DROP_MEMBERSHIP, unix.RTNLGRP_IPV4_ROUTE))
	f.sweepNow(t.Context())
	f.drain(t.Context())
	assert.WithinDuration(t, time.Now().Add(auditInterval), f.sweepDue(), patience)
	r.ip("route replace "+p4+" via 198.18.2.2", "route add 240.2.0.0/16 via 198.18.3.2", "route del 240.3.0.0/16")
	require.Equal(t, a4, w.route(p4))

	f.auditAt = time.Now()
	w.history()
	w.start()
	r.requireFresh(w)
	events, reasons := w.history()
	assert.Len(t, events, 3, fmt.Sprint(events))
	assert.Empty(t, reasons)
}
