package bgpfile

import (
	"fmt"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// attributes are the values of the path attributes that decide a route; nil is
// an absent one. Flags and all other attributes are never looked at: writers set
// them as they like, and one bad community must not cost a whole file.
type attributes [bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI + 1][]byte

func splitAttributes(data []byte) (attrs attributes, err error) {
	for c := (cursor{data: data}); len(c.data) > 0; {
		flags, code := bgp.BGPAttrFlag(c.uint8()), c.uint8()
		length := c.uint8()
		if flags&bgp.BGP_ATTR_FLAG_EXTENDED_LENGTH != 0 {
			length = length<<8 | c.uint8()
		}
		value := c.take(length)
		if c.err != nil {
			return attrs, fmt.Errorf("path attribute %d: %w", code, c.err)
		}
		if code < len(attrs) && attrs[code] == nil { // of duplicates, the first counts
			attrs[code] = value
		}
	}
	return attrs, nil
}

func isUnicast(family bgp.Family) bool { return family == bgp.RF_IPv4_UC || family == bgp.RF_IPv6_UC }

func (a *attributes) nextHop() (netip.Addr, error) {
	value := a[bgp.BGP_ATTR_TYPE_NEXT_HOP]
	addr, ok := netip.AddrFromSlice(value)
	if !ok && value != nil {
		return addr, fmt.Errorf("%v: a next hop of %d bytes", bgp.BGP_ATTR_TYPE_NEXT_HOP, len(value))
	}
	return addr, nil
}

// dumpedNextHop returns the next hop of a route in a table dump, if it has one.
func (a *attributes) dumpedNextHop(prefix netip.Prefix) (netip.Addr, error) {
	value := a[bgp.BGP_ATTR_TYPE_MP_REACH_NLRI]
	if len(value) == 0 || prefix.Addr().Is4() && a[bgp.BGP_ATTR_TYPE_NEXT_HOP] != nil {
		return a.nextHop()
	}
	// RFC 6396 abbreviates the attribute to a length and a next hop, but many
	// writers leave it whole, and then it begins with a family's zero byte.
	c := cursor{data: value}
	if value[0] == 0 && len(value) > 1 {
		c.family()
	}
	hop := c.reachHop()
	if c.err != nil {
		return hop, fmt.Errorf("%v: %w", bgp.BGP_ATTR_TYPE_MP_REACH_NLRI, c.err)
	}
	return hop, nil
}

// reachHop takes the next hop of MP_REACH_NLRI.
func (c *cursor) reachHop() netip.Addr {
	hop := c.take(c.uint8())
	if n := len(hop); n != 0 && n != 4 && n != 16 && n != 32 {
		c.fail(fmt.Errorf("a next hop of %d bytes", n))
	}
	addr, _ := netip.AddrFromSlice(hop[:min(len(hop), 16)]) // a link-local address may follow
	return addr
}

// number returns an attribute of the given size, or else otherwise.
func (a *attributes) number(code bgp.BGPAttrType, size int, otherwise uint32) uint32 {
	if len(a[code]) != size {
		return otherwise
	}
	return (&cursor{data: a[code]}).uint(size)
}

// merit counts a malformed attribute as absent.
func (a *attributes) merit(from speaker) merit {
	m := merit{
		localPref: a.number(bgp.BGP_ATTR_TYPE_LOCAL_PREF, 4, defaultLocalPref),
		origin:    uint8(a.number(bgp.BGP_ATTR_TYPE_ORIGIN, 1, 0)),
		med:       a.number(bgp.BGP_ATTR_TYPE_MULTI_EXIT_DISC, 4, 0),
		routerID:  a.number(bgp.BGP_ATTR_TYPE_ORIGINATOR_ID, 4, (&cursor{data: from.id.AsSlice()}).uint(4)),
		clusters:  uint16(len(a[bgp.BGP_ATTR_TYPE_CLUSTER_LIST]) / 4),
	}
	size := 2
	if from.as4 {
		size = 4
	}
	for c := (cursor{data: a[bgp.BGP_ATTR_TYPE_AS_PATH]}); len(c.data) > 0; {
		kind, count := c.uint8(), c.uint8()
		segment := cursor{data: c.take(count * size)}
		switch kind { // those of a confederation do not count
		case bgp.BGP_ASPATH_ATTR_TYPE_SEQ:
			if m.length == 0 {
				m.neighbour = segment.uint(size)
			}
			m.length += uint16(count)
		case bgp.BGP_ASPATH_ATTR_TYPE_SET:
			m.length++
		}
	}
	m.internal = from.isInternal(m.neighbour, a[bgp.BGP_ATTR_TYPE_LOCAL_PREF] != nil)
	return m
}
