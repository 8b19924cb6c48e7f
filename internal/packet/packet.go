// Package packet finds the IP packet in a frame. It reads the few fields itself:
// a decoder would refuse packets that a router forwards, such as those whose
// options a short capture or a sampled header has cut off.
package packet

import (
	"encoding/binary"
	"errors"
)

// Why a frame has no destination, worded to be counted in a warning.
var (
	ErrNotIP = errors.New("packets that are not IP")
	ErrShort = errors.New("packets captured without their destination")
)

// Ethernet returns the IP packet in an Ethernet frame.
func Ethernet(frame []byte) (IP, error) {
	if len(frame) < 14 {
		return nil, ErrShort
	}
	return After(binary.BigEndian.Uint16(frame[12:]), frame[14:])
}

// After returns the IP packet in what follows an EtherType, behind any VLAN
// tags, MPLS labels and PPPoE header.
func After(etherType uint16, rest []byte) (IP, error) {
	for {
		var size int // of a header that ends in the next EtherType
		switch etherType {
		case 0x0800:
			return ofVersion(rest, 4)
		case 0x86dd:
			return ofVersion(rest, 6)
		case 0x8847, 0x8848:
			return MPLS(rest)
		case 0x8864: // a PPPoE session
			return PPP(Skip(rest, 6))
		case 0x880b:
			return PPP(rest)
		case 0x8100, 0x88a8, 0x9100, 0x9200, 0x9300: // the last three are QinQ before its standard
			size = 4
		case 0x8926: // VN-Tag
			size = 6
		case 0x893f, 0x8909: // E-Tag, Cisco's metadata
			size = 8
		case 0x88e7: // provider backbone bridging
			size = 18
		default:
			if etherType > 1500 || !isSNAP(rest) { // up to 1500 it is a length
				return nil, ErrNotIP
			}
			size = 8
		}
		if len(rest) < size {
			return nil, ErrShort
		}
		etherType, rest = binary.BigEndian.Uint16(rest[size-2:]), rest[size:]
	}
}

// LLC returns the IP packet behind an IEEE 802.2 header.
func LLC(frame []byte) (IP, error) { return After(0, frame) }

func isSNAP(llc []byte) bool { return len(llc) >= 6 && string(llc[:6]) == "\xaa\xaa\x03\x00\x00\x00" }

// MPLS returns the IP packet behind a label stack. Labels do not say what they
// carry, so anything but a plausible IP header is tried as an Ethernet pseudowire.
func MPLS(stack []byte) (IP, error) {
	for bottom := false; !bottom; stack = stack[4:] {
		if len(stack) < 5 {
			return nil, ErrShort
		}
		bottom = stack[2]&1 != 0
	}
	ip, err := Raw(stack)
	if errors.Is(err, ErrShort) || err == nil && ip.headerLen() >= 20 {
		return ip, err
	}
	if stack[0] == 0 { // a control word, or a MAC address that looks like one
		if ip, err := pseudowire(Skip(stack, 4)); err == nil {
			return ip, nil
		}
	}
	return pseudowire(stack)
}

// pseudowire takes only plain IP, since it is a guess that this is Ethernet.
func pseudowire(frame []byte) (IP, error) {
	for rest := Skip(frame, 12); len(rest) >= 2; rest = Skip(rest, 4) {
		switch etherType := binary.BigEndian.Uint16(rest); etherType {
		case 0x0800, 0x86dd:
			return After(etherType, rest[2:])
		case 0x8100, 0x88a8:
		default:
			return nil, ErrNotIP
		}
	}
	return nil, ErrNotIP
}

// PPP returns the IP packet in a PPP frame, whose address, control and protocol
// fields may be compressed.
func PPP(frame []byte) (IP, error) {
	if len(frame) >= 2 && frame[0] == 0xff && frame[1] == 0x03 {
		frame = frame[2:]
	}
	if len(frame) < 2 {
		return nil, ErrShort
	}
	protocol, rest := binary.BigEndian.Uint16(frame), frame[2:]
	if frame[0]&1 != 0 {
		protocol, rest = uint16(frame[0]), frame[1:]
	}
	switch protocol {
	case 0x21:
		return ofVersion(rest, 4)
	case 0x57:
		return ofVersion(rest, 6)
	case 0x281, 0x283:
		return MPLS(rest)
	}
	return nil, ErrNotIP
}

// Raw returns data if it starts with an IP header of either version.
func Raw(data []byte) (IP, error) {
	if len(data) > 0 && data[0]>>4 == 6 {
		return ofVersion(data, 6)
	}
	return ofVersion(data, 4)
}

func ofVersion(data []byte, version byte) (IP, error) {
	switch {
	case len(data) > 0 && data[0]>>4 != version:
		return nil, ErrNotIP
	case len(data) < 20, version == 6 && len(data) < 40:
		return nil, ErrShort
	}
	return data, nil
}

// Skip returns what follows the first n bytes of data, which may be nothing.
func Skip(data []byte, n int) []byte { return data[min(n, len(data)):] }
