package ebpf

import (
	"bytes"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/xdp"
)

const patience = 30 * time.Second

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix

	// The hosts own these ranges, and all traffic is for them.
	far4, far6 = prefix("240.0.0.0/5"), prefix("2001:db8:f000::/36")
	to4, to6   = addr("240.1.2.3"), addr("2001:db8:f001::3")
)

// A rig is a router with a backend, and hosts on its links "in", "a" and "b".
type rig struct {
	*Backend
	t        *testing.T
	router   *namespace.Namespace
	in, a, b *wire
	probe    func() *xdp.Probe // the program as it would run on in
	log      logBuffer
}

// A wire is a veth pair from the router, which is .1, to a host, which is .2.
type wire struct {
	host         *namespace.Namespace
	near, far    netlink.Link
	host4, host6 netip.Addr
}

func (w *wire) ifindex() int              { return w.near.Attrs().Index }
func (w *wire) nearMAC() net.HardwareAddr { return w.near.Attrs().HardwareAddr }
func (w *wire) farMAC() net.HardwareAddr  { return w.far.Attrs().HardwareAddr }
func (w *wire) hop4() fib.NextHop         { return fib.NextHop{Gateway: w.host4, Interface: w.ifindex()} }
func (w *wire) hop6() fib.NextHop         { return fib.NextHop{Gateway: w.host6, Interface: w.ifindex()} }

// newRig makes a rig whose table has 100 slots and no lease, unless the config
// says otherwise.
func newRig(t *testing.T, config Config) *rig {
	r := &rig{t: t, router: namespacetest.New(t)}
	r.in, r.a, r.b = r.newWire("in", 0), r.newWire("a", 1), r.newWire("b", 2)
	if config.Capacity.Slots == 0 {
		config.Capacity.Slots = 100
	}
	if config.Lease == 0 {
		config.Lease = -1
	}
	config.Logger = slog.New(slog.NewTextHandler(&r.log, nil))
	r.Backend = newIn(t, r.router, config)
	r.probe = sync.OnceValue(func() *xdp.Probe { return r.newProbe(xdp.Ingress{Ifindex: r.in.ifindex()}, false) })
	return r
}

func newIn(t *testing.T, ns *namespace.Namespace, config Config) (b *Backend) {
	require.NoError(t, ns.Do(func() (err error) {
		b, err = New(config)
		return err
	}))
	t.Cleanup(func() { require.NoError(t, b.Close()) })
	return b
}

func (r *rig) newProbe(in xdp.Ingress, anyAddress bool) *xdp.Probe {
	probe, err := r.path.NewProbe(in, anyAddress)
	require.NoError(r.t, err)
	r.t.Cleanup(func() { require.NoError(r.t, probe.Close()) })
	return probe
}

func (r *rig) newWire(name string, number int) *wire {
	w := &wire{host: namespacetest.New(r.t)}
	var err error
	w.near, w.far, err = namespace.Veth(r.router, name, w.host, "eth0")
	require.NoError(r.t, err)
	r.number(w, number)
	return w
}

// number gives both ends their addresses, and the host the far ranges.
func (r *rig) number(w *wire, number int) {
	at := func(n int) []netip.Prefix {
		return []netip.Prefix{prefix(fmt.Sprintf("198.18.%d.%d/24", number, n)), prefix(fmt.Sprintf("2001:db8:%d::%d/64", number, n))}
	}
	require.NoError(r.t, r.router.AddAddress(w.near, at(1)...))
	require.NoError(r.t, w.host.AddAddress(w.far, at(2)...))
	w.host4, w.host6 = at(2)[0].Addr(), at(2)[1].Addr()
	for _, p := range []netip.Prefix{far4, far6} {
		require.NoError(r.t, w.host.Netlink.RouteReplace(localRouteTo(p)))
	}
}

func localRouteTo(p netip.Prefix) *netlink.Route {
	return &netlink.Route{Dst: namespace.IPNet(p), Type: unix.RTN_LOCAL, Scope: unix.RT_SCOPE_HOST, Table: unix.RT_TABLE_LOCAL, LinkIndex: 1}
}

// fdOf returns a descriptor of the namespace, which is open until the test ends.
func fdOf(t *testing.T, ns *namespace.Namespace) int {
	var file *os.File
	require.NoError(t, ns.Do(func() (err error) {
		file, err = os.Open("/proc/thread-self/ns/net")
		return err
	}))
	t.Cleanup(func() { file.Close() })
	return int(file.Fd())
}

func (r *rig) put(p netip.Prefix, action fib.Action) {
	r.t.Helper()
	_, err := r.Put([]plan.Entry{{Prefix: p, Action: action}})
	require.NoError(r.t, err)
}

// routeTo sends both far ranges to a host, and waits until that works.
func (r *rig) routeTo(w *wire) {
	r.t.Helper()
	r.put(far4, fib.Via(w.hop4()))
	r.put(far6, fib.Via(w.hop6()))
	r.awaitHit(to4, w.farMAC())
	r.awaitHit(to6, w.farMAC())
}

func (r *rig) setNeighbor(w *wire, gateway netip.Addr, mac net.HardwareAddr, state int) {
	r.t.Helper()
	require.NoError(r.t, r.router.Netlink.NeighSet(&netlink.Neigh{LinkIndex: w.ifindex(), IP: gateway.AsSlice(), HardwareAddr: mac, State: state}))
}

// packet returns a UDP packet from the host on in.
func (r *rig) packet(to netip.Addr) packet {
	from := r.in.host6
	if to.Is4() {
		from = r.in.host4
	}
	return packet{
		toMAC: r.in.nearMAC(), fromMAC: r.in.farMAC(), ttl: 64, payload: 30,
		Flow: fib.Flow{Source: from, Destination: to, Protocol: unix.IPPROTO_UDP, SourcePort: 4000, DestinationPort: 9},
	}
}

// An outcome is what the program did with a frame.
type outcome struct {
	frame   []byte
	verdict xdp.Verdict
	result  cache.Result
}

func run(t *testing.T, probe *xdp.Probe, frame []byte) (o outcome) {
	t.Helper()
	var err error
	o.frame, o.verdict, o.result, err = probe.Run(slices.Clone(frame))
	require.NoError(t, err)
	if o.verdict == xdp.Pass {
		require.Equal(t, frame, o.frame, "a packet that is passed must be untouched")
	}
	return o
}

func (r *rig) try(p packet) outcome { return run(r.t, r.probe(), p.frame()) }

// await is require.Eventually on the test's own goroutine.
func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "still waiting for %s", what)
	}
}

func (r *rig) awaitHit(to netip.Addr, mac net.HardwareAddr) {
	r.t.Helper()
	await(r.t, fmt.Sprintf("%v to go to %v", to, mac), func() bool {
		o := r.try(r.packet(to))
		return o.verdict == xdp.Redirect && o.result == cache.Hit && bytes.HasPrefix(o.frame, mac)
	})
}

func (r *rig) awaitResult(p packet, want cache.Result) {
	r.t.Helper()
	await(r.t, fmt.Sprintf("a %v for %v", want, p.Destination), func() bool { return r.try(p).result == want })
}

func (r *rig) awaitLog(text string) {
	r.t.Helper()
	await(r.t, "the log to say "+text, func() bool { return strings.Contains(r.log.String(), text) })
}

func (r *rig) counts() cache.Counts {
	counts, err := r.Counts()
	require.NoError(r.t, err)
	return counts
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
	gate sync.Mutex // a test holds it to block the log
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.gate.Lock()
	defer l.gate.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
