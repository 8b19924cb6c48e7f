package xdpsim

import (
	"encoding/binary"
	"net/netip"
)

const (
	maxFrame = 14 + 40 + 8
	udp      = 17
)

var (
	source4 = [4]byte{198, 18, 0, 1}
	source6 = netip.MustParseAddr("2001:db8::1").As16()
	// An empty datagram from and to the discard port.
	datagram = [8]byte{0, 9, 0, 9, 0, 8, 0, 0}
)

// appendFrame appends an Ethernet frame with a UDP packet for addr.
func appendFrame(b []byte, to, from [6]byte, addr netip.Addr, ttl uint8) []byte {
	b = append(append(b, to[:]...), from[:]...)
	if addr.Is6() {
		destination := addr.As16()
		b = append(b, 0x86, 0xdd, 0x60, 0, 0, 0, 0, byte(len(datagram)), udp, ttl)
		b = append(append(b, source6[:]...), destination[:]...)
		return append(b, datagram[:]...)
	}
	destination := addr.As4()
	b = append(b, 0x08, 0x00, 0x45, 0, 0, 20+byte(len(datagram)), 0, 0, 0, 0, ttl, udp, 0, 0)
	b = append(append(b, source4[:]...), destination[:]...)
	header := b[len(b)-20:]
	var sum uint32
	for i := 0; i < len(header); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(header[i:]))
	}
	sum = sum>>16 + sum&0xffff
	binary.BigEndian.PutUint16(header[10:], ^uint16(sum+sum>>16))
	return append(b, datagram[:]...)
}
