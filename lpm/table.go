package lpm

import (
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/hotfib/hotfib/internal/cidr"
)

// ErrInvalidPrefix reports a prefix that is not valid, such as the zero Prefix.
var ErrInvalidPrefix = cidr.ErrInvalid

// Table maps prefixes to values.
//
// The zero Table is empty and ready. It must not be copied after first use. All
// methods are safe for concurrent use. Changes take turns; reads take no lock
// and allocate nothing. A lookup gives an answer that was right for its address
// at some instant during the call.
type Table[V any] struct {
	values values[V]
	mu     sync.Mutex
	size   atomic.Int64
	_      [64]byte // keeps what every change writes off the line that every lookup reads
	v4     family
	_      [64]byte
	v6     family
}

func (t *Table[V]) family(is4 bool) *family {
	if is4 {
		return &t.v4
	}
	return &t.v6
}

// locate applies the input rules to a prefix.
func locate(prefix netip.Prefix) (p path, is4 bool, err error) {
	// Any other prefix only needs masking, which costs far less on its key.
	if !prefix.IsValid() || prefix.Addr().Is4In6() {
		if prefix, err = cidr.Prefix(prefix); err != nil {
			return path{}, false, err
		}
	}
	return path{key: cidr.KeyOf(prefix.Addr())}.cut(prefix.Bits()), prefix.Addr().Is4(), nil
}

// Len returns the number of prefixes.
func (t *Table[V]) Len() int { return int(t.size.Load()) }

// Insert adds prefix with the given value, or replaces its value.
func (t *Table[V]) Insert(prefix netip.Prefix, value V) error {
	p, is4, err := locate(prefix)
	if err != nil {
		return fmt.Errorf("lpm: insert: %w", err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.insert(p, is4, value)
	return nil
}

func (t *Table[V]) insert(p path, is4 bool, value V) {
	id := t.values.acquire(value)
	if old := t.family(is4).change(p, id, is4, t.values.fitNarrow()); old != 0 {
		t.values.release(old)
	} else {
		t.size.Add(1)
	}
}

// Delete removes prefix. It is no error if the table does not hold it.
func (t *Table[V]) Delete(prefix netip.Prefix) error {
	_, _, err := t.Remove(prefix)
	return err
}

// Remove is like [Table.Delete], and also says whether the table held the
// prefix, and with what value.
func (t *Table[V]) Remove(prefix netip.Prefix) (old V, found bool, err error) {
	p, is4, err := locate(prefix)
	if err != nil {
		return old, false, fmt.Errorf("lpm: delete: %w", err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.family(is4)
	id := f.change(p, 0, is4, t.values.fitNarrow())
	if id == 0 {
		return old, false, nil
	}
	old, _ = t.values.era.Load().get(id)
	t.values.release(id)
	t.size.Add(-1)
	if x := f.index.Load(); x != nil && len(x.retired) >= retiredPerEra {
		t.values.endEra()
		x.recycle()
	}
	return old, true, nil
}

// Get returns the value of exactly this prefix.
func (t *Table[V]) Get(prefix netip.Prefix) (value V, ok bool) {
	p, is4, err := locate(prefix)
	if err != nil {
		return value, false
	}
	return t.get(p, is4)
}

func (t *Table[V]) get(p path, is4 bool) (value V, ok bool) {
	for {
		e := t.values.era.Load()
		place := t.family(is4).find(p)
		if place == nil {
			return value, false
		}
		if value, ok := t.values.confirm(e, atomic.LoadUint32(place)); ok {
			return value, true
		}
	}
}
