package tcam

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/hotfib/hotfib/internal/cidr"
)

// maxSlots is far above any real TCAM, and keeps a mistyped size from taking
// all memory.
const maxSlots = 1 << 26

// ErrInvalidRule reports a rule whose value or mask is not valid, or whose two
// are of different families.
var ErrInvalidRule = errors.New("tcam: invalid rule")

// Rule is the content of a slot. It matches the addresses of Value's family
// that equal Value in every bit that is set in Mask. Any mask will do. It is a
// plain value, and the zero Rule is not valid.
type Rule[V any] struct {
	Value, Mask netip.Addr
	Result      V
}

// Table is a ternary matcher with a fixed number of slots.
//
// Make one with [NewTable]; the zero Table has no slots. All methods are safe
// for concurrent use. A match takes no lock, allocates nothing, and sees each
// write either whole or not at all.
type Table[V any] struct {
	index index[V]

	mu    sync.Mutex
	slots []*row[V]
}

// row is a rule in its slot. It never changes.
type row[V any] struct {
	result      V
	slot        int
	value, mask cidr.Key
	is4         bool
}

// NewTable returns a table of empty slots, at most 2^26 of them.
func NewTable[V any](slots int) (*Table[V], error) {
	t := new(Table[V])
	if err := t.init(slots); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Table[V]) init(slots int) error {
	if slots < 0 || slots > maxSlots {
		return fmt.Errorf("tcam: %d slots is not from 0 to %d", slots, maxSlots)
	}
	t.slots, t.index.rootBits = make([]*row[V], slots), rootBitsFor(slots)
	return nil
}

// Slots returns the number of slots.
func (t *Table[V]) Slots() int { return len(t.slots) }

// Match returns the result and the number of the lowest slot that matches addr.
// Rules whose masks are prefixes cost one trie lookup in all; the others are
// tried one by one.
func (t *Table[V]) Match(addr netip.Addr) (result V, slot int, ok bool) {
	if r := t.index.match(addr); r != nil {
		return r.result, r.slot, true
	}
	return result, 0, false
}

// Set writes a rule over whatever the slot holds. The bits of its value that
// are outside the mask are ignored, as are zones. An IPv4-mapped value is IPv4
// if the mask is IPv4 or covers the 96 bits that make it mapped.
func (t *Table[V]) Set(slot int, rule Rule[V]) error {
	value, mask := rule.Value, rule.Mask
	if value.Is4In6() && mask.Is6() && cidr.KeyOf(mask).Common(cidr.Mask(128)) >= cidr.Mapped.Bits() {
		mask = netip.AddrFrom4([4]byte(mask.AsSlice()[12:]))
	}
	if mask.Is4() {
		value = value.Unmap()
	}
	if !value.IsValid() || value.BitLen() != mask.BitLen() {
		return fmt.Errorf("%w: value %v, mask %v", ErrInvalidRule, rule.Value, rule.Mask)
	}
	key := cidr.KeyOf(mask)
	return t.write(slot, &row[V]{rule.Result, slot, cidr.KeyOf(value).And(key), key, value.Is4()})
}

// Delete empties a slot.
func (t *Table[V]) Delete(slot int) error { return t.write(slot, nil) }

// Get returns the rule in a slot, if there is one.
func (t *Table[V]) Get(slot int) (rule Rule[V], ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if slot < 0 || slot >= len(t.slots) || t.slots[slot] == nil {
		return rule, false
	}
	r := t.slots[slot]
	return Rule[V]{r.value.Addr(r.is4), r.mask.Addr(r.is4), r.result}, true
}

func (t *Table[V]) write(slot int, r *row[V]) error {
	if slot < 0 || slot >= len(t.slots) {
		return fmt.Errorf("tcam: no slot %d among %d", slot, len(t.slots))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.index.replace(t.slots[slot], r)
	t.slots[slot] = r
	return nil
}
