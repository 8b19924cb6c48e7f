package ebpf

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/hotfib/hotfib/fib"
)

const ethernetHeader = 14

// A packet describes a frame, which gopacket builds.
type packet struct {
	fib.Flow
	toMAC, fromMAC net.HardwareAddr
	ttl            uint8
	id             uint16
	moreFragments  bool
	offset         uint16
	options        []layers.IPv4Option
	payload        int
}

// frame returns the packet with right lengths and checksums, and no padding.
func (p packet) frame() []byte {
	etherType := layers.EthernetTypeIPv6
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{
		Version: 6, HopLimit: p.ttl, NextHeader: layers.IPProtocol(p.Protocol),
		SrcIP: p.Source.AsSlice(), DstIP: p.Destination.AsSlice(),
	}
	if p.Destination.Is4() {
		v4 := &layers.IPv4{
			Version: 4, TTL: p.ttl, Id: p.id, Protocol: layers.IPProtocol(p.Protocol), FragOffset: p.offset,
			SrcIP: p.Source.AsSlice(), DstIP: p.Destination.AsSlice(), Options: p.options,
		}
		if p.moreFragments {
			v4.Flags = layers.IPv4MoreFragments
		}
		ip, etherType = v4, layers.EthernetTypeIPv4
	}
	stack := []gopacket.SerializableLayer{ip}
	switch layers.IPProtocol(p.Protocol) {
	case layers.IPProtocolUDP:
		udp := &layers.UDP{SrcPort: layers.UDPPort(p.SourcePort), DstPort: layers.UDPPort(p.DestinationPort)}
		must(udp.SetNetworkLayerForChecksum(ip))
		stack = append(stack, udp)
	case layers.IPProtocolTCP:
		tcp := &layers.TCP{SrcPort: layers.TCPPort(p.SourcePort), DstPort: layers.TCPPort(p.DestinationPort), RST: true}
		must(tcp.SetNetworkLayerForChecksum(ip))
		stack = append(stack, tcp)
	}
	stack = append(stack, gopacket.Payload(bytes.Repeat([]byte{0xa5}, p.payload)))
	buffer := gopacket.NewSerializeBuffer()
	must(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	frame := append(append([]byte{}, p.toMAC...), p.fromMAC...)
	return append(binary.BigEndian.AppendUint16(frame, uint16(etherType)), buffer.Bytes()...)
}

// forwardedTo returns the packet as a router should send it down a wire.
func (p packet) forwardedTo(w *wire) packet {
	p.toMAC, p.fromMAC = w.farMAC(), w.nearMAC()
	p.ttl--
	return p
}

// sized returns the packet with the given IP length.
func (p packet) sized(length int) packet {
	p.payload += length - (len(p.frame()) - ethernetHeader)
	return p
}

// icmp returns p's headers with an ICMP message of its family.
func icmp(p packet, kind uint8, body []byte) []byte {
	p.Protocol, p.payload = uint8(layers.IPProtocolICMPv6), 8+len(body)
	if p.Destination.Is4() {
		p.Protocol = uint8(layers.IPProtocolICMPv4)
	}
	frame := p.frame()
	message := frame[len(frame)-p.payload:]
	clear(message)
	message[0] = kind
	copy(message[8:], body)
	var pseudo []byte
	if p.Destination.Is6() {
		pseudo = slices.Concat(p.Source.AsSlice(), p.Destination.AsSlice(), []byte{0, p.Protocol, 0, byte(p.payload)})
	}
	binary.BigEndian.PutUint16(message[2:], ^sum(append(pseudo, message...)))
	return frame
}

// icmpError returns what a router on the way would say to p's destination
// about its answer to p.
func icmpError(p packet) []byte {
	answer := p
	answer.Source, answer.Destination = p.Destination, p.Source
	answer.SourcePort, answer.DestinationPort = p.DestinationPort, p.SourcePort
	p.Source = p.Source.Next()
	return icmp(p, 3, answer.frame()[ethernetHeader:]) // unreachable, or for IPv6 time exceeded
}

// tagged puts an 802.1Q tag into a frame.
func tagged(frame []byte, control uint16) []byte {
	return slices.Insert(slices.Clone(frame), 12, 0x81, 0x00, byte(control>>8), byte(control))
}

// sum is the ones' complement sum of an even number of bytes.
func sum(b []byte) uint16 {
	var s uint32
	for ; len(b) > 0; b = b[2:] {
		s += uint32(binary.BigEndian.Uint16(b))
		s = s&0xffff + s>>16
	}
	return uint16(s)
}

// resum puts the checksum of an IPv4 header right after an edit.
func resum(frame []byte) []byte {
	header := frame[ethernetHeader:][:20]
	clear(header[10:12])
	binary.BigEndian.PutUint16(header[10:], ^sum(header))
	return frame
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
