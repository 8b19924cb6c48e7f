package bgp

import (
	"net/netip"
	"slices"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

const (
	// prefixesPerMessage of 17 bytes each leave room for the attributes.
	prefixesPerMessage = 230
	localPreference    = 100
)

// batch is changes to a switch, grouped as UPDATE messages need them. The zero
// batch is empty.
type batch struct {
	size                 int
	withdrawn, announced []group
	index                map[path]int // into one of the two
}

// path is what the prefixes of one UPDATE share. Withdrawals have no gateway.
type path struct {
	family  codec.Family
	gateway netip.Addr
}

type group struct {
	path
	prefixes []codec.PathNLRI
}

func (b *batch) add(prefix netip.Prefix, gateway netip.Addr) {
	groups := &b.withdrawn
	if gateway.IsValid() {
		groups = &b.announced
	}
	key := path{familyOf(prefix), gateway}
	i, ok := b.index[key]
	if !ok {
		if b.index == nil {
			b.index = map[path]int{}
		}
		i = len(*groups)
		b.index[key] = i
		*groups = append(*groups, group{path: key})
	}
	nlri, _ := codec.NewIPAddrPrefix(prefix) // it is valid
	(*groups)[i].prefixes = append((*groups)[i].prefixes, codec.PathNLRI{NLRI: nlri})
	b.size++
}

// messages puts the withdrawals first.
func (b *batch) messages() ([]*codec.BGPMessage, error) {
	var messages []*codec.BGPMessage
	for _, g := range slices.Concat(b.withdrawn, b.announced) {
		encode := g.withdrawal
		if g.gateway.IsValid() {
			encode = g.announcement
		}
		for prefixes := range slices.Chunk(g.prefixes, prefixesPerMessage) {
			m, err := encode(prefixes)
			if err != nil {
				return nil, err
			}
			messages = append(messages, m)
		}
	}
	return messages, nil
}

func (p path) withdrawal(prefixes []codec.PathNLRI) (*codec.BGPMessage, error) {
	if p.family == codec.RF_IPv4_UC {
		return codec.NewBGPUpdateMessage(prefixes, nil, nil), nil
	}
	unreach, err := codec.NewPathAttributeMpUnreachNLRI(p.family, prefixes)
	return codec.NewBGPUpdateMessage(nil, []codec.PathAttributeInterface{unreach}, nil), err
}

func (p path) announcement(prefixes []codec.PathNLRI) (*codec.BGPMessage, error) {
	attrs := []codec.PathAttributeInterface{
		codec.NewPathAttributeOrigin(codec.BGP_ORIGIN_ATTR_TYPE_INCOMPLETE),
		codec.NewPathAttributeAsPath(nil),
		codec.NewPathAttributeLocalPref(localPreference),
		// The prefixes are made up: passed on, they would be a hijack.
		codec.NewPathAttributeCommunities([]uint32{uint32(codec.COMMUNITY_NO_ADVERTISE)}),
	}
	if p.gateway.Is4() {
		nextHop, err := codec.NewPathAttributeNextHop(p.gateway)
		return codec.NewBGPUpdateMessage(nil, slices.Insert(attrs, 2, codec.PathAttributeInterface(nextHop)), prefixes), err
	}
	// RFC 7606, section 5.1, wants this attribute first.
	reach, err := codec.NewPathAttributeMpReachNLRI(p.family, prefixes, p.gateway)
	return codec.NewBGPUpdateMessage(nil, slices.Insert(attrs, 0, codec.PathAttributeInterface(reach)), nil), err
}
