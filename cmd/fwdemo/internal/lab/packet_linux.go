package lab

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
)

// Sizes of headers, without options.
const (
	ethernetHeader = 14
	ipv4Header     = 20
	ipv6Header     = 40
	probeHeader    = 8 // UDP and ICMP echo alike
)

// A packet is the IP packet in a frame. Its slices point into the frame.
type packet struct {
	flow            fib.Flow
	header, payload []byte
}

// parse finds the IP packet in an Ethernet frame, if there is one.
func parse(frame []byte) (p packet, ok bool) {
	if len(frame) < ethernetHeader+ipv4Header {
		return packet{}, false
	}
	ip := frame[ethernetHeader:]
	size, fragment := ipv6Header, false
	switch etherType := binary.BigEndian.Uint16(frame[12:]); {
	case etherType == unix.ETH_P_IP:
		size, fragment = int(ip[0]&0x0f)*4, binary.BigEndian.Uint16(ip[6:])&0x3fff != 0
		p.flow = fib.Flow{Source: netip.AddrFrom4([4]byte(ip[12:])), Destination: netip.AddrFrom4([4]byte(ip[16:])), Protocol: ip[9]}
	case etherType == unix.ETH_P_IPV6 && len(ip) >= ipv6Header:
		p.flow = fib.Flow{Source: netip.AddrFrom16([16]byte(ip[8:])), Destination: netip.AddrFrom16([16]byte(ip[24:])), Protocol: ip[6]}
	default:
		return packet{}, false
	}
	if size < ipv4Header || size > len(ip) {
		return packet{}, false
	}
	p.header, p.payload = ip[:size], ip[size:]
	if hasPorts := p.flow.Protocol == unix.IPPROTO_TCP || p.flow.Protocol == unix.IPPROTO_UDP; hasPorts && !fragment && len(p.payload) >= 4 {
		p.flow.SourcePort, p.flow.DestinationPort = binary.BigEndian.Uint16(p.payload), binary.BigEndian.Uint16(p.payload[2:])
	}
	return p, true
}

// takeHop lowers the hop limit, and reports whether the packet may go on.
func (p packet) takeHop() bool {
	is4 := p.flow.Destination.Is4()
	limit := &p.header[7]
	if is4 {
		limit = &p.header[8]
	}
	if *limit <= 1 {
		return false
	}
	*limit--
	if is4 {
		setChecksum(p.header, 10)
	}
	return true
}

// setChecksum writes the Internet checksum of data into it, at an even offset.
func setChecksum(data []byte, offset int) {
	clear(data[offset : offset+2])
	var sum uint32
	for i, b := range data {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	binary.BigEndian.PutUint16(data[offset:], ^uint16(sum))
}
