package lab

import (
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
)

// generatorMAC is the sender of every frame that the tests put together.
var generatorMAC = net.HardwareAddr{2, 0, 0, 0, 0, 1}

// A draft is a well-formed frame in the making.
type draft struct {
	to       net.HardwareAddr
	flow     fib.Flow
	class    uint8  // type of service, or traffic class
	id       uint16 // identification, or flow label
	hopLimit uint8
	options  []byte // of IPv4
	payload  []byte // all that follows the IP header, ports included
}

func (d draft) frame() []byte {
	be := binary.BigEndian
	frame := slices.Concat(d.to, generatorMAC)
	if d.flow.Destination.Is4() {
		size := ipv4Header + len(d.options)
		frame = append(be.AppendUint16(frame, unix.ETH_P_IP), 0x40|byte(size/4), d.class)
		frame = be.AppendUint16(be.AppendUint16(frame, uint16(size+len(d.payload))), d.id)
		frame = append(frame, 0, 0, d.hopLimit, d.flow.Protocol, 0, 0)
		frame = slices.Concat(frame, d.flow.Source.AsSlice(), d.flow.Destination.AsSlice(), d.options)
		return append(resum(frame), d.payload...)
	}
	frame = be.AppendUint32(be.AppendUint16(frame, unix.ETH_P_IPV6), 6<<28|uint32(d.class)<<20|uint32(d.id))
	frame = append(be.AppendUint16(frame, uint16(len(d.payload))), d.flow.Protocol, d.hopLimit)
	return slices.Concat(frame, d.flow.Source.AsSlice(), d.flow.Destination.AsSlice(), d.payload)
}

// udpDraft is a datagram of size bytes after the UDP header, without a checksum.
func udpDraft(to net.HardwareAddr, flow fib.Flow, size int) draft {
	payload := make([]byte, probeHeader+size)
	for i, field := range [...]uint16{flow.SourcePort, flow.DestinationPort, uint16(len(payload))} {
		binary.BigEndian.PutUint16(payload[2*i:], field)
	}
	return draft{to: to, flow: flow, hopLimit: 64, payload: payload}
}

// resum puts right the checksum of an IPv4 frame, over the length it claims.
func resum(frame []byte) []byte {
	ip := frame[ethernetHeader:]
	setChecksum(ip[:min(len(ip), max(ipv4Header, int(ip[0]&0x0f)*4))], 10)
	return frame
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func randomBytes(r *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

// randomAddr returns an address within a prefix.
func randomAddr(r *rand.Rand, p netip.Prefix) netip.Addr {
	b := p.Masked().Addr().AsSlice()
	for i := p.Bits() / 8; i < len(b); i++ {
		b[i] |= byte(r.Uint32()) >> max(0, p.Bits()-8*i)
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// narrowMTU is that of one of the router's links in the differential test.
const narrowMTU = 1400

// An oddity makes a frame out of an ordinary draft. None moves the destination.
type oddity struct {
	name     string
	families []family
	make     func(r *rand.Rand, d draft) []byte
}

const ordinary = "ordinary"

var (
	both  = families[:]
	only4 = families[:1]
	only6 = families[1:]
)

// edit makes an oddity's frame by changing the IP header, checksum and all.
func edit(change func(r *rand.Rand, ip []byte)) func(*rand.Rand, draft) []byte {
	return func(r *rand.Rand, d draft) []byte {
		frame := d.frame()
		change(r, frame[ethernetHeader:])
		if d.flow.Destination.Is4() {
			resum(frame)
		}
		return frame
	}
}

func from(addrs ...string) func(*rand.Rand, draft) []byte {
	return func(r *rand.Rand, d draft) []byte {
		d.flow.Source = netip.MustParseAddr(oneOf(r, addrs...))
		return d.frame()
	}
}

var oddities = []oddity{
	{ordinary, both, func(_ *rand.Rand, d draft) []byte { return d.frame() }},
	{"low hop limit", both, func(r *rand.Rand, d draft) []byte {
		d.hopLimit = uint8(r.IntN(3))
		return d.frame()
	}},
	{"near the MTU", both, func(r *rand.Rand, d draft) []byte {
		d.payload = nil
		d.payload = randomBytes(r, oneOf(r, narrowMTU-1, narrowMTU, narrowMTU+1, 1500)-len(d.frame())+ethernetHeader)
		return d.frame()
	}},
	{"little or no payload", both, func(r *rand.Rand, d draft) []byte {
		d.payload = d.payload[:r.IntN(8)]
		return d.frame()
	}},
	{"any protocol", both, func(r *rand.Rand, d draft) []byte {
		d.flow.Protocol = uint8(r.Uint32())
		return d.frame()
	}},
	{"padded", both, func(r *rand.Rand, d draft) []byte {
		d.payload = d.payload[:r.IntN(21)]
		return append(d.frame(), randomBytes(r, 1+r.IntN(40))...)
	}},
	{"cut short", both, func(r *rand.Rand, d draft) []byte {
		frame := d.frame()
		return frame[:oneOf(r, len(frame)-1, ethernetHeader+r.IntN(ipv6Header))]
	}},
	{"not addressed to the router", both, func(r *rand.Rand, d draft) []byte {
		frame := d.frame()
		frame[r.IntN(6)] ^= 1 << r.IntN(8)
		return frame
	}},
	{"link broadcast", both, func(_ *rand.Rand, d draft) []byte {
		d.to = slices.Repeat([]byte{0xff}, 6)
		return d.frame()
	}},
	{"VLAN tag", both, func(r *rand.Rand, d draft) []byte {
		tag := binary.BigEndian.AppendUint16(nil, oneOf[uint16](r, unix.ETH_P_8021Q, unix.ETH_P_8021AD))
		return slices.Insert(d.frame(), 12, append(tag, 0, byte(r.IntN(3)))...)
	}},
	{"another EtherType", both, func(r *rand.Rand, d draft) []byte {
		frame := d.frame()
		binary.BigEndian.PutUint16(frame[12:], oneOf[uint16](r, unix.ETH_P_802_EX1, 46))
		return frame
	}},
	{"wrong version", both, edit(func(r *rand.Rand, ip []byte) { ip[0] ^= byte(1+r.IntN(15)) << 4 })},

	{"wrong checksum", only4, func(r *rand.Rand, d draft) []byte {
		frame := d.frame()
		frame[ethernetHeader+10+r.IntN(2)] ^= 1 << r.IntN(8)
		return frame
	}},
	{"checksum about to wrap", only4, edit(func(r *rand.Rand, ip []byte) {
		// The identification is chosen to give the checksum.
		binary.BigEndian.PutUint16(ip[10:], oneOf[uint16](r, 0, 0xfefe, 0xfeff, 0xff00, 0xfffe))
		setChecksum(ip[:ipv4Header], 4)
	})},
	{"checksum of minus zero", only4, func(_ *rand.Rand, d draft) []byte {
		frame := d.frame()
		ip := frame[ethernetHeader:][:ipv4Header]
		ip[10], ip[11] = 0xff, 0xff
		setChecksum(ip, 4)
		return frame
	}},
	{"options", only4, func(r *rand.Rand, d draft) []byte {
		d.options = oneOf(r, []byte{1, 1, 1, 0}, []byte{7, 7, 4, 0, 0, 0, 0, 0}, []byte{148, 4, 0, 0})
		return d.frame()
	}},
	{"short header length", only4, edit(func(r *rand.Rand, ip []byte) { ip[0] = 0x40 | byte(r.IntN(5)) })},
	{"wrong total length", only4, edit(func(r *rand.Rand, ip []byte) {
		binary.BigEndian.PutUint16(ip[2:], uint16(oneOf(r, 0, ipv4Header-1, ipv4Header, len(ip)-1, len(ip)+1, 0xffff)))
	})},
	{"fragment or flags", only4, edit(func(r *rand.Rand, ip []byte) {
		ip[6], ip[7] = byte(r.IntN(8))<<5, oneOf[byte](r, 0, 1, 185)
	})},
	{"martian source", only4, from("0.0.0.0", "127.0.0.1", "224.0.0.9", "239.1.1.1", "255.255.255.255")},
	{"the router's own source", only4, from("198.18.0.1", "198.18.2.1")},
	{"a subnet's broadcast as source", only4, from("198.18.0.255")},

	{"wrong payload length", only6, edit(func(r *rand.Rand, ip []byte) {
		size := len(ip) - ipv6Header
		binary.BigEndian.PutUint16(ip[4:], uint16(oneOf(r, 0, size-1, size+1, 0xffff)))
	})},
	{"extension header", only6, func(r *rand.Rand, d draft) []byte {
		header := oneOf(r, []byte{1, 4, 0, 0, 0, 0}, []byte{5, 2, 0, 0, 1, 0}, []byte{0x5e, 4, 0, 0, 0, 0})
		d.payload = slices.Concat([]byte{d.flow.Protocol, 0}, header, d.payload)
		d.flow.Protocol = oneOf[uint8](r, unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_FRAGMENT, unix.IPPROTO_DSTOPTS)
		return d.frame()
	}},
	{"martian source", only6, from("::", "::1", "ff02::1", "ff0e::1")},
	{"the router's own source", only6, from("2001:db8:c612:1::1")},
}
