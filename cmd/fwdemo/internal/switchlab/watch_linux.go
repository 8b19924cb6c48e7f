package switchlab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/namespace"
)

const (
	patience = time.Minute
	poll     = 50 * time.Millisecond
)

// Await returns once check passes, or with its error after a minute.
func Await(ctx context.Context, check func() error) error {
	for deadline := time.Now().Add(patience); ; {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(poll):
		}
	}
}

// fromDaemon converts a route of the kernel, unless the kernel made it itself.
func fromDaemon(r netlink.Route) (fib.Route, bool) {
	if r.Table != unix.RT_TABLE_MAIN || r.Protocol == unix.RTPROT_KERNEL || r.Dst == nil {
		return fib.Route{}, false
	}
	prefix, err := netip.ParsePrefix(r.Dst.String())
	gateway, _ := netip.AddrFromSlice(r.Gw)
	return fib.Route{Prefix: prefix, Action: fib.Via(fib.NextHop{Gateway: gateway})}, err == nil
}

// installed returns a daemon's routes in order, but for the default routes, which it counts.
func installed(ns *namespace.Namespace) (routes []fib.Route, defaults int, err error) {
	all, err := ns.Netlink.RouteList(nil, netlink.FAMILY_ALL)
	for _, r := range all {
		switch route, ok := fromDaemon(r); {
		case !ok:
		case route.Prefix.Bits() == 0:
			defaults++
		default:
			routes = append(routes, route)
		}
	}
	slices.SortFunc(routes, func(a, b fib.Route) int { return cidr.Compare(a.Prefix, b.Prefix) })
	return routes, defaults, err
}

// Entries returns the routes in the switch's kernel, but for its own.
func (n *Network) Entries() ([]plan.Entry, error) {
	routes, _, err := installed(n.Switch)
	entries := make([]plan.Entry, len(routes))
	for i, route := range routes {
		entries[i] = plan.Entry(route)
	}
	return entries, err
}

// Empty fails if the switch holds an entry.
func (n *Network) Empty() error {
	entries, err := n.Entries()
	if err == nil && len(entries) > 0 {
		return fmt.Errorf("the switch holds %d entries", len(entries))
	}
	return err
}

// Safe fails unless every entry gives the table's answer at every address.
func (n *Network) Safe() error {
	entries, err := n.Entries()
	if err == nil {
		err = plan.Verify(plan.Problem{Routes: n.table.sorted(), Capacity: plan.Capacity{Slots: Capacity, Disjoint: true}}, entries)
	}
	if err != nil {
		return fmt.Errorf("the switch's entries: %w", err)
	}
	return nil
}

// Right fails unless the switch is safe, the slow router has the table, and the
// switch has its default routes. It must also have passed those to the upstream,
// which shows that it would pass on an entry if it could.
func (n *Network) Right() error {
	if err := n.Safe(); err != nil {
		return err
	}
	for name, ns := range map[string]*namespace.Namespace{"switch": n.Switch, "upstream": n.upstream} {
		if _, defaults, err := installed(ns); err != nil || defaults != len(internet) {
			return errors.Join(fmt.Errorf("the %s has %d of the switch's default routes", name, defaults), err)
		}
	}
	want := n.table.sorted()
	if got, _, err := installed(n.Router); err != nil || !slices.Equal(got, want) {
		return errors.Join(fmt.Errorf("the slow router's %d routes are not the upstream's %d", len(got), len(want)), err)
	}
	return nil
}

// Peaks returns the most entries that the switch has held at any instant, and the
// most that it has passed to the upstream.
func (n *Network) Peaks() (entries, leaked int, err error) {
	entries, errEntries := n.entries.result()
	leaked, errLeaks := n.leaks.result()
	return entries, leaked, errors.Join(errEntries, errLeaks)
}

// watch counts a daemon's routes, but for default routes, at every change in the kernel.
type watch struct {
	mu   sync.Mutex
	peak int
	err  error
}

func (n *Network) watch() error {
	n.entries, n.leaks = new(watch), new(watch)
	done := make(chan struct{})
	n.closers = append(n.closers, func() error { close(done); return nil })
	return errors.Join(n.entries.start(n.Switch, done), n.leaks.start(n.upstream, done))
}

func (w *watch) start(ns *namespace.Namespace, done <-chan struct{}) error {
	updates := make(chan netlink.RouteUpdate)
	options := netlink.RouteSubscribeOptions{ErrorCallback: w.fail, ReceiveBufferSize: 8 << 20, ReceiveBufferForceSize: true}
	if err := ns.Do(func() error { return netlink.RouteSubscribeWithOptions(updates, done, options) }); err != nil {
		return fmt.Errorf("watch the routes: %w", err)
	}
	go w.count(updates)
	return nil
}

func (w *watch) count(updates <-chan netlink.RouteUpdate) {
	held := map[netip.Prefix]bool{}
	for update := range updates {
		switch route, ok := fromDaemon(update.Route); {
		case !ok || route.Prefix.Bits() == 0:
		case update.Type == unix.RTM_NEWROUTE:
			held[route.Prefix] = true
		default:
			delete(held, route.Prefix)
		}
		w.mu.Lock()
		w.peak = max(w.peak, len(held))
		w.mu.Unlock()
	}
}

func (w *watch) fail(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.err = fmt.Errorf("watch the routes: %w", err)
}

func (w *watch) result() (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.peak, w.err
}
