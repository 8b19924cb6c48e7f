package traffic

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/hotfib/hotfib/internal/infile"
)

// pcapDialect is what a magic number says.
type pcapDialect struct {
	tick       time.Duration
	fileHeader int
	// Vendors added to the header of a packet without changing the magic number.
	// The usual size comes first.
	packetHeaders []int
}

var pcapDialects = map[uint32]pcapDialect{
	0xa1b2c3d4: {time.Microsecond, 24, []int{16, 20, 24}}, // or Nokia's, or Red Hat's
	0xa1b23c4d: {time.Nanosecond, 24, []int{16}},
	0xa1b2cd34: {time.Microsecond, 24, []int{24, 28}}, // "modified", or SuSE's
	0x1c0001ab: {time.Microsecond, 28, []int{16}},     // Ixia's
	0x1c0001ac: {time.Nanosecond, 28, []int{16}},
}

// pcapReader reads what tshark does. gopacket's reader knows only two dialects,
// and refuses a packet whose lengths a careless writer has mixed up.
type pcapReader struct {
	file       *infile.File
	order      binary.ByteOrder
	dialect    pcapDialect
	version    [2]uint16
	link       uint16
	headerSize int // of a packet; 0 until the file's header is read
	buffer     []byte
}

// newPcapReader returns nil unless f starts as a pcap file does.
func newPcapReader(f *infile.File) *pcapReader {
	if magic, _ := f.Peek(4); len(magic) == 4 {
		for _, order := range byteOrders {
			if dialect, ok := pcapDialects[order.Uint32(magic)]; ok {
				return &pcapReader{file: f, order: order, dialect: dialect}
			}
		}
	}
	return nil
}

func (r *pcapReader) start() error {
	header, err := r.file.ReadRecord(nil, int64(r.dialect.fileHeader))
	if err != nil {
		return err
	}
	r.version = [2]uint16{r.order.Uint16(header[4:]), r.order.Uint16(header[6:])}
	if r.version[0] < 2 {
		return fmt.Errorf("pcap version %d.%d is not read", r.version[0], r.version[1])
	}
	r.link = uint16(r.order.Uint32(header[20:])) // the upper bits describe the checksum
	head, _ := r.file.Peek(r.file.Size())
	most := -1
	for _, size := range r.dialect.packetHeaders {
		if n := r.countIP(head, size); n > most {
			most, r.headerSize = n, size
		}
	}
	return nil
}

// countIP returns how many IP packets data has if headers have the given size.
func (r *pcapReader) countIP(data []byte, headerSize int) (n int) {
	for len(data) >= headerSize {
		captured, _ := r.lengths(data)
		if data = data[headerSize:]; captured == 0 || captured > int64(len(data)) {
			break
		}
		if _, err := linkPayload(r.link, data[:captured]); err == nil {
			n++
		}
		data = data[captured:]
	}
	return n
}

func (r *pcapReader) lengths(header []byte) (captured, original int64) {
	captured, original = int64(r.order.Uint32(header[8:])), int64(r.order.Uint32(header[12:]))
	// The two changed places during version 2.3. Version 543 is DG/UX's.
	major, minor := r.version[0], r.version[1]
	if major == 543 || major == 2 && (minor < 3 || minor == 3 && captured > original) {
		return original, captured
	}
	return captured, original
}

func (r *pcapReader) next() (frame, error) {
	if r.headerSize == 0 {
		if err := r.start(); err != nil {
			return frame{}, err
		}
	}
	header, err := r.file.Header(r.headerSize)
	if err != nil {
		return frame{}, err
	}
	captured, original := r.lengths(header)
	when := time.Unix(int64(r.order.Uint32(header)), int64(r.order.Uint32(header[4:]))*int64(r.dialect.tick))
	_, _ = r.file.Discard(r.headerSize) // cannot fail after Header
	r.buffer, err = r.file.ReadRecord(r.buffer, captured)
	return frame{data: r.buffer, link: r.link, length: original, time: when.UTC()}, err
}
