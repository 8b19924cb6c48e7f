package ebpf

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/cidr"
)

// A subnet is the addresses that are on one link.
type subnet struct {
	ifindex int
	prefix  netip.Prefix
}

// An address is one of the host's own.
type address struct {
	subnet
	local, broadcast netip.Addr
}

// reserved returns the addresses that stand for this host or the whole subnet.
func (a address) reserved() []netip.Addr {
	addrs := []netip.Addr{a.local, a.broadcast}
	switch {
	case a.local.Is4() && a.prefix.Bits() < 31:
		addrs = append(addrs, cidr.Last(a.prefix))
	case a.local.Is6() && a.prefix.Bits() < 127:
		addrs = append(addrs, a.prefix.Addr()) // the routers' anycast address
	}
	return slices.DeleteFunc(addrs, func(a netip.Addr) bool { return !a.IsValid() })
}

func (c *connection) addresses() ([]address, error) {
	list, err := complete(func() ([]netlink.Addr, error) { return c.handle.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	var addresses []address
	for _, a := range list {
		if a.IPNet == nil {
			continue // of a family other than IP
		}
		onLink := a.IPNet
		if a.Peer != nil {
			onLink = a.Peer
		}
		bits, _ := onLink.Mask.Size()
		addresses = append(addresses, address{
			subnet:    subnet{a.LinkIndex, netip.PrefixFrom(addrOf(onLink.IP), bits).Masked()},
			local:     addrOf(a.IP),
			broadcast: addrOf(a.Broadcast),
		})
	}
	return addresses, nil
}

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

// localRoutes returns the IPv4 prefixes that are the host's own by a route
// (AnyIP). The kernel forwards nothing from them. It has to walk all its routes
// to answer, so it is asked only after an event.
func (c *connection) localRoutes() ([]netip.Prefix, error) {
	messages, err := complete(func() ([][]byte, error) {
		only := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Type: unix.RTN_LOCAL}}
		return c.request(unix.RTM_GETROUTE, unix.NLM_F_DUMP, only).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	})
	if err != nil {
		return nil, fmt.Errorf("listing local routes: %w", err)
	}
	var prefixes []netip.Prefix
	for _, m := range messages {
		if prefix, ok := localRoute(m); ok {
			prefixes = append(prefixes, prefix)
		}
	}
	return prefixes, nil
}

// localRoute reads a route of the type local. It leaves out those that only
// repeat an address, and those in tables that take a policy rule to reach.
func localRoute(message []byte) (netip.Prefix, bool) {
	if len(message) < unix.SizeofRtMsg {
		return netip.Prefix{}, false
	}
	header := nl.DeserializeRtMsg(message)
	addr := netip.IPv4Unspecified()
	if dst := attribute(message[unix.SizeofRtMsg:], unix.RTA_DST); dst != nil {
		addr = addrOf(dst)
	}
	prefix := netip.PrefixFrom(addr, int(header.Dst_len))
	reached := header.Table == unix.RT_TABLE_LOCAL || header.Table == unix.RT_TABLE_MAIN || header.Table == unix.RT_TABLE_DEFAULT
	repeats := header.Protocol == unix.RTPROT_KERNEL && prefix.IsSingleIP()
	return prefix, prefix.IsValid() && reached && !repeats
}

// onlyLocalRoutes is a socket filter that spares the follower the events of a
// full table.
var onlyLocalRoutes = []unix.SockFilter{
	{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: unix.SizeofNlMsghdr + 7}, // rtm_type
	{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.RTN_LOCAL, Jf: 1},
	{Code: unix.BPF_RET | unix.BPF_K, K: eventBuffer},
	{Code: unix.BPF_RET | unix.BPF_K},
}
