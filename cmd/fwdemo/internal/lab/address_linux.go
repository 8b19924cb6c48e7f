package lab

import (
	"fmt"
	"math/bits"
	"net/netip"
	"strings"
)

// The lab is laid out in IPv4, and every address has an IPv6 twin.
var (
	// Every sink owns all of these, so that it takes whatever it is sent.
	sinkRanges = []netip.Prefix{netip.MustParsePrefix("240.0.0.0/4"), netip.MustParsePrefix("2001:db8:e000::/35")}

	// The source is behind a gateway, so that answers can be hits too.
	sourceRange = netip.MustParsePrefix("198.19.0.0/24")
	sourceAddr  = netip.MustParseAddr("198.19.0.1")
)

// A family turns the addresses of the layout into those of IPv4 or IPv6.
type family int

const (
	ipv4 family = iota
	ipv6
)

var families = [...]family{ipv4, ipv6}

func familyOf(addr netip.Addr) family {
	if addr.Is4() {
		return ipv4
	}
	return ipv6
}

func (f family) String() string { return [...]string{"IPv4", "IPv6"}[f] }

// addr returns a.b.c.d itself, or 2001:db8:aabb:ccdd::dd.
func (f family) addr(a netip.Addr) netip.Addr {
	if f == ipv4 {
		return a
	}
	b := a.As4()
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, b[0], b[1], b[2], b[3], 15: b[3]})
}

// prefix returns the prefix that holds the twins of the addresses in p.
func (f family) prefix(p netip.Prefix) netip.Prefix {
	addr := f.addr(p.Addr())
	if p.IsSingleIP() {
		return netip.PrefixFrom(addr, addr.BitLen())
	}
	return netip.PrefixFrom(addr, p.Bits()+32*int(f)).Masked()
}

// A hostID names a host and its link to the router: the source, then the sinks.
type hostID int

const source hostID = 0

const sinks = 3

func (h hostID) String() string {
	if h == source {
		return "source"
	}
	return fmt.Sprintf("sink%d", int(h))
}

// onLink returns the nth address of the host's link, with the subnet's length.
func (h hostID) onLink(f family, n byte) netip.Prefix {
	subnet := netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(h), n}), 24)
	return netip.PrefixFrom(f.addr(subnet.Addr()), f.prefix(subnet).Bits())
}

func (h hostID) routerAddr(f family) netip.Prefix { return h.onLink(f, 1) }
func (h hostID) hostAddr(f family) netip.Prefix   { return h.onLink(f, 2) }

// A hostSet is where a route leads. The empty set is a blackhole.
type hostSet uint8

const blackhole hostSet = 0

func via(hosts ...hostID) (s hostSet) {
	for _, h := range hosts {
		s |= 1 << h
	}
	return s
}

func (s hostSet) has(h hostID) bool { return s&via(h) != 0 }

func (s hostSet) members() (hosts []hostID) {
	for ; s != 0; s &= s - 1 {
		hosts = append(hosts, hostID(bits.TrailingZeros8(uint8(s))))
	}
	return hosts
}

func (s hostSet) String() string {
	if s == blackhole {
		return "a blackhole"
	}
	var names []string
	for _, h := range s.members() {
		names = append(names, h.String())
	}
	return strings.Join(names, " or ")
}
