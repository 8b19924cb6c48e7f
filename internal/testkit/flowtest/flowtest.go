// Package flowtest writes frames and flow exports for tests, from the protocols'
// specifications and without the code that reads them.
package flowtest

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// FrameLen is the original length of every packet that [SFlow] samples, and the
// size of every packet that [NetFlow5] counts.
const FrameLen = 100

// U16 returns the numbers in network order, two bytes each.
func U16(numbers ...int) (b []byte) {
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint16(b, uint16(n))
	}
	return b
}

// U32 returns the numbers in network order, four bytes each.
func U32(numbers ...int) (b []byte) {
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint32(b, uint32(n))
	}
	return b
}

// IP returns a packet of the addresses' family, without a checksum.
func IP(src, dst netip.Addr, protocol int, payload []byte) []byte {
	header := U16(0x6000, 0, len(payload), protocol<<8|64)
	if dst.Is4() {
		header = U16(0x4500, 20+len(payload), 0, 0, 64<<8|protocol, 0)
	}
	return slices.Concat(header, src.AsSlice(), dst.AsSlice(), payload)
}

// UDP returns a datagram to port, without a checksum.
func UDP(port int, payload []byte) []byte {
	return slices.Concat(U16(40000, port, 8+len(payload), 0), payload)
}

// Ethernet returns a frame around an IP packet.
func Ethernet(ip []byte) []byte {
	etherType := 0x86dd
	if ip[0]>>4 == 4 {
		etherType = 0x0800
	}
	return slices.Concat(U16(2, 0, 1, 2, 0, 2, etherType), ip)
}

// Packet returns a small UDP packet to dst.
func Packet(dst netip.Addr) []byte {
	src := netip.MustParseAddr("2001:db8::7")
	if dst.Is4() {
		src = netip.MustParseAddr("192.0.2.7")
	}
	return IP(src, dst, 17, UDP(9, make([]byte, 12)))
}

// Opaque returns an sFlow sample or record.
func Opaque(format int, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	body = append(body, make([]byte, -len(body)&3)...)
	return append(U32(format, len(body)), body...)
}

// SampledHeader returns the sFlow record of a header. Protocol 1 is Ethernet.
func SampledHeader(protocol int, header []byte) []byte {
	return Opaque(1, U32(protocol, FrameLen, 4, len(header)), header)
}

// FlowSample returns an sFlow sample with the records.
func FlowSample(rate int, records ...[]byte) []byte {
	return Opaque(1, U32(1, 1, rate, 0, 0, 1, 2, len(records)), slices.Concat(records...))
}

// SFlowOf returns an sFlow datagram with the samples.
func SFlowOf(samples ...[]byte) []byte {
	return slices.Concat(U32(5, 1), []byte{192, 0, 2, 1}, U32(0, 1, 1000, len(samples)), slices.Concat(samples...))
}

// SFlow returns an sFlow datagram with one sampled packet for each destination.
func SFlow(rate int, dsts ...netip.Addr) []byte {
	var samples [][]byte
	for _, dst := range dsts {
		samples = append(samples, FlowSample(rate, SampledHeader(1, Ethernet(Packet(dst)))))
	}
	return SFlowOf(samples...)
}

// NetFlow5 returns a datagram with one flow of so many packets for each
// destination.
func NetFlow5(rate, packets int, dsts ...netip.Addr) []byte {
	datagram := slices.Concat(U16(5, len(dsts)), U32(0, 0, 0, 0), U16(0, rate))
	for _, dst := range dsts {
		datagram = slices.Concat(datagram, U32(0), dst.AsSlice(), U32(0, 0, packets, packets*FrameLen), make([]byte, 24))
	}
	return datagram
}

// Set returns a set of NetFlow 9 or IPFIX.
func Set(id int, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return append(U16(id, 4+len(body)), body...)
}

// Template returns a template of fields, each a type and then a length.
func Template(id int, fields ...int) []byte {
	return append(U16(id, len(fields)/2), U16(fields...)...)
}

// NetFlow9 returns a datagram with the sets.
func NetFlow9(domain int, sets ...[]byte) []byte {
	return slices.Concat(U16(9, len(sets)), U32(0, 0, 0, domain), slices.Concat(sets...))
}

// IPFIX returns a message with the sets.
func IPFIX(domain int, sets ...[]byte) []byte {
	body := slices.Concat(sets...)
	return slices.Concat(U16(10, 16+len(body)), U32(0, 0, domain), body)
}
