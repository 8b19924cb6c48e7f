package lab

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
)

// A network is a router and its hosts, each in a namespace of its own. The
// router starts with no routes but those of its links.
type network struct {
	cleanup
	router *namespace.Namespace
	hosts  [1 + sinks]host
}

// A host is joined to the router by a veth pair.
type host struct {
	*namespace.Namespace
	link       netlink.Link // the host's end
	routerLink netlink.Link // the router's end, which is named for the host
}

func newNetwork() (_ *network, err error) {
	n := new(network)
	defer n.closeOnError(&err)
	if n.router, err = n.addNamespace("1"); err != nil {
		return nil, err
	}
	for id := range hostID(len(n.hosts)) {
		if err := n.addHost(id); err != nil {
			return nil, fmt.Errorf("set up %v: %w", id, err)
		}
	}
	return n, nil
}

func (n *network) addNamespace(forwarding string) (*namespace.Namespace, error) {
	ns, err := namespace.New()
	if err != nil {
		return nil, err
	}
	n.push(ns.Close)
	// A new namespace inherits these from the machine.
	return ns, errors.Join(
		ns.Sysctl("ipv4/ip_forward", forwarding),
		ns.Sysctl("ipv6/conf/all/forwarding", forwarding),
	)
}

func (n *network) addHost(id hostID) (err error) {
	h := &n.hosts[id]
	if h.Namespace, err = n.addNamespace("0"); err != nil {
		return err
	}
	if h.link, h.routerLink, err = namespace.Veth(h.Namespace, "eth0", n.router, id.String()); err != nil {
		return err
	}
	if err := h.prepareForXDP(); err != nil {
		return err
	}
	for _, f := range families {
		err := errors.Join(
			n.router.AddAddress(h.routerLink, id.routerAddr(f)),
			h.AddAddress(h.link, id.hostAddr(f)),
			h.own(id, f),
		)
		if err != nil {
			return err
		}
	}
	return nil
}

// own gives a host its addresses, and a route to those of the other side.
func (h *host) own(id hostID, f family) error {
	route := netlink.Route{LinkIndex: h.link.Attrs().Index, Gw: id.routerAddr(f).Addr().AsSlice()}
	if id == source {
		addr := f.addr(sourceAddr)
		if err := h.AddAddress(h.link, netip.PrefixFrom(addr, addr.BitLen())); err != nil {
			return err
		}
		route.Dst = namespace.IPNet(sinkRanges[f])
		return h.Netlink.RouteAdd(&route)
	}
	route.Dst = namespace.IPNet(f.prefix(sourceRange))
	return errors.Join(h.Netlink.RouteAdd(&route), h.ownAll(sinkRanges[f]))
}

// ownAll makes every address of a prefix the host's own.
func (h *host) ownAll(prefix netip.Prefix) error {
	const loopback = 1
	return h.Netlink.RouteAdd(&netlink.Route{
		Dst: namespace.IPNet(prefix), LinkIndex: loopback,
		Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: netlink.SCOPE_HOST,
	})
}

// interfaces returns the names of the router's links.
func (n *network) interfaces() (names []string) {
	for _, h := range n.hosts {
		names = append(names, h.routerLink.Attrs().Name)
	}
	return names
}

func (n *network) nextHop(id hostID, f family) fib.NextHop {
	return fib.NextHop{Gateway: id.hostAddr(f).Addr(), Interface: n.hosts[id].routerLink.Attrs().Index}
}

// hostOn returns the host behind one of the router's links.
func (n *network) hostOn(index int) (hostID, bool) {
	for id, h := range n.hosts {
		if h.routerLink.Attrs().Index == index {
			return hostID(id), true
		}
	}
	return 0, false
}

func (n *network) action(to hostSet, f family) fib.Action {
	if to == blackhole {
		return fib.Drop.Action()
	}
	var hops []fib.NextHop
	for _, id := range to.members() {
		hops = append(hops, n.nextHop(id, f))
	}
	return fib.Via(hops...)
}

// changeKernel makes a change in the router's kernel.
func (n *network) changeKernel(c fib.Change) error {
	route := netlink.Route{Dst: namespace.IPNet(c.Prefix)}
	apply := n.router.Netlink.RouteReplace
	switch hops := c.Action.NextHops(); {
	case c.Action.IsZero():
		apply = n.router.Netlink.RouteDel
	case len(hops) == 0:
		route.Type = unix.RTN_BLACKHOLE
	case len(hops) == 1:
		route.LinkIndex, route.Gw = hops[0].Interface, hops[0].Gateway.AsSlice()
	default:
		for _, hop := range hops {
			route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{LinkIndex: hop.Interface, Gw: hop.Gateway.AsSlice()})
		}
	}
	if err := apply(&route); err != nil {
		return fmt.Errorf("change the kernel's route to %v: %w", c.Prefix, err)
	}
	return nil
}
