package guard

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

const loopbackIndex = 1

// host is what the other findings are judged against.
type host struct {
	devices map[int]*device
	// own has the host's addresses. No packet from or to one is ever a hit.
	own map[netip.Addr]bool
}

func readHost(s *nlsock.Socket) (host, error) {
	links, err := s.List(unix.RTM_GETLINK, unix.SizeofIfInfomsg, unix.AF_UNSPEC)
	if err != nil {
		return host{}, err
	}
	addresses, err := s.List(unix.RTM_GETADDR, unix.SizeofIfAddrmsg, unix.AF_UNSPEC)
	if err != nil {
		return host{}, err
	}
	h := host{map[int]*device{}, map[netip.Addr]bool{}}
	type stacking struct{ lower, upper int }
	var stackings []stacking
	for _, link := range links {
		d, parent, master := parseLink(link)
		h.devices[d.index] = d
		stackings = append(stackings, stacking{parent, d.index}, stacking{d.index, master})
	}
	for _, s := range stackings {
		if lower, upper := h.devices[s.lower], h.devices[s.upper]; lower != nil && upper != nil {
			lower.above, upper.below = append(lower.above, upper), append(upper.below, lower)
		}
	}
	for _, address := range addresses {
		attrs := address[unix.SizeofIfAddrmsg:]
		local := nlsock.Attribute(attrs, unix.IFA_LOCAL)
		if local == nil { // as for IPv6 without a peer
			local = nlsock.Attribute(attrs, unix.IFA_ADDRESS)
		}
		if addr, ok := netip.AddrFromSlice(local); ok {
			h.own[addr] = true
		}
	}
	return h, nil
}

// parseLink returns a device, and the indexes of its parent and master or zero.
func parseLink(b []byte) (d *device, parent, master int) {
	d = &device{index: int(nlsock.Uint32At(b, 4)), ethernet: nlsock.Uint16At(b, 2) == unix.ARPHRD_ETHER}
	elsewhere := false
	for kind, value := range nlsock.Attributes(b[unix.SizeofIfInfomsg:]) {
		switch kind {
		case unix.IFLA_IFNAME:
			d.name = text(value)
		case unix.IFLA_PROP_LIST:
			for _, name := range nlsock.Attributes(value) {
				d.altNames = append(d.altNames, text(name))
			}
		case unix.IFLA_LINK:
			parent = int(nlsock.Uint32At(value, 0))
		case unix.IFLA_LINK_NETNSID:
			elsewhere = true
		case unix.IFLA_MASTER:
			master = int(nlsock.Uint32At(value, 0))
		case unix.IFLA_LINKINFO:
			d.kind = text(nlsock.Attribute(value, unix.IFLA_INFO_KIND))
			masterKind := text(nlsock.Attribute(value, unix.IFLA_INFO_SLAVE_KIND))
			d.port = masterKind == "bridge" || masterKind == "bond"
		}
	}
	// The link of a pair is its peer, and a tunnel's packets reach it by the stack.
	if elsewhere || !d.ethernet || d.kind == "veth" || d.kind == "netkit" {
		parent = 0
	}
	return d, parent, master
}

// where returns the devices that match, in the order of their indexes.
func (h host) where(match func(*device) bool) (devices []*device) {
	for _, index := range slices.Sorted(maps.Keys(h.devices)) {
		if d := h.devices[index]; match(d) {
			devices = append(devices, d)
		}
	}
	return devices
}

// owns reports whether b is one of the host's addresses.
func (h host) owns(b []byte) bool {
	addr, _ := netip.AddrFromSlice(b)
	return h.own[addr]
}

func text(b []byte) string { return unix.ByteSliceToString(b) }

func familiesOf(family uint8) Families {
	switch family {
	case unix.AF_INET:
		return IPv4
	case unix.AF_INET6:
		return IPv6
	}
	return 0
}

// readRPFilter finds the devices on which the kernel checks sources. A loose
// check counts too: it drops the sources that have no route, or a blackhole.
func readRPFilter(s *nlsock.Socket, h host) (findings []Finding, err error) {
	// From linux/netconf.h.
	const sizeofNetconfmsg, netconfIndex, netconfRPFilter, indexAll = 4, 1, 3, -1
	settings, err := s.List(unix.RTM_GETNETCONF, sizeofNetconfmsg, unix.AF_INET)
	modes := map[int]uint32{}
	for _, b := range settings {
		attrs := b[sizeofNetconfmsg:]
		index := int32(nlsock.Uint32At(nlsock.Attribute(attrs, netconfIndex), 0))
		modes[int(index)] = nlsock.Uint32At(nlsock.Attribute(attrs, netconfRPFilter), 0)
	}
	for _, d := range h.where(func(d *device) bool { return !d.port && modes[d.index]|modes[indexAll] != 0 }) {
		name, mode := d.name, modes[d.index]
		if modes[indexAll] >= mode {
			name, mode = "all", modes[indexAll]
		}
		f := d.finding(RPFilter, Ingress, IPv4, fmt.Sprintf("net.ipv4.conf.%s.rp_filter is %d", name, mode))
		f.remedy = `set it to 0 for both "all" and ` + d.name
		findings = append(findings, f)
	}
	return findings, err
}

// readRules finds the policy rules that bpf_fib_lookup may follow otherwise than
// the stack does, since it is told no mark and not every packet's ports.
func readRules(s *nlsock.Socket) (findings []Finding, err error) {
	rules, err := s.List(unix.RTM_GETRULE, unix.SizeofRtMsg, unix.AF_UNSPEC)
	if errors.Is(err, unix.EOPNOTSUPP) { // a kernel without rules
		return nil, nil
	}
	for _, rule := range rules {
		attrs, families := rule[unix.SizeofRtMsg:], familiesOf(rule[0])
		has := func(kind uint16) bool { return nlsock.Attribute(attrs, kind) != nil }
		inverted := nlsock.Uint32At(rule, 8)&unix.FIB_RULE_INVERT != 0
		if families == 0 || !inverted && text(nlsock.Attribute(attrs, unix.FRA_IIFNAME)) == "lo" {
			continue
		}
		if slices.ContainsFunc([]uint16{unix.FRA_FWMARK, unix.FRA_FWMASK, unix.FRA_TUN_ID, unix.FRA_IP_PROTO, unix.FRA_SPORT_RANGE, unix.FRA_DPORT_RANGE}, has) {
			priority := nlsock.Uint32At(nlsock.Attribute(attrs, unix.FRA_PRIORITY), 0)
			what := fmt.Sprintf("the %v policy rule %d selects by more than --miss fib can tell the kernel", families, priority)
			findings = append(findings, Finding{What: what, Families: families, remedy: "remove it, or use --miss stack"})
		}
	}
	return findings, err
}
