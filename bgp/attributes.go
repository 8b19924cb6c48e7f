package bgp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// The path attributes of an UPDATE are split and judged here, by RFC 7606. The
// codec's decoder for a whole UPDATE loses the prefixes after some errors, and
// takes apart many attributes that decide nothing for us.

// attribute is one path attribute, still encoded. The zero attribute is absent.
type attribute struct{ whole, value []byte }

func (a attribute) present() bool            { return a.whole != nil }
func (a attribute) flags() codec.BGPAttrFlag { return codec.BGPAttrFlag(a.whole[0]) }
func (a attribute) code() codec.BGPAttrType  { return codec.BGPAttrType(a.whole[1]) }

// attributes holds the first attribute of each type, up to the last that we know.
type attributes [codec.BGP_ATTR_TYPE_PREFIX_SID + 1]attribute

func isMultiprotocol(code codec.BGPAttrType) bool {
	return code == codec.BGP_ATTR_TYPE_MP_REACH_NLRI || code == codec.BGP_ATTR_TYPE_MP_UNREACH_NLRI
}

// errOverrun reports that the last attribute does not end where the list does.
var errOverrun = errors.New("an attribute overruns the list")

// split fills a from a list. Any error but errOverrun ends the session.
func (a *attributes) split(list []byte) error {
	for len(list) > 0 {
		attr, ok := cutAttribute(list)
		if !ok {
			if len(list) > 1 && isMultiprotocol(codec.BGPAttrType(list[1])) {
				return badUpdate(codec.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, nil, "a list of prefixes overruns the attributes")
			}
			return errOverrun // section 4
		}
		list = list[len(attr.whole):]
		code := attr.code()
		_, known := codec.PathAttrFlags[code]
		switch {
		case !known && attr.flags()&codec.BGP_ATTR_FLAG_OPTIONAL == 0:
			return badUpdate(codec.BGP_ERROR_SUB_UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE, attr.whole, fmt.Sprintf("attribute %d is unknown and not optional", code))
		case int(code) >= len(a):
		case !a[code].present():
			a[code] = attr
		case isMultiprotocol(code): // section 3 (g)
			return badUpdate(codec.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, nil, fmt.Sprintf("%v appears twice", code))
		}
	}
	return nil
}

func cutAttribute(list []byte) (attribute, bool) {
	header := 3
	if codec.BGPAttrFlag(list[0])&codec.BGP_ATTR_FLAG_EXTENDED_LENGTH != 0 {
		header = 4
	}
	if len(list) < header {
		return attribute{}, false
	}
	length := int(list[2])
	if header == 4 {
		length = int(binary.BigEndian.Uint16(list[2:]))
	}
	if len(list) < header+length {
		return attribute{}, false
	}
	return attribute{list[:header+length], list[header : header+length]}, true
}

// rightFlags reports whether the Optional and Transitive bits fit the type.
func (a attribute) rightFlags() bool {
	const class = codec.BGP_ATTR_FLAG_OPTIONAL | codec.BGP_ATTR_FLAG_TRANSITIVE
	return a.flags()&class == codec.PathAttrFlags[a.code()]&class
}

// shapes lists the attributes that spoil their routes if they are malformed
// (section 7, and RFC 8092). Any other is discarded unread, whatever it holds.
var shapes = []struct {
	code    codec.BGPAttrType
	size    int  // of the value, or 0 for any
	repeats bool // the value is one or more items of that size
}{
	{codec.BGP_ATTR_TYPE_ORIGIN, 1, false},
	{codec.BGP_ATTR_TYPE_AS_PATH, 0, false},
	{codec.BGP_ATTR_TYPE_NEXT_HOP, 4, false},
	{codec.BGP_ATTR_TYPE_MULTI_EXIT_DISC, 4, false},
	{codec.BGP_ATTR_TYPE_LOCAL_PREF, 4, false},
	{codec.BGP_ATTR_TYPE_COMMUNITIES, 4, true},
	{codec.BGP_ATTR_TYPE_ORIGINATOR_ID, 4, false},
	{codec.BGP_ATTR_TYPE_CLUSTER_LIST, 4, true},
	{codec.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES, 8, true},
	{codec.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES, 20, true},
	{codec.BGP_ATTR_TYPE_LARGE_COMMUNITY, 12, true},
}

// malformed names an attribute that is present and wrong.
func (a *attributes) malformed(as4 bool) error {
	for _, shape := range shapes {
		attr := a[shape.code]
		switch n := len(attr.value); {
		case !attr.present():
		case !attr.rightFlags():
			return fmt.Errorf("%v has the flags %#x", shape.code, uint8(attr.flags()))
		case shape.size > 0 && n != shape.size && (!shape.repeats || n == 0 || n%shape.size != 0):
			return fmt.Errorf("%v has %d bytes", shape.code, n)
		}
	}
	if origin := a[codec.BGP_ATTR_TYPE_ORIGIN]; origin.present() && origin.value[0] > codec.BGP_ORIGIN_ATTR_TYPE_INCOMPLETE {
		return fmt.Errorf("%v has the value %d", origin.code(), origin.value[0])
	}
	if path := a[codec.BGP_ATTR_TYPE_AS_PATH]; path.present() {
		if err := new(codec.PathAttributeAsPath).DecodeFromBytes(path.whole, &codec.MarshallingOption{Use2ByteAS: !as4}); err != nil {
			return fmt.Errorf("%v: %s", path.code(), err.Error()) // not wrapped: the codec's error would end the session
		}
	}
	return nil
}

// missing names an attribute that announcements need. Only those outside
// MP_REACH_NLRI need a NEXT_HOP.
func (a *attributes) missing(needNextHop bool) error {
	need := func(code codec.BGPAttrType) error {
		if a[code].present() {
			return nil
		}
		return fmt.Errorf("%v is missing", code)
	}
	err := cmp.Or(need(codec.BGP_ATTR_TYPE_ORIGIN), need(codec.BGP_ATTR_TYPE_AS_PATH))
	if err == nil && needNextHop {
		return need(codec.BGP_ATTR_TYPE_NEXT_HOP)
	}
	return err
}

// ordinary reports whether the next hop is all that there is to the routes. It
// is not for a blackhole (RFC 7999) or a tunnel, nor for an entry of ours that
// has come back to us (RFC 4456).
func (a *attributes) ordinary(ourID netip.Addr) bool {
	for community := range slices.Chunk(a[codec.BGP_ATTR_TYPE_COMMUNITIES].value, 4) {
		if binary.BigEndian.Uint32(community) == uint32(codec.COMMUNITY_BLACKHOLE) {
			return false
		}
	}
	originator, _ := netip.AddrFromSlice(a[codec.BGP_ATTR_TYPE_ORIGINATOR_ID].value)
	return originator != ourID && !a[codec.BGP_ATTR_TYPE_TUNNEL_ENCAP].present() && !a[codec.BGP_ATTR_TYPE_PREFIX_SID].present()
}
