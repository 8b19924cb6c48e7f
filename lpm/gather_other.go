//go:build !amd64 || purego || race

package lpm

import "unsafe"

const canPrefetch, plainIsAtomic = false, false

func prefetch(unsafe.Pointer) {}

func gather4(x *index, addrs [][4]byte, cells *[lanes]cell)  { portableGather4(x, addrs, cells) }
func gather6(x *index, addrs [][16]byte, cells *[lanes]cell) { portableGather6(x, addrs, cells) }

func (x *index) narrowCell(addr uint32) cell { return x.portableNarrowCell(addr) }

func (e *era[V]) gatherValues(x *index, addrs [][4]byte, cells *[lanes]cell, values []V) (rest laneSet) {
	return e.portableGatherValues(x, addrs, cells, values)
}
