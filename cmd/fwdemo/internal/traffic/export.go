package traffic

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/internal/packet"
)

// export is a datagram of sFlow, NetFlow or IPFIX.
type export struct {
	from netip.AddrPort
	data []byte // nil if the packet does not have all of it
}

var exportPorts = []int{6343, 2055, 2056, 4739, 9995, 9996}

// isExport goes by the start of a UDP datagram. On the usual ports a version is
// enough, so that what is damaged or too old gets its own error. Elsewhere the
// lengths must fit.
func isExport(datagram []byte) bool {
	size, data := big16(datagram, 4)-8, packet.Skip(datagram, 8)
	usual := slices.Contains(exportPorts, big16(datagram, 2))
	switch second := big16(data, 2); big16(data, 0) {
	case 0:
		agentType := big16(data, 6)
		return usual && (second == 2 || second == 4 || second == 5) || second == 5 && size >= 28 && big16(data, 4) == 0 && (agentType == 1 || agentType == 2)
	case 1, 7, 8:
		return usual
	case 5:
		return usual || second > 0 && size == 24+48*second
	case 9:
		set, length := big16(data, 20), big16(data, 22)
		return usual || second < size && (set <= 1 || set >= 256) && length >= 8 && length <= size-20
	case 10:
		return usual || size >= 16 && second == size
	}
	return false
}

// Fragments of so many datagrams are kept, and so many and so much of each.
const maxPending, maxFragments, maxFragmentBytes = 256, 64, 1 << 17

type datagramID struct {
	src, dst netip.Addr
	id       uint32
}

type fragment struct {
	offset int
	data   []byte
	last   bool
}

// exportFinder picks the exports from UDP packets, and joins their fragments.
type exportFinder struct{ pending map[datagramID][]fragment }

// find returns the export that a packet starts or completes, or nil.
func (e *exportFinder) find(src, dst netip.Addr, load packet.Payload) *export {
	datagram := load.Data
	if load.More || load.Offset > 0 {
		if whole := e.join(datagramID{src, dst, load.ID}, load); whole != nil {
			datagram = whole
		} else if load.Offset > 0 {
			return nil
		}
	}
	if !isExport(datagram) {
		return nil
	}
	found := &export{from: netip.AddrPortFrom(src, uint16(big16(datagram, 0)))}
	if size := big16(datagram, 4); size > 8 && size <= len(datagram) {
		found.data = bytes.Clone(datagram[8:size])
	}
	return found
}

// join returns the datagram that a fragment completes, or nil.
func (e *exportFinder) join(id datagramID, load packet.Payload) []byte {
	if e.pending == nil || len(e.pending) >= maxPending && e.pending[id] == nil {
		e.pending = map[datagramID][]fragment{}
	}
	parts := e.pending[id]
	size := len(load.Data)
	for _, part := range parts {
		size += len(part.data)
	}
	if len(parts) == maxFragments || size > maxFragmentBytes || len(load.Data) < load.Len {
		return nil
	}
	parts = append(parts, fragment{load.Offset, bytes.Clone(load.Data), !load.More})
	slices.SortFunc(parts, func(a, b fragment) int { return a.offset - b.offset })
	e.pending[id] = parts
	var whole []byte
	for _, part := range parts {
		if part.offset > len(whole) {
			break
		}
		if whole = append(whole[:part.offset], part.data...); part.last {
			delete(e.pending, id)
			return whole
		}
	}
	return nil
}
