package ebpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From the kernel's uapi header netdev.h.
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3
	xdpRedirects      = 1 << 1 // NETDEV_XDP_ACT_REDIRECT
	xdpTakesFrames    = 1 << 2 // NETDEV_XDP_ACT_NDO_XMIT
	xdpTakesFrags     = 1 << 6 // NETDEV_XDP_ACT_NDO_XMIT_SG
)

// redirectingDrivers are those of Debian's Linux 6.1 for x86-64 that carry out
// a redirect, and whether each also transmits one once it has a program. Others
// may accept a program and then drop what it redirects.
var redirectingDrivers = map[string]bool{
	"atlantic": true, "bnxt_en": true, "ena": true, "hv_netvsc": true, "i40e": true, "ice": true, "igb": true, "igc": true,
	"ixgbe": true, "mana": true, "mlx5_core": true, "qede": true, "sfc": true, "virtio_net": true,
	"mlx4_en": false, "nfp": false, "tun": false, "veth": false,
}

// generic makes a request of a generic netlink family, and returns the
// attributes of the answer.
func (c *connection) generic(family uint16, command uint8, attr *nl.RtAttr) ([]byte, error) {
	r := c.request(int(family), 0)
	r.AddRawData([]byte{command, 1, 0, 0}) // then the version, and padding
	r.AddRawData(attr.Serialize())
	messages, err := r.Execute(unix.NETLINK_GENERIC, family)
	if err != nil || len(messages) == 0 {
		return nil, err
	}
	return messages[0][nl.SizeofGenlmsg:], nil
}

// readFeatures asks what the devices can do in native XDP. The kernel goes by
// the same flags when it carries out a redirect.
func (c *connection) readFeatures(devices map[int]*device) error {
	// One at a time: the family's dumps lack NLM_F_MULTI, so package nl would
	// stop at the first device.
	for _, d := range devices {
		d.featuresKnown = c.netdev != 0
		if !d.redirectable() {
			continue
		}
		if !d.featuresKnown {
			d.redirects = c.driverRedirects(d)
			continue
		}
		attrs, err := c.generic(c.netdev, netdevGet, nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(d.ifindex))))
		if err != nil && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("reading the XDP features of %s: %w", d.name, err)
		}
		if features := attribute(attrs, netdevXDPFeatures); len(features) == 8 {
			flags := binary.NativeEndian.Uint64(features)
			d.redirects, d.takesFrames, d.takesFrags = flags&xdpRedirects != 0, flags&xdpTakesFrames != 0, flags&xdpTakesFrags != 0
		}
	}
	return nil
}

// driverRedirects also notes whether the driver would take frames.
func (c *connection) driverRedirects(d *device) (redirects bool) {
	if d.kind == "bond" {
		return !slices.ContainsFunc(d.members, func(m *device) bool { return !c.driverRedirects(m) })
	}
	info, err := unix.IoctlGetEthtoolDrvinfo(c.sockets[unix.NETLINK_ROUTE].Socket.GetFd(), d.name)
	if err == nil {
		d.takesFrames, redirects = redirectingDrivers[unix.ByteSliceToString(info.Driver[:])]
	}
	return redirects
}

// tagHandling assumes the worst of a card that it cannot ask. Any other device
// is handed tags already stripped, whatever its own offloads.
func (c *connection) tagHandling(d *device) tagHandling {
	if d.kind != "device" || c.ethtool == 0 {
		return tagHandling{strips: true}
	}
	header := nl.NewRtAttr(unix.NLA_F_NESTED|unix.ETHTOOL_A_FEATURES_HEADER, nil)
	header.AddRtAttr(unix.ETHTOOL_A_HEADER_DEV_INDEX, nl.Uint32Attr(uint32(d.ifindex)))
	attrs, err := c.generic(c.ethtool, unix.ETHTOOL_MSG_FEATURES_GET, header)
	if err != nil {
		return tagHandling{strips: true}
	}
	// The set is a list of the names of the features that are on.
	active := attribute(attrs, unix.ETHTOOL_A_FEATURES_ACTIVE)
	has := func(name string) bool { return bytes.Contains(active, nl.ZeroTerminated(name)) }
	q, ad := has("rx-vlan-hw-parse"), has("rx-vlan-stag-hw-parse")
	return tagHandling{strips: q || ad, filters: (!q || has("rx-vlan-filter")) && (!ad || has("rx-vlan-stag-filter"))}
}
