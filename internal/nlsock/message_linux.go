package nlsock

import (
	"encoding/binary"
	"errors"
	"iter"

	"golang.org/x/sys/unix"
)

var errMalformed = errors.New("malformed netlink message")

// Message is one netlink message. Its body points into the socket's buffer.
type Message struct {
	Kind, Flags uint16
	seq         uint32
	Body        []byte
}

// CutMessage splits the first message off a datagram.
func CutMessage(b []byte) (m Message, rest []byte, err error) {
	size := int(Uint32At(b, 0))
	if size < unix.SizeofNlMsghdr || size > len(b) {
		return Message{}, nil, errMalformed
	}
	m = Message{Kind: Uint16At(b, 4), Flags: Uint16At(b, 6), seq: Uint32At(b, 8), Body: b[unix.SizeofNlMsghdr:size]}
	return m, b[min(Align(size), len(b)):], nil
}

// AppendMessage appends m with its header.
func AppendMessage(b []byte, m Message) []byte {
	b = binary.NativeEndian.AppendUint32(b, uint32(unix.SizeofNlMsghdr+len(m.Body)))
	b = binary.NativeEndian.AppendUint16(b, m.Kind)
	b = binary.NativeEndian.AppendUint16(b, m.Flags)
	b = binary.NativeEndian.AppendUint32(b, m.seq)
	return append(binary.NativeEndian.AppendUint32(b, 0), m.Body...)
}

// attrMalformed is the type under which Attributes yields bytes that are no
// attribute. No real one has it, so it counts as not understood.
const attrMalformed = 0xffff

// Attributes yields the type and value of each attribute in b.
func Attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) > 0 {
			size := int(Uint16At(b, 0))
			if size < unix.SizeofRtAttr || size > len(b) {
				yield(attrMalformed, b)
				return
			}
			if !yield(Uint16At(b, 2)&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), b[unix.SizeofRtAttr:size]) {
				return
			}
			b = b[min(Align(size), len(b)):]
		}
	}
}

// Attribute returns the value of the first attribute of a type, or nil.
func Attribute(b []byte, want uint16) []byte {
	for kind, value := range Attributes(b) {
		if kind == want {
			return value
		}
	}
	return nil
}

// AppendAttribute appends an attribute with its header and padding.
func AppendAttribute(b []byte, kind uint16, value []byte) []byte {
	b = binary.NativeEndian.AppendUint16(b, uint16(unix.SizeofRtAttr+len(value)))
	b = append(binary.NativeEndian.AppendUint16(b, kind), value...)
	return append(b, make([]byte, Align(len(value))-len(value))...)
}

// Align rounds a size up to where the next message or attribute starts.
func Align(size int) int { return (size + 3) &^ 3 }

// Uint16At reads a number in the host's byte order, or zero past the end of b.
func Uint16At(b []byte, offset int) uint16 {
	if len(b) < offset+2 {
		return 0
	}
	return binary.NativeEndian.Uint16(b[offset:])
}

// Uint32At is like [Uint16At].
func Uint32At(b []byte, offset int) uint32 {
	if len(b) < offset+4 {
		return 0
	}
	return binary.NativeEndian.Uint32(b[offset:])
}
