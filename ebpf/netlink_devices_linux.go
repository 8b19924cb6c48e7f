package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/xdp"
)

// From the kernel's uapi headers ip.h, ipv6.h and rtnetlink.h.
const (
	devconfForwarding    = 0
	devconfSendRedirects = 5
	devconfMTU6          = 2
	devconfDisableIPv6   = 26

	skipStatistics = 1 << 3 // RTEXT_FILTER_SKIP_STATS

	ownSpace = -1 // in place of a namespace's id
)

// linkMessages returns one link of a namespace, or all with an index of 0.
func (c *connection) linkMessages(space, ifindex int) ([][]byte, error) {
	header, flags := nl.NewIfInfomsg(unix.AF_UNSPEC), 0
	header.Index = int32(ifindex)
	if ifindex == 0 {
		flags = unix.NLM_F_DUMP
	}
	return complete(func() ([][]byte, error) {
		r := c.request(unix.RTM_GETLINK, flags, header, nl.NewRtAttr(unix.IFLA_EXT_MASK, nl.Uint32Attr(skipStatistics)))
		if space != ownSpace {
			r.AddData(nl.NewRtAttr(unix.IFLA_TARGET_NETNSID, nl.Uint32Attr(uint32(space))))
		}
		return r.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	})
}

// devices returns every link of a namespace, by its index.
func (c *connection) devices(space int) (map[int]*device, error) {
	messages, err := c.linkMessages(space, 0)
	if err != nil {
		return nil, fmt.Errorf("listing links: %w", err)
	}
	devices := map[int]*device{}
	for _, m := range messages {
		d, err := newDevice(m)
		if err != nil {
			return nil, fmt.Errorf("reading a link: %w", err)
		}
		devices[d.ifindex] = d
	}
	return devices, nil
}

func newDevice(message []byte) (*device, error) {
	link, err := netlink.LinkDeserialize(nil, message)
	if err != nil {
		return nil, err
	}
	const running = unix.IFF_UP | unix.IFF_LOWER_UP
	a := link.Attrs()
	d := &device{
		ifindex:     a.Index,
		name:        a.Name,
		altNames:    a.AltNames,
		kind:        link.Type(),
		ethernet:    a.EncapType == "ether" && len(a.HardwareAddr) == 6,
		mtu4:        a.MTU,
		quiet:       quietOf(message, a.MTU),
		up:          a.RawFlags&running == running,
		promiscuous: a.Promisc > 0,
		masterIndex: a.MasterIndex,
		parentIndex: a.ParentIndex,
		parentSpace: a.NetNsID,
		sharesLink:  sharing(link),
	}
	if d.kind == "device" && !d.ethernet {
		d.kind = a.EncapType
	}
	copy(d.mac[:], a.HardwareAddr)
	if a.Xdp != nil {
		d.hasProgram, d.programID = a.Xdp.Attached, a.Xdp.ProgId
	}
	if member, ok := a.Slave.(*netlink.BondSlave); ok {
		d.standby = member.State == netlink.BondStateBackup
	}
	if vlan, ok := link.(*netlink.Vlan); ok {
		d.tag = xdp.Trunk{Ifindex: a.ParentIndex, Protocol: uint16(vlan.VlanProtocol), ID: uint16(vlan.VlanId)}
		d.setsTagBits = len(attribute(message[unix.SizeofIfInfomsg:], unix.IFLA_LINKINFO, unix.IFLA_INFO_DATA, unix.IFLA_VLAN_EGRESS_QOS)) > 0
	}
	return d, nil
}

// sharing describes a device that takes frames with its parent's MAC address.
func sharing(link netlink.Link) string {
	var mode netlink.MacvlanMode
	switch l := link.(type) {
	case *netlink.Macvlan:
		mode = l.Mode
	case *netlink.Macvtap:
		mode = l.Mode
	}
	switch kind := link.Type(); {
	case mode == netlink.MACVLAN_MODE_PASSTHRU:
		return "a " + kind + " in passthru mode"
	case mode == netlink.MACVLAN_MODE_SOURCE:
		return "a " + kind + " in source mode"
	case kind == "ipvlan", kind == "ipvtap", kind == "macsec":
		return "a device of the kind " + kind
	}
	return ""
}

func quietOf(message []byte, mtu int) (q quiet) {
	setting := func(conf []byte, n int) int {
		if len(conf) < 4*(n+1) {
			return 0
		}
		return int(binary.NativeEndian.Uint32(conf[4*n:]))
	}
	families := attribute(message[unix.SizeofIfInfomsg:], unix.IFLA_AF_SPEC)
	conf := attribute(families, unix.AF_INET, unix.IFLA_INET_CONF)
	q.forwards4, q.sendsRedirects = setting(conf, devconfForwarding) != 0, setting(conf, devconfSendRedirects) != 0
	conf = attribute(families, unix.AF_INET6, unix.IFLA_INET6_CONF)
	if setting(conf, devconfDisableIPv6) == 0 {
		q.mtu6 = min(mtu, setting(conf, devconfMTU6))
	}
	return q
}

// quiet reads one link's quiet settings again.
func (c *connection) quiet(d *device) (quiet, error) {
	messages, err := c.linkMessages(ownSpace, d.ifindex)
	if err != nil || len(messages) == 0 {
		return quiet{}, errors.Join(errNoInterface, err)
	}
	return quietOf(messages[0], d.mtu4), nil
}

// peerRunsXDP reports whether a veth's other end has a native program, which
// gives it the queue that redirected frames need.
func (c *connection) peerRunsXDP(d *device) bool {
	messages, err := c.linkMessages(d.parentSpace, d.parentIndex)
	if err != nil || len(messages) != 1 {
		return false
	}
	mode := attribute(messages[0][unix.SizeofIfInfomsg:], unix.IFLA_XDP, unix.IFLA_XDP_ATTACHED)
	return len(mode) == 1 && mode[0] == nl.XDP_ATTACHED_DRV && nl.DeserializeIfInfomsg(messages[0]).Flags&unix.IFF_UP != 0
}

// attribute returns the value at a path of nested attributes, or nil.
func attribute(attrs []byte, path ...uint16) []byte {
	for _, kind := range path {
		list, _ := nl.ParseRouteAttr(attrs) // what cannot be read is absent
		attrs = nil
		for _, a := range list {
			if a.Attr.Type&nl.NLA_TYPE_MASK == kind {
				attrs = a.Value
			}
		}
	}
	return attrs
}
