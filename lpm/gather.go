package lpm

import "encoding/binary"

// To gather is to read the cells of up to 64 addresses from an index. These are
// the portable twins of gather_amd64.s. Their loops are short and do not branch
// on what they read, so that the processor has many reads under way.

func portableGather4(x *index, addrs [][4]byte, cells *[lanes]cell) {
	if x.narrow {
		for i := range addrs {
			cells[i%lanes] = x.portableNarrowCell(binary.BigEndian.Uint32(addrs[i][:]))
		}
		return
	}
	for i := range addrs {
		cells[i%lanes] = x.wideCell(binary.BigEndian.Uint32(addrs[i][:]))
	}
}

func portableGather6(x *index, addrs [][16]byte, cells *[lanes]cell) {
	var going [lanes]uint8
	for i := range addrs {
		cells[i%lanes], going[i%lanes] = x.wideCell(binary.BigEndian.Uint32(addrs[i][:])), uint8(i)
	}
	n := uint(len(addrs))
	for level := pageBits / stride; level < maxBits/stride && n > 0; level++ {
		before := going[:n]
		n = 0
		for _, i := range before {
			going[n%lanes] = i
			n += uint(cells[i%lanes] / firstRef) // 1 for a reference
		}
		for _, i := range going[:n] {
			cells[i%lanes] = x.blockCell(cells[i%lanes], addrs[i][level])
		}
	}
}

// portableGatherValues is gather4 and resolve for a narrow index and few words.
// Of the lanes that it returns only the cells count, and of the others the values.
func (e *era[V]) portableGatherValues(x *index, addrs [][4]byte, cells *[lanes]cell, values []V) (rest laneSet) {
	portableGather4(x, addrs, cells)
	return e.resolve(cells, values)
}
