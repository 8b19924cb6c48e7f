package lpm

import (
	"reflect"
	"sync/atomic"
	"unsafe"
)

// wordKind says whether one atomic load can read a value, and which. Such values
// lie in their slots, and spare a lookup the way through a pointer.
type wordKind uint8

const (
	notWord     wordKind = iota // kept in a box
	scalarWord                  // four bytes or a machine word, with no pointer
	pointerWord                 // one pointer, which the garbage collector must see
)

const wordSize = unsafe.Sizeof(uintptr(0))

func wordKindOf[V any]() wordKind {
	t := reflect.TypeFor[V]()
	if size := t.Size(); size != uintptr(t.Align()) || size != 4 && size != wordSize {
		return notWord
	}
	return filledBy(t)
}

// filledBy returns the kind of the one number or pointer that fills t. Anything
// else may have padding, which a copy need not keep, so its bits mean nothing.
func filledBy(t reflect.Type) wordKind {
	switch kind := t.Kind(); {
	case kind == reflect.Struct:
		for field := range t.Fields() {
			if field.Type.Size() == t.Size() && field.Name != "_" {
				return filledBy(field.Type)
			}
		}
	case kind == reflect.Array:
		if t.Len() == 1 {
			return filledBy(t.Elem())
		}
	case kind <= reflect.Complex128: // the kinds up to here are booleans and numbers
		return scalarWord
	default:
		return pointerWord
	}
	return notWord
}

// loadWord reads a value that storeWord may be writing.
func loadWord[V any](p *V, word wordKind) (v V) {
	if plainIsAtomic {
		return *p
	}
	switch {
	case unsafe.Sizeof(v) == wordSize && word == pointerWord:
		*(*unsafe.Pointer)(unsafe.Pointer(&v)) = atomic.LoadPointer((*unsafe.Pointer)(unsafe.Pointer(p)))
	case unsafe.Sizeof(v) == 4:
		*(*uint32)(unsafe.Pointer(&v)) = atomic.LoadUint32((*uint32)(unsafe.Pointer(p)))
	default:
		*(*uintptr)(unsafe.Pointer(&v)) = atomic.LoadUintptr((*uintptr)(unsafe.Pointer(p)))
	}
	return v
}

func storeWord[V any](p *V, v V, word wordKind) {
	from, to := unsafe.Pointer(&v), unsafe.Pointer(p)
	switch {
	case word == pointerWord:
		atomic.StorePointer((*unsafe.Pointer)(to), *(*unsafe.Pointer)(from))
	case unsafe.Sizeof(v) == 4:
		atomic.StoreUint32((*uint32)(to), *(*uint32)(from))
	default:
		atomic.StoreUintptr((*uintptr)(to), *(*uintptr)(from))
	}
}
