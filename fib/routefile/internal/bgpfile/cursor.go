package bgpfile

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/hotfib/hotfib/internal/infile"
)

// cursor takes fields from a record. After a failure they are all zero.
type cursor struct {
	data []byte
	err  error
}

func (c *cursor) fail(err error) { c.data, c.err = nil, cmp.Or(c.err, err) }

func (c *cursor) take(n int) []byte {
	if n > len(c.data) {
		c.fail(errors.New("a field runs past the end of the record"))
		return nil
	}
	field := c.data[:n:n]
	c.data = c.data[n:]
	return field
}

func (c *cursor) uint(size int) (n uint32) {
	for _, b := range c.take(size) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (c *cursor) uint8() int  { return int(c.uint(1)) }
func (c *cursor) uint16() int { return int(c.uint(2)) }

func (c *cursor) family() bgp.Family { return bgp.NewFamily(uint16(c.uint(2)), uint8(c.uint(1))) }

func (c *cursor) pathID(addPath bool) uint32 {
	if addPath {
		return c.uint(4)
	}
	return 0
}

func (c *cursor) addr(afi uint16) (addr netip.Addr) {
	switch afi {
	case bgp.AFI_IP:
		addr, _ = netip.AddrFromSlice(c.take(4))
	case bgp.AFI_IP6:
		addr, _ = netip.AddrFromSlice(c.take(16))
	default:
		c.fail(fmt.Errorf("address family %d is neither IPv4 nor IPv6", afi))
	}
	return addr
}

// nlri takes a prefix of a unicast family.
func (c *cursor) nlri(family bgp.Family) netip.Prefix {
	nlri, err := bgp.NLRIFromSlice(family, c.data)
	if err != nil {
		c.fail(fmt.Errorf("bad prefix: %w", err))
		return netip.Prefix{}
	}
	c.take(nlri.Len())
	return nlri.(*bgp.IPAddrPrefix).Prefix
}

// finish fails unless the record was taken exactly.
func (c *cursor) finish() error {
	if len(c.data) > 0 {
		return fmt.Errorf("the record has %s left over", infile.Count(len(c.data), "byte"))
	}
	return c.err
}
