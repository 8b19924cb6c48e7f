package kernel

import (
	"encoding/binary"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// link is what the mirror needs to know of an interface.
type link struct {
	index      int
	name, kind string
	altNames   []string
	parent     int  // the link in this namespace that it is stacked on, or zero
	port       bool // it hands its packets to a bridge or bond
	state      linkState
	// forwardsIPv4 and acceptsIPv6 are its part in forwarding incoming packets.
	forwardsIPv4, acceptsIPv6 bool
}

// linkState is all of a link that routes can live or die by.
type linkState struct {
	flags, master, carrierChanges uint32
	mtu                           uint32 // capped where neither family minds
}

func parseLink(b []byte) link {
	const (
		minIPv6MTU      = 1280
		inetConf        = 1  // IFLA_INET_CONF, an array
		inetForwarding  = 0  // IPV4_DEVCONF_FORWARDING - 1
		inet6Disabled   = 26 // DEVCONF_DISABLE_IPV6
		flagsThatMatter = unix.IFF_UP | unix.IFF_RUNNING | unix.IFF_LOWER_UP | unix.IFF_LOOPBACK
	)
	l := link{index: int(nlsock.Uint32At(b, 4)), state: linkState{flags: nlsock.Uint32At(b, 8) & flagsThatMatter}}
	elsewhere := false
	for kind, value := range nlsock.Attributes(b[min(unix.SizeofIfInfomsg, len(b)):]) {
		switch kind {
		case unix.IFLA_IFNAME:
			l.name = unix.ByteSliceToString(value)
		case unix.IFLA_PROP_LIST:
			for _, name := range nlsock.Attributes(value) {
				l.altNames = append(l.altNames, unix.ByteSliceToString(name))
			}
		case unix.IFLA_LINK:
			l.parent = int(nlsock.Uint32At(value, 0))
		case unix.IFLA_LINK_NETNSID:
			elsewhere = true
		case unix.IFLA_LINKINFO:
			l.kind = unix.ByteSliceToString(nlsock.Attribute(value, unix.IFLA_INFO_KIND))
			master := unix.ByteSliceToString(nlsock.Attribute(value, unix.IFLA_INFO_SLAVE_KIND))
			l.port = master == "bridge" || master == "bond"
		case unix.IFLA_MASTER:
			l.state.master = nlsock.Uint32At(value, 0)
		case unix.IFLA_CARRIER_CHANGES:
			l.state.carrierChanges = nlsock.Uint32At(value, 0)
		case unix.IFLA_MTU:
			l.state.mtu = min(nlsock.Uint32At(value, 0), minIPv6MTU)
		case unix.IFLA_AF_SPEC:
			l.forwardsIPv4 = nlsock.Uint32At(nlsock.Attribute(nlsock.Attribute(value, unix.AF_INET), inetConf), 4*inetForwarding) != 0
			conf := nlsock.Attribute(nlsock.Attribute(value, unix.AF_INET6), unix.IFLA_INET6_CONF)
			l.acceptsIPv6 = conf != nil && nlsock.Uint32At(conf, 4*inet6Disabled) == 0
		}
	}
	if elsewhere || l.kind == "veth" { // whose link is its peer
		l.parent = 0
	}
	return l
}

func (l link) isNamed(name string) bool { return name == l.name || slices.Contains(l.altNames, name) }

// readLink asks for one link by index or, if that is zero, by name.
func readLink(s *nlsock.Socket, index int, name string) (l link, err error) {
	body := make([]byte, unix.SizeofIfInfomsg)
	binary.NativeEndian.PutUint32(body[4:], uint32(index))
	if index == 0 {
		const altNameSize = 128 // ALTIFNAMSIZ
		if len(name) >= altNameSize || strings.Contains(name, "\x00") {
			return l, unix.ENODEV
		}
		// Either finds any name, but the first is limited in length and the second came with Linux 5.5.
		kind := uint16(unix.IFLA_IFNAME)
		if len(name) >= unix.IFNAMSIZ {
			kind = unix.IFLA_ALT_IFNAME
		}
		body = nlsock.AppendAttribute(body, kind, append([]byte(name), 0))
	}
	err = s.Do(nlsock.Request{Kind: unix.RTM_GETLINK, Body: body, Each: func(m nlsock.Message) { l = parseLink(m.Body) }})
	return l, err
}

// barrier returns once the kernel has finished the change that it is making.
// It announces that a link, address or nexthop is gone before it removes their
// routes, and route dumps do not wait for that. A request for one link does,
// because it takes the same lock.
func barrier(s *nlsock.Socket) error {
	const loopback = 1
	_, err := readLink(s, loopback, "")
	return err
}
