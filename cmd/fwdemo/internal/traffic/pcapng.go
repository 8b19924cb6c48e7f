package traffic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"time"

	"github.com/hotfib/hotfib/internal/infile"
)

// The types of pcapng block that say something about packets.
const (
	sectionBlock        = 0x0a0d0d0a
	interfaceBlock      = 1
	oldPacketBlock      = 2
	simplePacketBlock   = 3
	enhancedPacketBlock = 6
)

const maxInterfaces = 1 << 16

var (
	byteOrders = []binary.ByteOrder{binary.LittleEndian, binary.BigEndian}
	errBlock   = errors.New("the lengths in a pcapng block disagree")
)

// pcapngReader checks the lengths inside a block. gopacket's reader trusts them,
// so that a damaged block could swallow the packets after it, and it misreads
// times in whole seconds.
type pcapngReader struct {
	file       *infile.File
	order      binary.ByteOrder
	interfaces []captureInterface // of the current section
	block      []byte
	last       time.Time // for simple packets, which have no time
}

type captureInterface struct {
	link      uint16
	snapLen   uint32
	perSecond uint64
	offset    int64 // seconds
}

// newPcapngReader returns nil unless f starts as a pcapng file does.
func newPcapngReader(f *infile.File) *pcapngReader {
	head, _ := f.Peek(12)
	if len(head) < 4 || binary.BigEndian.Uint32(head) != sectionBlock || len(head) == 12 && sectionOrder(head) == nil { // blank lines
		return nil
	}
	return &pcapngReader{file: f}
}

// sectionOrder returns the byte order of a section header, or nil.
func sectionOrder(header []byte) binary.ByteOrder {
	for _, order := range byteOrders {
		if order.Uint32(header[8:]) == 0x1a2b3c4d {
			return order
		}
	}
	return nil
}

func (r *pcapngReader) next() (frame, error) {
	for {
		blockType, body, err := r.readBlock()
		if err != nil {
			return frame{}, err
		}
		switch blockType {
		case sectionBlock:
			err = r.startSection(body)
		case interfaceBlock:
			err = r.addInterface(body)
		case simplePacketBlock:
			return r.simplePacket(body)
		case oldPacketBlock, enhancedPacketBlock:
			return r.packet(body, blockType == oldPacketBlock)
		}
		if err != nil {
			return frame{}, err
		}
	}
}

// readBlock returns no body for other types of block, which may have any size.
func (r *pcapngReader) readBlock() (blockType uint32, body []byte, err error) {
	header, err := r.file.Header(12)
	if err != nil {
		return 0, nil, err
	}
	if binary.BigEndian.Uint32(header) == sectionBlock {
		r.order = sectionOrder(header)
	}
	if r.order == nil {
		return 0, nil, errors.New("a pcapng section has no byte order")
	}
	blockType = r.order.Uint32(header)
	size := padded(r.order.Uint32(header[4:])) // some writers leave the padding out of the count
	if size < 12 {
		return 0, nil, errBlock
	}
	switch blockType {
	case sectionBlock, interfaceBlock, oldPacketBlock, simplePacketBlock, enhancedPacketBlock:
		if r.block, err = r.file.ReadRecord(r.block, size); err == nil {
			body = r.block[8 : size-4]
		}
	default:
		if _, err = io.CopyN(io.Discard, r.file, size-4); err == nil || errors.Is(err, io.EOF) {
			r.block, err = r.file.ReadRecord(r.block, 4)
		}
	}
	if err == nil && padded(r.order.Uint32(r.block[len(r.block)-4:])) != size {
		err = errBlock
	}
	return blockType, body, err
}

func padded(n uint32) int64 { return (int64(n) + 3) &^ 3 }

func (r *pcapngReader) startSection(body []byte) error {
	if len(body) < 16 {
		return errBlock
	}
	if major := r.order.Uint16(body[4:]); major != 1 {
		return fmt.Errorf("pcapng version %d is not read", major)
	}
	r.interfaces = r.interfaces[:0]
	return nil
}

func (r *pcapngReader) addInterface(body []byte) error {
	const resolutionOption, offsetOption = 9, 14
	if len(body) < 8 {
		return errBlock
	}
	if len(r.interfaces) == maxInterfaces {
		return fmt.Errorf("%w: more than %d interfaces", infile.ErrLimit, maxInterfaces)
	}
	described := captureInterface{link: r.order.Uint16(body), snapLen: r.order.Uint32(body[4:]), perSecond: 1e6}
	err := r.eachOption(body[8:], func(code uint16, value []byte) {
		if code == resolutionOption && len(value) == 1 {
			described.perSecond = ticksPerSecond(value[0])
		} else if code == offsetOption && len(value) == 8 {
			described.offset = int64(r.order.Uint64(value))
		}
	})
	r.interfaces = append(r.interfaces, described)
	return err
}

// ticksPerSecond returns a power of 10 or, if the top bit is set, of 2.
func ticksPerSecond(resolution byte) uint64 {
	if resolution >= 0x80 {
		return 1 << min(resolution-0x80, 63)
	}
	ticks := uint64(1)
	for range min(resolution, 19) {
		ticks *= 10
	}
	return ticks
}

func (r *pcapngReader) eachOption(options []byte, visit func(code uint16, value []byte)) error {
	for len(options) >= 4 && r.order.Uint16(options) != 0 {
		length := r.order.Uint16(options[2:])
		end := 4 + padded(uint32(length))
		if end > int64(len(options)) {
			return errBlock
		}
		visit(r.order.Uint16(options), options[4:][:length])
		options = options[end:]
	}
	return nil
}

func (r *pcapngReader) packet(body []byte, old bool) (frame, error) {
	if len(body) < 20 {
		return frame{}, errBlock
	}
	id := r.order.Uint32(body)
	if old {
		id = uint32(r.order.Uint16(body))
	}
	found, err := r.frameOn(id, body[20:], r.order.Uint32(body[12:]), r.order.Uint32(body[16:]))
	if err != nil {
		return found, err
	}
	on := r.interfaces[id]
	ticks := uint64(r.order.Uint32(body[4:]))<<32 | uint64(r.order.Uint32(body[8:]))
	high, low := bits.Mul64(ticks%on.perSecond, 1e9)
	nanos, _ := bits.Div64(high, low, on.perSecond)
	r.last = time.Unix(int64(ticks/on.perSecond)+on.offset, int64(nanos)).UTC()
	found.time = r.last
	return found, r.eachOption(body[20+padded(uint32(len(found.data))):], func(uint16, []byte) {})
}

func (r *pcapngReader) simplePacket(body []byte) (frame, error) {
	if len(body) < 4 {
		return frame{}, errBlock
	}
	original := r.order.Uint32(body)
	captured := original
	if len(r.interfaces) > 0 && r.interfaces[0].snapLen != 0 {
		captured = min(captured, r.interfaces[0].snapLen)
	}
	return r.frameOn(0, body[4:], captured, original)
}

func (r *pcapngReader) frameOn(id uint32, data []byte, captured, original uint32) (frame, error) {
	switch {
	case int64(id) >= int64(len(r.interfaces)):
		return frame{}, fmt.Errorf("interface %d is not described", id)
	case int64(captured) > int64(len(data)):
		return frame{}, errBlock
	}
	return frame{
		data: data[:captured], link: r.interfaces[id].link, length: int64(original), time: r.last,
		device: id, manyDevices: len(r.interfaces) > 1,
	}, nil
}
