package kernel

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// patience bounds every wait, on a machine that may be busy with other tests.
const patience = time.Minute

// router is a namespace that forwards both families among the links "in", "a",
// "b" and "c". These have the indexes 10 to 13 and, for n from 0 to 3, the
// addresses 198.18.n.1/24 and 2001:db8:n::1/64. Their peers are in far.
type router struct {
	tb      testing.TB
	ns, far *namespace.Namespace
}

var linkNames = []string{"in", "a", "b", "c"}

func needProgram(tb testing.TB, name string) {
	tb.Helper()
	if _, err := exec.LookPath(name); err != nil {
		testenv.Skip(tb, "needs the program "+name)
	}
}

func newRouter(tb testing.TB) *router {
	tb.Helper()
	needProgram(tb, "ip")
	r := &router{tb, namespacetest.New(tb), namespacetest.New(tb)}
	r.sysctl("ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1", "ipv4/conf/all/rp_filter=0", "ipv4/conf/default/rp_filter=0")
	for n := range linkNames {
		r.addLink(n)
	}
	return r
}

func (r *router) addLink(n int) {
	r.tb.Helper()
	name := linkNames[n]
	r.ip(fmt.Sprintf("link add name %s index %d type veth peer name far-%[1]s index 2%[2]d", name, 10+n))
	peer, err := r.ns.Netlink.LinkByName("far-" + name)
	require.NoError(r.tb, err)
	require.NoError(r.tb, r.far.Do(func() error { return r.ns.Netlink.LinkSetNsPid(peer, unix.Gettid()) }))
	r.ip("link set dev " + name + " up")
	r.carrier(name, true)
	r.ip(addresses(n)...)
}

func addresses(n int) []string {
	return []string{
		fmt.Sprintf("addr replace 198.18.%d.1/24 dev %s", n, linkNames[n]),
		fmt.Sprintf("addr replace 2001:db8:%d::1/64 dev %s", n, linkNames[n]),
	}
}

// carrier plugs or unplugs a link, and waits until the kernel has noticed.
func (r *router) carrier(name string, on bool) {
	r.tb.Helper()
	require.NoError(r.tb, runIP(r.far, "link set dev far-"+name+map[bool]string{true: " up", false: " down"}[on]))
	require.Eventually(r.tb, func() bool {
		l, err := r.ns.Netlink.LinkByName(name)
		return err == nil && (l.Attrs().RawFlags&unix.IFF_UP == 0 || (l.Attrs().OperState == netlink.OperUp) == on)
	}, patience, time.Millisecond)
}

// runIP runs all the commands, and returns the errors of those that fail.
func runIP(ns *namespace.Namespace, commands ...string) error {
	var out strings.Builder
	cmd := exec.Command("ip", "-force", "-batch", "-")
	cmd.Stdin, cmd.Stderr = strings.NewReader(strings.Join(commands, "\n")+"\n"), &out
	if err := ns.Start(cmd); err != nil {
		return err
	}
	if err := cmd.Wait(); err != nil {
		return fmt.Errorf("%w: %.2000s", err, out.String())
	}
	return nil
}

// ip runs commands of ip(8). One that starts with "sysctl" sets a parameter.
func (r *router) ip(commands ...string) {
	r.tb.Helper()
	for len(commands) > 0 {
		n := slices.IndexFunc(commands, func(c string) bool { return strings.HasPrefix(c, "sysctl ") })
		if n == 0 {
			r.sysctl(strings.TrimPrefix(commands[0], "sysctl "))
			commands = commands[1:]
			continue
		} else if n < 0 {
			n = len(commands)
		}
		require.NoError(r.tb, runIP(r.ns, commands[:n]...))
		commands = commands[n:]
	}
}

func (r *router) sysctl(settings ...string) {
	r.tb.Helper()
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		require.NoError(r.tb, r.ns.Sysctl(name, value))
	}
}

// watched is a mirror with its table, and what a watcher of that has heard.
type watched struct {
	*Mirror
	tb    testing.TB
	table *fib.Table

	mu      sync.Mutex
	reason  error    // why the table is suspended
	reasons []string // since the last call of history
	events  []fib.Event
	before  func(fib.Event) error
}

// newMirror returns a mirror that is not yet running.
func (r *router) newMirror(config Config) *watched {
	r.tb.Helper()
	w := &watched{tb: r.tb, table: new(fib.Table)}
	_, err := w.table.Watch(fib.Watcher{
		Before: func(e fib.Event) error {
			w.mu.Lock()
			before := w.before
			if !e.Old.Cacheable() && !e.New.Cacheable() {
				before = nil // the kernel makes such routes when it likes
			} else {
				w.events = append(w.events, e)
			}
			w.mu.Unlock()
			if before == nil {
				return nil
			}
			return before(e)
		},
		Suspend: func(reason error) error {
			w.mu.Lock()
			defer w.mu.Unlock()
			if w.reason = reason; reason != nil && !errors.Is(reason, errBehind) {
				w.reasons = append(w.reasons, reason.Error())
			}
			return nil
		},
	})
	require.NoError(r.tb, err)
	require.NoError(r.tb, r.ns.Do(func() (err error) {
		w.Mirror, err = NewMirror(w.table, config)
		return err
	}))
	r.tb.Cleanup(func() { require.NoError(r.tb, w.Close()) })
	return w
}

// mirror returns a running mirror that is in sync, with an empty history.
func (r *router) mirror(config Config) *watched {
	r.tb.Helper()
	w := r.newMirror(config)
	w.start()
	w.sync()
	w.history()
	return w
}

func (w *watched) start() {
	result := make(chan error, 1)
	go func() { result <- w.Run(context.Background()) }()
	w.tb.Cleanup(func() {
		require.NoError(w.tb, w.Close())
		require.NoError(w.tb, <-result)
	})
}

func (w *watched) sync() {
	w.tb.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	require.NoError(w.tb, w.Sync(ctx))
}

func (w *watched) suspended() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.reason
}

func (w *watched) setBefore(before func(fib.Event) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.before = before
}

// history returns and forgets the changes to cacheable routes and the reasons for
// suspension so far. It leaves out lag, which a busy machine can cause in any test.
func (w *watched) history() (events []fib.Event, reasons string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	events, reasons = w.events, strings.Join(w.reasons, "\n")
	w.events, w.reasons = nil, nil
	return events, reasons
}

// route describes the table's action for a prefix.
func (w *watched) route(prefix string) string {
	action, _ := w.table.Get(netip.MustParsePrefix(prefix))
	return action.String()
}

// requireFresh checks that w, once in sync, equals a mirror started now.
func (r *router) requireFresh(w *watched) {
	r.tb.Helper()
	var differences []string
	// The kernel adds the routes of a new IPv6 address in its own time, so the
	// two may have looked at different tables. Any other difference is a fault.
	for range 10 {
		w.sync()
		got := maps.Collect(w.table.All())
		fresh := r.mirror(Config{})
		require.NoError(r.tb, fresh.Close())
		want := maps.Collect(fresh.table.All())
		differences = nil
		for _, routes := range []map[netip.Prefix]fib.Action{got, want} {
			for p := range routes {
				if got[p] != want[p] {
					differences = append(differences, fmt.Sprintf("%v is %v, not %v", p, got[p], want[p]))
					require.False(r.tb, got[p].Cacheable() || want[p].Cacheable(), differences[len(differences)-1])
				}
			}
		}
		if len(differences) == 0 {
			return
		}
	}
	require.Empty(r.tb, differences, "the mirror differs from a fresh dump")
}

// requireKernelAgrees checks the table's answer for addr against that of the
// kernel for packets from several sources, and returns its kind.
func (r *router) requireKernelAgrees(w *watched, addr netip.Addr) fib.Kind {
	r.tb.Helper()
	action, _ := w.table.Lookup(addr)
	if action.Kind() == fib.Unsupported {
		return fib.Unsupported
	}
	source := netip.MustParseAddr("198.18.0.100")
	if addr.Is6() {
		source = netip.MustParseAddr("2001:db8::100")
	}
	for range 2 * max(len(action.NextHops()), 1) {
		source = source.Next()
		kind, hop := r.ask(source, addr)
		require.Equal(r.tb, kind.String(), action.Kind().String(), "%v", addr)
		if kind == fib.Forward || kind == fib.Connected {
			require.True(r.tb, slices.ContainsFunc(action.NextHops(), func(h fib.NextHop) bool {
				return h.Gateway == hop.Gateway && h.Interface == hop.Interface
			}), "the kernel sends %v to %v, the table to %v", addr, hop, action)
		}
	}
	return action.Kind()
}

// ask returns what the kernel would do with a packet that came in on "in".
func (r *router) ask(source, addr netip.Addr) (fib.Kind, fib.NextHop) {
	r.tb.Helper()
	routes, err := r.ns.Netlink.RouteGetWithOptions(addr.AsSlice(), &netlink.RouteGetOptions{IifIndex: 10, SrcAddr: source.AsSlice()})
	for errno, kind := range map[error]fib.Kind{unix.ENETUNREACH: 0, unix.EINVAL: fib.Drop, unix.EHOSTUNREACH: fib.Unreachable, unix.EACCES: fib.Prohibit} {
		if errors.Is(err, errno) {
			return kind, fib.NextHop{}
		}
	}
	require.NoError(r.tb, err)
	route := routes[0]
	if via, ok := route.Via.(*netlink.Via); ok {
		route.Gw = via.Addr
	}
	gateway, ok := netip.AddrFromSlice(route.Gw)
	switch hop := (fib.NextHop{Gateway: gateway, Interface: route.LinkIndex}); {
	case route.Type != unix.RTN_UNICAST:
		return fib.Local, fib.NextHop{}
	case ok:
		return fib.Forward, hop
	default:
		return fib.Connected, hop
	}
}
