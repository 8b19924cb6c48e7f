package traffic

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/hotfib/hotfib/internal/packet"
)

// Link types, as tcpdump.org numbers them.
const (
	linkEthernet = 1
	linkRaw      = 101
	linkCooked   = 113
	linkCooked2  = 276
	linkPPI      = 192
	linkPktap    = 258
)

var errLinkType = errors.New("packets of an unknown link type")

// linkPayload returns the IP packet in a frame.
func linkPayload(link uint16, data []byte) (packet.IP, error) {
	// These two put a header of their own in front of another link type's.
	switch link {
	case linkPPI:
		link, data = uint16(little16(data, 4)), packet.Skip(data, little16(data, 2))
	case linkPktap, 149:
		link, data = uint16(little16(data, 8)), packet.Skip(data, little16(data, 0))
	}
	switch link {
	case linkEthernet:
		return packet.Ethernet(data)
	case linkCooked:
		return cooked(data, 14, 16)
	case linkCooked2:
		return cooked(data, 0, 20)
	case linkRaw, 228, 229, 12, 14: // the last two in old files
		return packet.Raw(data)
	case 0, 108: // loopback
		return packet.Raw(packet.Skip(data, 4))
	case 8: // SLIP
		return packet.Raw(packet.Skip(data, 16))
	case 109: // IPsec on BSD
		return packet.Raw(packet.Skip(data, 12))
	case 226: // Solaris
		return packet.Raw(packet.Skip(data, 24))
	case 117: // pflog
		return packet.Raw(packet.Skip(data, (byteAt(data, 0)+3)&^3))
	case 239:
		return netfilterLog(data)
	case 9, 50, 104, 112:
		return serial(data)
	case 204, 205: // behind a direction
		return serial(packet.Skip(data, 1))
	case 51: // PPPoE
		return packet.After(0x8864, data)
	case 107:
		return frameRelay(data)
	case 219:
		return packet.MPLS(data)
	case 11, 100, 106: // ATM
		return packet.LLC(data)
	case 10: // FDDI
		return packet.LLC(packet.Skip(data, 13))
	case 6: // Token Ring, perhaps with a source route
		return packet.LLC(packet.Skip(data, 14+byteAt(data, 8)>>7*(byteAt(data, 14)&31)))
	case 242: // InfiniBand
		return typed(data, 40, 44)
	case 240: // netANALYZER
		return packet.Ethernet(packet.Skip(data, 4))
	case 274: // with its preamble
		return packet.Ethernet(packet.Skip(data, 8))
	case 178:
		return juniper(data, packet.Ethernet)
	case 179, 181:
		return juniper(data, serial)
	case 197:
		return endace(data)
	case 252:
		return exportedPDU(data)
	case 128:
		inner, err := tzsp(data)
		if err != nil {
			return nil, err
		}
		return linkPayload(inner.link, inner.data)
	case 105:
		return wifi(data)
	case 127: // radiotap
		return wifi(packet.Skip(data, little16(data, 2)))
	case 119: // Prism
		return wifi(packet.Skip(data, 144))
	case 163: // AVS
		return wifi(packet.Skip(data, big16(data, 6)))
	}
	return nil, fmt.Errorf("%w (%d)", errLinkType, link)
}

// byteAt, big16 and little16 read zeros past the end, which leaves it to the last
// step to find that a frame is short.
func byteAt(data []byte, at int) int {
	if at >= len(data) {
		return 0
	}
	return int(data[at])
}

func big16(data []byte, at int) int    { return byteAt(data, at)<<8 | byteAt(data, at+1) }
func little16(data []byte, at int) int { return byteAt(data, at) | byteAt(data, at+1)<<8 }

// typed reads on from a header of the given size, with an EtherType at offset.
func typed(data []byte, offset, size int) (packet.IP, error) {
	if len(data) < size {
		return nil, packet.ErrShort
	}
	return packet.After(binary.BigEndian.Uint16(data[offset:]), data[size:])
}

// cooked is like typed, but Linux gives a GRE device's packets GRE's types, and
// a few small numbers mean that a whole frame follows.
func cooked(data []byte, offset, size int) (packet.IP, error) {
	if protocol := big16(data, offset); protocol == 3 || protocol == greEthernet {
		return packet.Ethernet(packet.Skip(data, size))
	}
	return typed(data, offset, size)
}

// serial tells Cisco's HDLC from PPP by its address.
func serial(data []byte) (packet.IP, error) {
	if byteAt(data, 0)&0x7f == 0x0f {
		return typed(data, 2, 4)
	}
	return packet.PPP(data)
}

func frameRelay(data []byte) (packet.IP, error) {
	switch big16(data, 2) {
	case 0x03cc, 0x038e: // RFC 2427
		return packet.Raw(data[4:])
	case 0x0300: // SNAP
		return typed(data, 8, 10)
	}
	return typed(data, 2, 4) // Cisco's
}

func netfilterLog(data []byte) (packet.IP, error) {
	const payload = 9
	for data = packet.Skip(data, 4); len(data) >= 4; {
		read := little16 // the capturing host's order shows in the type, which is small
		if data[2] == 0 {
			read = big16
		}
		if read(data, 2) == payload {
			return packet.Raw(data[4:])
		}
		data = packet.Skip(data, max((read(data, 0)+3)&^3, 4))
	}
	return nil, packet.ErrShort
}

// juniper reads what "monitor traffic" writes on Junos.
func juniper(data []byte, link func([]byte) (packet.IP, error)) (packet.IP, error) {
	const noLinkHeader, extensions = 0x02, 0x80
	if !bytes.HasPrefix(data, []byte("MGC")) {
		return nil, packet.ErrNotIP
	}
	flags, rest := byteAt(data, 3), packet.Skip(data, 4)
	if flags&extensions != 0 {
		rest = packet.Skip(rest, 2+big16(rest, 0))
	}
	if flags&noLinkHeader != 0 {
		return packet.Raw(packet.Skip(rest, 4))
	}
	return link(rest)
}

// endace reads an ERF record.
func endace(data []byte) (packet.IP, error) {
	rest := packet.Skip(data, 16)
	for more := byteAt(data, 8) >= 0x80; more; rest = packet.Skip(rest, 8) {
		more = byteAt(rest, 0) >= 0x80
	}
	switch byteAt(data, 8) & 0x7f {
	case 2, 11, 16, 20:
		return packet.Ethernet(packet.Skip(rest, 2))
	case 1, 10, 15, 17:
		return serial(rest)
	case 22, 23:
		return packet.Raw(rest)
	}
	return nil, packet.ErrNotIP
}

// exportedPDU reads Wireshark's own link type, whose tags name a dissector.
func exportedPDU(data []byte) (packet.IP, error) {
	const dissectorTag = 12
	var name []byte
	for tag := -1; tag != 0; {
		tag = big16(data, 0)
		value := packet.Skip(data, 4)
		data = packet.Skip(value, big16(data, 2))
		if tag == dissectorTag {
			name = bytes.TrimRight(value[:len(value)-len(data)], "\x00")
		}
	}
	switch string(name) {
	case "ip", "ipv6":
		return packet.Raw(data)
	case "eth", "eth_withfcs", "eth_withoutfcs", "eth_maybefcs":
		return packet.Ethernet(data)
	}
	return nil, packet.ErrNotIP
}

// wifi reads an IEEE 802.11 data frame that is not encrypted.
func wifi(data []byte) (packet.IP, error) {
	kind, flags, size := byteAt(data, 0), byteAt(data, 1), 24
	if kind&0x0c != 0x08 || flags&0x40 != 0 {
		return nil, packet.ErrNotIP
	}
	if flags&3 == 3 { // a fourth address
		size += 6
	}
	if kind&0x80 != 0 { // quality of service, and perhaps high throughput
		size += 2 + flags>>7*4
	}
	if byteAt(data, size) != 0xaa { // some drivers pad the header
		size = (size + 3) &^ 3
	}
	return packet.LLC(packet.Skip(data, size))
}
