package cidr

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// Key is an address as a 128-bit number. An IPv4 address fills the top 32
// bits, so that a prefix length counts from the same end in both families.
type Key struct{ Hi, Lo uint64 }

// KeyOf returns the key of the valid address a. It does not unmap a.
func KeyOf(a netip.Addr) Key {
	if a.Is4() {
		b := a.As4()
		return Key{Hi: uint64(binary.BigEndian.Uint32(b[:])) << 32}
	}
	b := a.As16()
	return Key{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

// Mask returns the key whose top n bits are set, for n from 0 to 128.
func Mask(n int) Key {
	return Key{^(^uint64(0) >> uint(n)), ^uint64(0) << uint(128-n)}
}

// And returns the bits that are set in both k and m.
func (k Key) And(m Key) Key { return Key{k.Hi & m.Hi, k.Lo & m.Lo} }

// Common returns how many leading bits k and o share.
func (k Key) Common(o Key) int {
	if d := k.Hi ^ o.Hi; d != 0 {
		return bits.LeadingZeros64(d)
	}
	return 64 + bits.LeadingZeros64(k.Lo^o.Lo)
}

// Addr returns k as an IPv4 or an IPv6 address.
func (k Key) Addr(is4 bool) netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], k.Hi)
	if is4 {
		return netip.AddrFrom4([4]byte(b[:4]))
	}
	binary.BigEndian.PutUint64(b[8:], k.Lo)
	return netip.AddrFrom16(b)
}

// MaxKey is the end of either family's address space. An IPv4 address stands
// for all the keys that share its 32 bits.
var MaxKey = Mask(128)

// The ends of [Mapped].
var (
	MappedFirst = KeyOf(Mapped.Addr())
	MappedLast  = MappedFirst.Last(Mapped.Bits())
)

// Less reports whether k comes before o.
func (k Key) Less(o Key) bool { return k.Hi < o.Hi || k.Hi == o.Hi && k.Lo < o.Lo }

// Min returns the earlier of k and o.
func (k Key) Min(o Key) Key {
	if k.Less(o) {
		return k
	}
	return o
}

// Next returns k+1, and wraps around.
func (k Key) Next() Key {
	lo, carry := bits.Add64(k.Lo, 1, 0)
	return Key{k.Hi + carry, lo}
}

// Prev returns k-1, and wraps around.
func (k Key) Prev() Key {
	lo, borrow := bits.Sub64(k.Lo, 1, 0)
	return Key{k.Hi - borrow, lo}
}

// Last returns the highest key that shares its first n bits with k.
func (k Key) Last(n int) Key {
	m := Mask(n)
	return Key{k.Hi | ^m.Hi, k.Lo | ^m.Lo}
}
