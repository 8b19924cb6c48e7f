package switchlab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
)

// The hosts on the bridge, by the last byte of their addresses.
const (
	switchHost = 1 + iota
	routerHost
	hotfibHost
	upstreamHost

	firstSink = 11
	sinks     = 3
)

// The two links.
const (
	bridged = iota
	access
)

// sourceHost is on the access link.
const sourceHost = 2

// AccessPort is the switch's interface towards the source, where it is sampled.
const AccessPort = "access"

// internet holds every route and destination, and no address of the lab's own.
var internet = []netip.Prefix{netip.MustParsePrefix("198.19.0.0/16"), netip.MustParsePrefix("2001:db8:8000::/33")}

// addresses returns a host's IPv4 and IPv6 addresses.
func addresses(link, host int) []netip.Prefix {
	return []netip.Prefix{
		netip.MustParsePrefix(fmt.Sprintf("198.18.%d.%d/24", link, host)),
		netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::%d/64", link, host)),
	}
}

// Network is the namespaces, with no daemon but the upstream's. Make one with [New].
type Network struct {
	Switch, Router, Host *namespace.Namespace
	// Dir is for files, and is removed with the network.
	Dir string

	source, upstream *namespace.Namespace
	sinks            []*namespace.Namespace
	table            *table
	upstreamDaemon   *Process
	entries, leaks   *watch
	traffic          *traffic

	closers []func() error
}

// New builds the network, and starts the upstream.
func New() (*Network, error) {
	n := &Network{table: newTable()}
	for _, step := range []func() error{n.makeHosts, n.wire, n.watch, n.openTraffic, n.startUpstream} {
		if err := step(); err != nil {
			return nil, errors.Join(err, n.Close())
		}
	}
	return n, nil
}

// Close ends every process that was started in the network, and removes it.
func (n *Network) Close() (err error) {
	for _, closer := range slices.Backward(n.closers) {
		err = errors.Join(err, closer())
	}
	n.closers = nil
	return err
}

func (n *Network) makeHosts() (err error) {
	if n.Dir, err = os.MkdirTemp("", "hotfib-lab-"); err != nil {
		return err
	}
	n.closers = append(n.closers, func() error { return os.RemoveAll(n.Dir) })
	hosts := make([]*namespace.Namespace, 5+sinks)
	for i := range hosts {
		if hosts[i], err = namespace.New(); err != nil {
			return err
		}
		n.closers = append(n.closers, hosts[i].Close)
	}
	n.Switch, n.Router, n.Host, n.upstream, n.source, n.sinks = hosts[0], hosts[1], hosts[2], hosts[3], hosts[4], hosts[5:]
	for _, ns := range []*namespace.Namespace{n.Switch, n.Router} {
		if err := errors.Join(ns.Sysctl("ipv4/ip_forward", "1"), ns.Sysctl("ipv6/conf/all/forwarding", "1")); err != nil {
			return err
		}
	}
	// The slow router sends each miss back out by the link that it came in on.
	return errors.Join(n.Router.Sysctl("ipv4/conf/all/send_redirects", "0"), n.Router.Sysctl("ipv4/conf/default/send_redirects", "0"))
}

func (n *Network) wire() error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	// Without an address of its own, a bridge changes it as ports are added.
	bridge.Name, bridge.HardwareAddr = "peers", []byte{2, 0, 0, 0, 0, switchHost}
	if err := n.Switch.Netlink.LinkAdd(bridge); err != nil {
		return fmt.Errorf("make a bridge: %w", err)
	}
	err := errors.Join(
		n.Switch.Netlink.LinkSetUp(bridge), n.Switch.AddAddress(bridge, addresses(bridged, switchHost)...),
		n.plug(bridge, n.Router, routerHost), n.plug(bridge, n.Host, hotfibHost), n.plug(bridge, n.upstream, upstreamHost), n.wireSource())
	for i, sink := range n.sinks {
		err = errors.Join(err, n.plug(bridge, sink, firstSink+i), acceptInternet(sink))
	}
	return err
}

func (n *Network) plug(bridge netlink.Link, ns *namespace.Namespace, host int) error {
	port, far, err := namespace.Veth(n.Switch, fmt.Sprint("port", host), ns, "eth0")
	if err != nil {
		return err
	}
	return errors.Join(n.Switch.Netlink.LinkSetMaster(port, bridge), ns.AddAddress(far, addresses(bridged, host)...))
}

func (n *Network) wireSource() error {
	port, far, err := namespace.Veth(n.Switch, AccessPort, n.source, "eth0")
	if err != nil {
		return err
	}
	gateways := addresses(access, switchHost)
	err = errors.Join(n.Switch.AddAddress(port, gateways...), n.source.AddAddress(far, addresses(access, sourceHost)...))
	for family, prefix := range internet {
		err = errors.Join(err, n.source.Netlink.RouteAdd(&netlink.Route{Dst: namespace.IPNet(prefix), Gw: gateways[family].Addr().AsSlice()}))
	}
	return err
}

func acceptInternet(sink *namespace.Namespace) (err error) {
	const loopback = 1
	for _, prefix := range internet {
		err = errors.Join(err, sink.Netlink.RouteAdd(&netlink.Route{
			Dst: namespace.IPNet(prefix), LinkIndex: loopback, Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: netlink.SCOPE_HOST,
		}))
	}
	return err
}
