package bgpfile

// With add-path (RFC 7911) four bytes of identifier stand before each prefix, and
// nothing in the message says so. Writers older than RFC 8050 record such messages
// under a plain subtype, where a small identifier reads as a few default routes.
// So a list is taken to have identifiers only if the peer offered them and the
// bytes leave no doubt. If it merely looks so, it is refused.

import (
	"errors"
	"net/netip"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

var errUnmarkedAddPath = errors.New("the prefixes seem to have add-path identifiers, but the record's subtype says that they have none; " +
	"take a table dump, or record with a writer that follows RFC 8050")

// session is what a peer's OPEN and its updates so far have shown.
type session struct {
	routerID uint32
	families [2]struct {
		offered bool // the peer can send identifiers
		used    bool // and has
		guessed bool // a list that could have had them was read without
	}
}

func familyIndex(family bgp.Family) int { return int(family.Afi() - bgp.AFI_IP) }

// parseOpen learns nothing from a malformed message.
func parseOpen(body []byte) (s session) {
	c := cursor{data: body}
	c.take(5) // version, AS and hold time
	s.routerID = c.uint(4)
	for parameters := (cursor{data: c.take(c.uint8())}); len(parameters.data) > 0; {
		kind := parameters.uint8()
		capabilities := cursor{data: parameters.take(parameters.uint8())}
		for kind == bgp.BGP_OPT_CAPABILITY && len(capabilities.data) > 0 {
			code := bgp.BGPCapabilityCode(capabilities.uint8())
			offers := cursor{data: capabilities.take(capabilities.uint8())}
			for code == bgp.BGP_CAP_ADD_PATH && len(offers.data) > 0 {
				family, mode := offers.family(), bgp.BGPAddPathMode(offers.uint8())
				if isUnicast(family) && mode&bgp.BGP_ADD_PATH_SEND != 0 {
					s.families[familyIndex(family)].offered = true
				}
			}
		}
	}
	return s
}

// prefixes reads a list of a unicast family. Marked is the record's word on
// whether it has identifiers.
func (s *session) prefixes(data []byte, family bgp.Family, marked bool) ([]announcement, error) {
	known := &s.families[familyIndex(family)]
	if marked || known.used {
		return splitPrefixes(data, family, true)
	}
	plain, err := splitPrefixes(data, family, false)
	doubtful := err != nil || resemblesIdentifier(plain)
	if !doubtful && !known.offered {
		return plain, nil
	}
	identified, misfit := splitPrefixes(data, family, true)
	switch {
	case misfit != nil && err == nil && len(data) > 4 && data[0] == 0 && data[1] == 0:
		return nil, errUnmarkedAddPath // damaged as well, since no router sends a default route twice
	case misfit != nil:
		return plain, err
	case !doubtful:
		known.guessed = true
		return plain, nil
	case !known.offered || known.guessed:
		return nil, errUnmarkedAddPath
	}
	known.used = true
	return identified, nil
}

// resemblesIdentifier reports whether a list begins as an identifier below 2^24
// makes it: with a default route, and then with what no router would send with one.
func resemblesIdentifier(list []announcement) bool {
	if len(list) < 2 || list[0].prefix.Bits() != 0 {
		return false
	}
	seen := map[netip.Prefix]bool{}
	for i, a := range list {
		if seen[a.prefix] || i > 0 && a.prefix.Bits() < 8 || i > 0 && a.prefix.Addr().AsSlice()[0] == 0 {
			return true
		}
		seen[a.prefix] = true
	}
	return false
}

func splitPrefixes(data []byte, family bgp.Family, addPath bool) (list []announcement, err error) {
	c := cursor{data: data}
	for len(c.data) > 0 {
		list = append(list, announcement{id: c.pathID(addPath), prefix: c.nlri(family), addPath: addPath})
	}
	return list, c.err
}
