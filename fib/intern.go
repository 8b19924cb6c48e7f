package fib

import (
	"encoding/binary"
	"runtime"
	"sync"
	"weak"
)

// interned finds the one action for each content. It holds them weakly, so that
// next hops which come and go for years leave nothing behind. Package unique
// would do the same, but only for comparable values, and hops are a slice.
var interned = struct {
	sync.Mutex
	actions map[string]weak.Pointer[action]
}{actions: map[string]weak.Pointer[action]{}}

func intern(kind Kind, hops []NextHop) Action {
	key := appendKey(make([]byte, 0, 64), kind, hops)
	interned.Lock()
	defer interned.Unlock()
	a := interned.actions[string(key)].Value()
	if a == nil {
		a = &action{kind: kind, hops: hops}
		name := string(key)
		interned.actions[name] = weak.Make(a)
		runtime.AddCleanup(a, forget, name)
	}
	return Action{a}
}

func forget(name string) {
	interned.Lock()
	defer interned.Unlock()
	// The same content may have been interned anew since the old action died.
	if interned.actions[name].Value() == nil {
		delete(interned.actions, name)
	}
}

func appendKey(key []byte, kind Kind, hops []NextHop) []byte {
	key = append(key, byte(kind))
	for _, hop := range hops {
		gateway := hop.Gateway.As16()
		key = append(append(key, byte(hop.Gateway.BitLen())), gateway[:]...)
		key = append(binary.AppendUvarint(key, uint64(len(hop.Gateway.Zone()))), hop.Gateway.Zone()...)
		key = binary.AppendVarint(key, int64(hop.Interface))
		key = binary.AppendUvarint(key, uint64(hop.Weight))
		key = append(binary.AppendUvarint(key, uint64(len(hop.Label))), hop.Label...)
	}
	return key
}
