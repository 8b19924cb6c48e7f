package bgp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/hotfib/hotfib/internal/cidr"
)

// update is what an UPDATE says of the families of its session. Decoding into a
// used one saves allocations.
type update struct {
	withdrawn []netip.Prefix
	// announced has the routes of the NLRI field, and those of MP_REACH_NLRI.
	announced [2]reach
	// endOfRIB is the family whose first pass is complete (RFC 4724), if any.
	endOfRIB kinds
	// malformed is why RFC 7606 would treat the announcements as withdrawals.
	malformed error
	// ordinary says that they are well formed, and mean no more than their next hop.
	ordinary bool
}

type reach struct {
	gateway  netip.Addr
	prefixes []netip.Prefix
}

func badUpdate(subcode uint8, data []byte, why string) error {
	return notify(codec.BGP_ERROR_UPDATE_MESSAGE_ERROR, subcode, slices.Clone(data), "malformed UPDATE: "+why)
}

// decode reads the body of an UPDATE. An error means that its prefixes cannot be
// told for certain, and so ends the session.
func (u *update) decode(body []byte, t terms) error {
	*u = update{withdrawn: u.withdrawn[:0], announced: [2]reach{{prefixes: u.announced[0].prefixes[:0]}, {prefixes: u.announced[1].prefixes[:0]}}}
	withdrawn, rest, ok := cutField(body)
	list, nlri, okToo := cutField(rest)
	if !ok || !okToo {
		return badUpdate(codec.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, nil, "its fields are longer than the message")
	}
	var attrs attributes
	overrun := attrs.split(list)
	if overrun != nil && !errors.Is(overrun, errOverrun) {
		return overrun
	}
	if len(nlri) == 0 {
		attrs[codec.BGP_ATTR_TYPE_NEXT_HOP] = attribute{} // RFC 4760, section 3
	}
	mpReach, mpUnreach := attrs[codec.BGP_ATTR_TYPE_MP_REACH_NLRI], attrs[codec.BGP_ATTR_TYPE_MP_UNREACH_NLRI]

	plain := &u.announced[0]
	plain.gateway, _ = netip.AddrFromSlice(attrs[codec.BGP_ATTR_TYPE_NEXT_HOP].value)
	err := cmp.Or(decodePrefixes(&u.withdrawn, withdrawn, codec.RF_IPv4_UC, t), decodePrefixes(&plain.prefixes, nlri, codec.RF_IPv4_UC, t))
	if err != nil {
		return badUpdate(codec.BGP_ERROR_SUB_INVALID_NETWORK_FIELD, nil, err.Error())
	}
	for _, attr := range []attribute{mpUnreach, mpReach} {
		if err := u.decodeMultiprotocol(attr, t); err != nil {
			return badUpdate(codec.BGP_ERROR_SUB_OPTIONAL_ATTRIBUTE_ERROR, attr.whole, fmt.Sprintf("%v: %v", attr.code(), err))
		}
	}

	u.malformed = cmp.Or(overrun, attrs.malformed(t.as4))
	switch {
	case len(nlri) > 0 || mpReach.present():
		u.malformed = cmp.Or(u.malformed, attrs.missing(len(nlri) > 0))
		u.ordinary = u.malformed == nil && attrs.ordinary(t.ourID)
	case u.malformed != nil: // RFC 7606, section 5.2: the error may have hidden the prefixes
		return badUpdate(codec.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, nil, u.malformed.Error())
	case len(withdrawn) > 0:
	case len(list) == 0:
		u.endOfRIB = ipv4
	case len(mpUnreach.value) == 3 && len(mpUnreach.whole) == len(list):
		u.endOfRIB = kindOfFamily(decodeFamily(mpUnreach.value))
	}
	return nil
}

// cutField splits off a field that begins with its length.
func cutField(data []byte) (field, rest []byte, ok bool) {
	if len(data) < 2 {
		return nil, nil, false
	}
	end := 2 + int(binary.BigEndian.Uint16(data))
	if end > len(data) {
		return nil, nil, false
	}
	return data[2:end], data[end:], true
}

func decodeFamily(value []byte) codec.Family {
	return codec.NewFamily(binary.BigEndian.Uint16(value), value[2])
}

// decodeMultiprotocol reads MP_REACH_NLRI or MP_UNREACH_NLRI (RFC 4760).
func (u *update) decodeMultiprotocol(attr attribute, t terms) error {
	switch {
	case !attr.present():
		return nil
	case !attr.rightFlags():
		return fmt.Errorf("the flags are %#x", uint8(attr.flags()))
	case len(attr.value) < 3:
		return errors.New("no family")
	}
	family, rest := decodeFamily(attr.value), attr.value[3:]
	switch {
	case t.carries&kindOfFamily(family) == 0:
		return nil
	case attr.code() == codec.BGP_ATTR_TYPE_MP_UNREACH_NLRI:
		return decodePrefixes(&u.withdrawn, rest, family, t)
	case len(rest) < 2 || len(rest) < 2+int(rest[0]):
		return errors.New("the next hop overruns it")
	}
	size := int(rest[0])
	hop, nlri := rest[1:1+size], rest[2+size:] // a reserved byte lies between
	if size != 16 && size != 32 && (size != 4 || family != codec.RF_IPv4_UC) {
		return fmt.Errorf("a next hop of %d bytes", size)
	}
	gateway, _ := netip.AddrFromSlice(hop[:min(size, 16)]) // a link-local address may follow
	u.announced[1].gateway = gateway.Unmap()
	return decodePrefixes(&u.announced[1].prefixes, nlri, family, t)
}

// decodePrefixes appends to a list. It leaves out IPv4-mapped prefixes, which no
// router forwards by, and which a table would take for IPv4 routes.
func decodePrefixes(list *[]netip.Prefix, data []byte, family codec.Family, t terms) error {
	for len(data) > 0 {
		nlri, err := codec.NLRIFromSlice(family, data)
		if err != nil {
			return fmt.Errorf("a prefix of length %d: %w", data[0], err)
		}
		data = data[nlri.Len():]
		prefix := nlri.(*codec.IPAddrPrefix).Prefix
		if t.carries&kindOfFamily(family) != 0 && !cidr.Covers(cidr.Mapped, prefix) {
			*list = append(*list, prefix)
		}
	}
	return nil
}
