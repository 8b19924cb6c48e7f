//go:build !purego && !race

package lpm

import "unsafe"

// What amd64 does better than the portable twins in gather_other.go. The race
// detector gets those, since it cannot see into assembly, nor knows the processor.

const (
	canPrefetch = true
	// plainIsAtomic says that a plain load or store of a word serves as an atomic
	// one: it is whole, and keeps its order among others of its kind.
	plainIsAtomic = true
)

// prefetch has the processor fetch two cache lines from p on.
//
//go:noescape
func prefetch(p unsafe.Pointer)

// Each gather takes from 1 to 64 addresses.
//
//go:noescape
func gather4(x *index, addrs [][4]byte, cells *[lanes]cell)

//go:noescape
func gather6(x *index, addrs [][16]byte, cells *[lanes]cell)

//go:noescape
func gatherWords(x *index, addrs [][4]byte, cells *[lanes]cell, words unsafe.Pointer, count int, size uintptr, to unsafe.Pointer) (rest laneSet)

func (e *era[V]) gatherValues(x *index, addrs [][4]byte, cells *[lanes]cell, values []V) (rest laneSet) {
	from, to := unsafe.Pointer(&e.few[0]), unsafe.Pointer(&values[0])
	if e.word == scalarWord {
		return gatherWords(x, addrs, cells, from, len(e.few), unsafe.Sizeof(values[0]), to)
	}
	// Assembly may store pointers only on the stack. The copy tells the garbage collector.
	var pointers [lanes]unsafe.Pointer
	rest = gatherWords(x, addrs, cells, from, len(e.few), wordSize, unsafe.Pointer(&pointers))
	copy(unsafe.Slice((*unsafe.Pointer)(to), len(values)), pointers[:])
	return rest
}

// narrowCell reads the cell alone, which is atomic here, but not in sync/atomic.
func (x *index) narrowCell(addr uint32) cell {
	page := (*[slots]unsafe.Pointer)(unsafe.Pointer(&x.pages))[addr>>24]
	return cell(*(*uint16)(unsafe.Add(page, 2*uintptr(addr>>8%(2*pageWords)))))
}
