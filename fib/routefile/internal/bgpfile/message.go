package bgpfile

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/hotfib/hotfib/internal/infile"
)

// message reads a BGP message (RFC 4271, section 4).
func (r *mrtReader) message(from speaker, c *cursor, addPath bool) error {
	size := len(c.data)
	c.take(16) // marker
	length, messageType := c.uint16(), c.uint8()
	switch {
	case c.err != nil:
		return r.blame(from.addr, c.err)
	case length != size:
		return r.blame(from.addr, fmt.Errorf("the BGP message claims %d bytes but has %d", length, size))
	case messageType != bgp.BGP_MSG_OPEN && messageType != bgp.BGP_MSG_UPDATE:
		return nil
	}
	s := r.sessions[from.addr]
	if s == nil {
		if len(r.sessions) == maxPeers {
			return fmt.Errorf("%w: more than %d peers", infile.ErrLimit, maxPeers)
		}
		s = new(session)
		r.sessions[from.addr] = s
	}
	if messageType == bgp.BGP_MSG_OPEN {
		*s = parseOpen(c.data)
		return nil
	}
	u, err := r.parseUpdate(c, s, addPath)
	if err != nil {
		return r.blame(from.addr, err)
	}
	// Withdrawals go first: a prefix in both lists is announced.
	for _, p := range u.withdrawn {
		if err := r.withdraw(from.addr, p.prefix, p.id); err != nil {
			return err
		}
	}
	merit := u.attrs.merit(from)
	if merit.routerID == 0 {
		merit.routerID = s.routerID
	}
	for _, a := range u.announced {
		a.merit = merit
		if err := r.announce(from, a); err != nil {
			return err
		}
	}
	return nil
}

type update struct {
	attrs                attributes
	withdrawn, announced []announcement
}

// parseUpdate reads the body of an UPDATE (RFC 4271, section 4.3, and RFC 4760).
func (r *mrtReader) parseUpdate(c *cursor, s *session, addPath bool) (u update, err error) {
	withdrawn := &cursor{data: c.take(c.uint16())}
	if u.attrs, err = splitAttributes(c.take(c.uint16())); err != nil {
		return u, err
	}
	list := func(to *[]announcement, c *cursor, family bgp.Family, nextHop netip.Addr) {
		if err = cmp.Or(err, c.err); err != nil || len(c.data) == 0 {
			return
		}
		var paths []announcement
		paths, err = s.prefixes(c.data, family, addPath)
		for _, a := range paths {
			a.nextHop = nextHop
			*to = append(*to, a)
		}
	}
	nextHop, err := u.attrs.nextHop()
	list(&u.withdrawn, withdrawn, bgp.RF_IPv4_UC, netip.Addr{})
	list(&u.announced, c, bgp.RF_IPv4_UC, nextHop)
	for _, code := range [...]bgp.BGPAttrType{bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI, bgp.BGP_ATTR_TYPE_MP_REACH_NLRI} {
		if u.attrs[code] == nil {
			continue
		}
		mp := &cursor{data: u.attrs[code]}
		switch family := mp.family(); {
		case mp.err == nil && !isUnicast(family):
			r.omitted[otherFamilies]++
		case code == bgp.BGP_ATTR_TYPE_MP_UNREACH_NLRI:
			list(&u.withdrawn, mp, family, netip.Addr{})
		default:
			hop := mp.reachHop()
			mp.take(1) // reserved
			list(&u.announced, mp, family, hop)
		}
	}
	return u, err
}
