package xdp

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/hotfib/hotfib/internal/cidr"
)

// A filter has a bit for each 16-bit number.
type filter [len(bpfState{}.LocalFilter)]uint32

func (f *filter) set(n uint32) { f[n/32] |= 1 << (n % 32) }

func (f *filter) share(with []uint32) {
	for i, word := range f {
		if atomic.LoadUint32(&with[i]) != word {
			atomic.StoreUint32(&with[i], word)
		}
	}
}

// SetLocals replaces the set of this host's addresses, which for IPv4 may be
// whole prefixes. The program passes the packets from and to them.
func (d *Datapath) SetLocals(prefixes map[netip.Prefix]bool) error {
	m := d.maps[bpfMapLocals]
	var hashes, blocks filter
	for p := range prefixes {
		if p.IsSingleIP() {
			hashes.set(localHash(p.Addr()))
		} else {
			for n, last := block(p.Addr()), block(cidr.Last(p)); n <= last; n++ {
				blocks.set(n)
			}
		}
		if !d.locals[p] {
			if err := m.Put(localKey(p), uint32(0)); err != nil {
				return fmt.Errorf("adding the local address %v: %w", p, err)
			}
			d.locals[p] = true
		}
	}
	hashes.share(d.state.LocalFilter[:])
	blocks.share(d.state.LocalBlocks[:])
	for p := range d.locals {
		if !prefixes[p] {
			if err := m.Delete(localKey(p)); err != nil {
				return fmt.Errorf("removing the local address %v: %w", p, err)
			}
			delete(d.locals, p)
		}
	}
	return nil
}

// PassesOnSight says why the program never looks up an address, or is empty.
func (d *Datapath) PassesOnSight(addr netip.Addr) string {
	for _, p := range martians {
		if p.Contains(addr) {
			return fmt.Sprintf("no router forwards %v", p)
		}
	}
	for p := range d.locals {
		if p.Contains(addr) {
			return "it is an address of this host, or of a whole subnet"
		}
	}
	return ""
}

// martians are those of is_martian.
var martians = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("255.255.255.255/32"),
	netip.MustParsePrefix("::/64"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

func localKey(p netip.Prefix) []byte {
	return trieKey(netip.PrefixFrom(netip.AddrFrom16(p.Addr().As16()), p.Bits()+128-p.Addr().BitLen()))
}

func block(a netip.Addr) uint32 { return uint32(binary.BigEndian.Uint16(a.AsSlice())) }

func localHash(a netip.Addr) uint32 {
	var hash uint32
	for b := a.AsSlice(); len(b) > 0; b = b[4:] {
		hash ^= binary.NativeEndian.Uint32(b)
	}
	return hash * 0x9e3779b1 >> 16
}
