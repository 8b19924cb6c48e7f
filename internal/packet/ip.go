package packet

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// IP is the start of an IPv4 or IPv6 packet, at least up to the end of its
// destination. It shares memory with its frame.
type IP []byte

// Is4 reports whether the packet is IPv4.
func (p IP) Is4() bool { return p[0]>>4 == 4 }

// Src returns the canonical source address.
func (p IP) Src() netip.Addr {
	if p.Is4() {
		return netip.AddrFrom4([4]byte(p[12:]))
	}
	return netip.AddrFrom16([16]byte(p[8:])).Unmap()
}

// Dst returns the canonical destination address.
func (p IP) Dst() netip.Addr {
	if p.Is4() {
		return netip.AddrFrom4([4]byte(p[16:]))
	}
	return netip.AddrFrom16([16]byte(p[24:])).Unmap()
}

// Len returns the length that the header states, itself included.
func (p IP) Len() int {
	if p.Is4() {
		return int(binary.BigEndian.Uint16(p[2:]))
	}
	return 40 + int(binary.BigEndian.Uint16(p[4:]))
}

// TTL returns the time to live, or the hop limit.
func (p IP) TTL() byte {
	if p.Is4() {
		return p[8]
	}
	return p[7]
}

func (p IP) headerLen() int {
	if p.Is4() {
		return 4 * int(p[0]&15)
	}
	return 40
}

// Payload is what an IP packet carries. It shares memory with its frame.
type Payload struct {
	Protocol byte
	Data     []byte // as far as it was captured
	Len      int    // as the header states it

	// Of a fragment:
	ID     uint32
	Offset int
	More   bool
}

// Payload returns what follows the header and IPv6's extension headers.
func (p IP) Payload() Payload {
	var load Payload
	start, end := max(p.headerLen(), 20), p.Len()
	if end <= start { // as segmentation offload leaves it
		end = max(len(p), start)
	}
	p = p[:min(end, len(p))]
	if p.Is4() {
		flags := binary.BigEndian.Uint16(p[6:])
		load = Payload{Protocol: p[9], ID: uint32(binary.BigEndian.Uint16(p[4:])), Offset: 8 * int(flags&0x1fff), More: flags&0x2000 != 0}
	} else {
		const hopByHop, routing, fragment, options = 0, 43, 44, 60
		load.Protocol = p[6]
		for load.Offset == 0 && start+8 <= len(p) && slices.Contains([]byte{hopByHop, routing, fragment, options}, load.Protocol) {
			header := p[start:]
			if load.Protocol == fragment {
				flags := binary.BigEndian.Uint16(header[2:])
				load.ID, load.Offset, load.More = binary.BigEndian.Uint32(header[4:]), int(flags&^7), flags&1 != 0
				start += 8
			} else {
				start += 8 + 8*int(header[1])
			}
			load.Protocol = header[0]
		}
	}
	load.Data, load.Len = Skip(p, start), max(end-start, 0)
	return load
}
