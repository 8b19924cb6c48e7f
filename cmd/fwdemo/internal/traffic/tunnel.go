package traffic

import (
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/internal/packet"
)

// Tunnels are the words that [Options.Decap] takes. A router forwards a tunnel by
// its outer header, unless the tunnel only brings a mirror, which nothing in the
// packet tells.
var Tunnels = []string{"vxlan", "gre", "geneve", "ipip"}

// mirror is the kind of tunnel that is always opened: ERSPAN and TZSP.
const mirror = "mirror"

const (
	protocolUDP = 17
	greEthernet = 0x6558

	maxDepth   = 8
	maxTunnels = 1 << 12
)

// inside is what a tunnel carries.
type inside struct {
	kind      string // empty if the packet is no tunnel
	link      uint16
	etherType uint16 // in place of link, if not zero
	data      []byte
}

func (in inside) packet() (packet.IP, error) {
	switch in.etherType {
	case 0:
		return linkPayload(in.link, in.data)
	case greEthernet:
		return packet.Ethernet(in.data)
	}
	return packet.After(in.etherType, in.data)
}

type tunnelEnds struct {
	src, dst netip.Addr
	protocol byte
}

// unwrapper finds the packet that counts in mirrors and tunnels.
type unwrapper struct {
	decap      []string
	closed     map[string]int // packets in tunnels that were not opened, by kind
	fragmented map[tunnelEnds]bool
}

// unwrap replaces the packet and the length of f with those inside. It returns
// false for the later fragments of a packet that was counted with its first.
func (u *unwrapper) unwrap(f *frame) (bool, error) {
	for range maxDepth {
		load := f.ip.Payload()
		ends := tunnelEnds{f.ip.Src(), f.ip.Dst(), load.Protocol}
		if load.Offset > 0 {
			return !u.fragmented[ends], nil
		}
		in := tunnelIn(load)
		if in.kind == "" {
			break
		}
		if in.kind != mirror && !slices.Contains(u.decap, in.kind) {
			u.closed[in.kind]++
			break
		}
		if load.More && len(u.fragmented) < maxTunnels {
			u.fragmented[ends] = true
		}
		f.length = int64(load.Len - (len(load.Data) - len(in.data)))
		var err error
		if f.ip, err = in.packet(); err != nil {
			return false, err
		}
		// The mirror may have cut the frame, or sent it in fragments.
		f.length = max(f.length, int64(len(in.data)-len(f.ip)+f.ip.Len()))
	}
	return true, nil
}

func tunnelIn(load packet.Payload) inside {
	switch load.Protocol {
	case 4, 41:
		return inside{kind: "ipip", link: linkRaw, data: load.Data}
	case 47:
		return gre(load.Data)
	case protocolUDP:
		return udpTunnel(load.Data)
	}
	return inside{}
}

func gre(data []byte) inside {
	const checksum, routing, key, sequence, acknowledgment = 0x8000, 0x4000, 0x2000, 0x1000, 0x80
	flags, rest := big16(data, 0), packet.Skip(data, 4)
	for _, field := range [...]int{checksum | routing, key, sequence, acknowledgment} {
		if flags&field != 0 {
			rest = packet.Skip(rest, 4)
		}
	}
	switch protocol := big16(data, 2); protocol {
	case 0x88be: // ERSPAN I, or with a sequence number II
		if flags&sequence != 0 {
			rest = packet.Skip(rest, 8)
		}
		return inside{kind: mirror, link: linkEthernet, data: rest}
	case 0x22eb: // ERSPAN III, which may have a subheader and may leave out the link's
		in := inside{kind: mirror, link: linkEthernet, data: packet.Skip(rest, 12+8*(byteAt(rest, 11)&1))}
		if frameType := byteAt(rest, 10) >> 2 & 31; frameType == 2 {
			in.link = linkRaw
		}
		return in
	case 0: // a keepalive
		return inside{}
	default:
		return inside{kind: "gre", etherType: uint16(protocol), data: rest}
	}
}

func udpTunnel(datagram []byte) inside {
	const tzspPort = 37008
	port, data := big16(datagram, 2), packet.Skip(datagram, 8)
	switch {
	case (port == 4789 || port == 8472) && byteAt(data, 0)&0x08 != 0: // the second is Linux's default
		return inside{kind: "vxlan", link: linkEthernet, data: packet.Skip(data, 8)}
	case port == 4790 && byteAt(data, 3) == 3: // with the generic protocol extension
		return inside{kind: "vxlan", link: linkEthernet, data: packet.Skip(data, 8)}
	case port == 4790:
		return inside{kind: "vxlan", link: linkRaw, data: packet.Skip(data, 8)}
	case port == 6081 && big16(data, 2) != 0:
		return inside{kind: "geneve", etherType: uint16(big16(data, 2)), data: packet.Skip(data, 8+4*(byteAt(data, 0)&63))}
	}
	// TZSP may be sent to any port, where an IP packet inside must bear it out.
	in, err := tzsp(data)
	if err == nil && port != tzspPort {
		_, err = in.packet()
	}
	if err != nil {
		return inside{}
	}
	return in
}

var tzspLinks = map[int]uint16{1: linkEthernet, 2: 6, 4: 9, 5: 10, 7: linkRaw, 18: 105, 119: 119, 127: 163}

func tzsp(data []byte) (inside, error) {
	const padding, end = 0, 1
	if byteAt(data, 0) != 1 || byteAt(data, 1) > 1 { // the version, and a packet received or sent
		return inside{}, packet.ErrNotIP
	}
	link, known := tzspLinks[big16(data, 2)]
	for tags := packet.Skip(data, 4); known && len(tags) > 0; {
		switch tags[0] {
		case end:
			return inside{kind: mirror, link: link, data: tags[1:]}, nil
		case padding:
			tags = tags[1:]
		default:
			tags = packet.Skip(tags, 2+byteAt(tags, 1))
		}
	}
	return inside{}, packet.ErrNotIP
}
