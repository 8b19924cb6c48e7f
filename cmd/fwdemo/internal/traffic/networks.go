package traffic

import (
	"math/bits"
	"net/netip"
	"strings"

	"github.com/hotfib/hotfib/internal/infile"
)

// A network's traffic is spread over 2^spreadBits parts of it.
const spreadBits = 4

// networks handles rows with a prefix length. In most logs that is the length of
// the route, beside a host's address. But a collector that adds up by network
// writes the network's address, and to count all of its traffic there would let
// one narrow entry seem to answer it.
type networks struct {
	hosts   bool // some address has bits beyond its length, so rows are no networks
	rows    int
	unclear int // rows without a usable length
}

func (n *networks) emit(out *output, record Record, mask string) error {
	if n.hosts {
		return out.emit(record)
	}
	length := prefixLength(mask)
	network := netip.PrefixFrom(record.Addr, length)
	if !network.IsValid() {
		n.unclear++
	}
	if length <= 0 || !network.IsValid() || network.IsSingleIP() {
		return out.emit(record)
	}
	if network != network.Masked() {
		n.hosts, n.unclear = true, 0
		return out.emit(record)
	}
	n.rows++
	partBits := min(spreadBits, record.Addr.BitLen()-length)
	left := record.Weight
	for i := range 1 << partBits {
		addr := network.Addr().AsSlice()
		// The low bits of i come first, so that a light row is spread too.
		for bit := range partBits {
			at := length + bit
			addr[at/8] |= byte(i>>bit&1) << (7 - at%8)
		}
		record.Addr, _ = netip.AddrFromSlice(addr)
		record.Addr = record.Addr.Unmap()
		parts := int64(1<<partBits - i)
		record.Weight = left/parts + min(left%parts, 1)
		if left -= record.Weight; record.Weight == 0 {
			break
		}
		if err := out.emit(record); err != nil {
			return err
		}
	}
	return nil
}

// prefixLength reads a length or a netmask, or returns -1.
func prefixLength(mask string) (length int) {
	if n, err := infile.Number("length", strings.TrimPrefix(mask, "/"), false); err == nil && n <= 128 {
		return int(n)
	}
	addr, err := infile.Addr("mask", mask)
	if err != nil {
		return -1
	}
	for _, b := range addr.AsSlice() {
		length += bits.OnesCount8(b)
	}
	return length
}
