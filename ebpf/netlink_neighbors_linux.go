package ebpf

import (
	"errors"
	"net/netip"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A neighbor is an entry of the kernel's ARP or NDP table. The zero neighbor is
// an absent one.
type neighbor struct {
	present bool
	usable  bool // the kernel itself would send to mac
	tended  bool // it is fresh, being probed, fixed or someone else's to keep
	mac     [6]byte
}

func (at hopAddr) message(flags uint8) []nl.NetlinkRequestData {
	family := uint8(unix.AF_INET6)
	if at.addr.Is4() {
		family = unix.AF_INET
	}
	return []nl.NetlinkRequestData{
		&netlink.Ndmsg{Family: family, Index: uint32(at.ifindex), Flags: flags},
		nl.NewRtAttr(netlink.NDA_DST, at.addr.AsSlice()),
	}
}

func (c *connection) neighbor(at hopAddr) (neighbor, error) {
	messages, err := c.request(unix.RTM_GETNEIGH, 0, at.message(0)...).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) {
		return neighbor{}, nil
	}
	if err != nil || len(messages) == 0 {
		return neighbor{}, err
	}
	entry, err := netlink.NeighDeserialize(messages[0])
	if err != nil {
		return neighbor{}, err
	}
	const (
		idle       = netlink.NUD_STALE | netlink.NUD_FAILED
		unresolved = netlink.NUD_INCOMPLETE | netlink.NUD_FAILED
	)
	n := neighbor{
		present: true,
		usable:  entry.State&^unresolved != 0 && len(entry.HardwareAddr) == 6,
		tended:  entry.State&^idle != 0 || entry.Flags&netlink.NTF_EXT_LEARNED != 0 || entry.FlagsExt != 0,
	}
	copy(n.mac[:], entry.HardwareAddr)
	return n, nil
}

// useNeighbor makes the kernel act as if it had a packet for the neighbour.
//
// The request would also strip an entry of being permanent, managed, externally
// learned or externally valid. So the entry is read just before, and left alone
// if it is any of those or has an extended flag that is unknown here.
func (c *connection) useNeighbor(at hopAddr) error {
	n, err := c.neighbor(at)
	if err != nil || n.tended {
		return err
	}
	flags := unix.NLM_F_ACK
	if !n.present {
		flags |= unix.NLM_F_CREATE | unix.NLM_F_EXCL
	}
	_, err = c.request(unix.RTM_NEWNEIGH, flags, at.message(netlink.NTF_USE)...).Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// neighborEvent reports whether a message is about a neighbour, and returns its
// IP address if it has one.
func neighborEvent(m syscall.NetlinkMessage) (netip.Addr, bool) {
	kind := m.Header.Type
	if kind != unix.RTM_NEWNEIGH && kind != unix.RTM_DELNEIGH && kind != unix.RTM_GETNEIGH || len(m.Data) < unix.SizeofNdMsg {
		return netip.Addr{}, false
	}
	return addrOf(attribute(m.Data[unix.SizeofNdMsg:], netlink.NDA_DST)), true
}
