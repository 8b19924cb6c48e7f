package kernel

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// cause is an event upon which the kernel may have changed routes in silence.
// The zero cause is none.
type cause struct {
	what    string // for the reason of a suspension
	family  uint8  // or zero for both
	changes func(*route) bool
}

func (c cause) affects(family uint8, g *group) bool {
	return (c.family == 0 || c.family == family) && slices.ContainsFunc(g.routes, c.changes)
}

// network follows the links, addresses and nexthop objects that routes depend
// on, just far enough to tell which of their events are causes, and for what.
type network struct {
	links     map[int]link
	addresses map[attachment]map[string]bool
	nexthops  map[uint32]nexthop
	// nexthopsStale says that some may have gone with a link, which has no event.
	nexthopsStale bool
}

// attachment is one family on one link.
type attachment struct {
	family uint8
	link   int
}

func newNetwork() *network {
	return &network{links: map[int]link{}, addresses: map[attachment]map[string]bool{}, nexthops: map[uint32]nexthop{}}
}

func readNetwork(s *nlsock.Socket) (*network, error) {
	n := newNetwork()
	for _, table := range []struct {
		name       string
		get, add   uint16
		headerSize int
	}{
		{"links", unix.RTM_GETLINK, unix.RTM_NEWLINK, unix.SizeofIfInfomsg},
		{"addresses", unix.RTM_GETADDR, unix.RTM_NEWADDR, unix.SizeofIfAddrmsg},
		{"nexthops", unix.RTM_GETNEXTHOP, unix.RTM_NEWNEXTHOP, sizeofNhmsg},
	} {
		bodies, err := s.List(table.get, table.headerSize, unix.AF_UNSPEC)
		if err != nil {
			return nil, fmt.Errorf("reading %s: %w", table.name, err)
		}
		for _, body := range bodies {
			n.update(nlsock.Message{Kind: table.add, Body: body})
		}
	}
	return n, nil
}

// update takes in any event, and returns the cause that it is.
func (n *network) update(m nlsock.Message) cause {
	switch kind, size := m.Kind, len(m.Body); {
	case (kind == unix.RTM_NEWLINK || kind == unix.RTM_DELLINK) && size >= unix.SizeofIfInfomsg:
		return n.updateLink(m)
	case (kind == unix.RTM_NEWADDR || kind == unix.RTM_DELADDR) && size >= unix.SizeofIfAddrmsg:
		return n.updateAddress(m)
	case (kind == unix.RTM_NEWNEXTHOP || kind == unix.RTM_DELNEXTHOP) && size >= sizeofNhmsg:
		return n.updateNexthop(m)
	case kind == unix.RTM_NEWNETCONF && size >= sizeofNetconfmsg:
		if attrs := m.Body[sizeofNetconfmsg:]; nlsock.Attribute(attrs, netconfIgnoreLinkdown) != nil {
			index := int(int32(nlsock.Uint32At(nlsock.Attribute(attrs, netconfIndex), 0)))
			return cause{"ignore_routes_with_linkdown was set", m.Body[0], downOn(index)}
		}
	}
	return cause{}
}

func (n *network) updateLink(m nlsock.Message) cause {
	l := parseLink(m.Body)
	switch m.Body[0] {
	case unix.AF_UNSPEC:
	case unix.AF_INET6:
		return cause{"IPv6 started on " + l.name, unix.AF_INET6, downOn(l.index)}
	default: // as when a bridge tells of its ports
		return cause{}
	}
	old, known := n.links[l.index]
	n.links[l.index] = l
	switch {
	case m.Kind == unix.RTM_DELLINK:
		c := cause{"link " + l.name + " was removed", 0, n.through(l.index)}
		delete(n.links, l.index)
		maps.DeleteFunc(n.addresses, func(a attachment, _ map[string]bool) bool { return a.link == l.index })
		n.nexthopsStale = len(n.nexthops) > 0
		return c
	case !known:
		return cause{}
	case old.state != l.state:
		n.nexthopsStale = len(n.nexthops) > 0
		return cause{"link " + l.name + " changed state", 0, n.through(l.index)}
	}
	return cause{}
}

func (n *network) updateAddress(m nlsock.Message) cause {
	at := attachment{m.Body[0], int(nlsock.Uint32At(m.Body, 4))}
	attrs := m.Body[unix.SizeofIfAddrmsg:]
	local := nlsock.Attribute(attrs, unix.IFA_LOCAL)
	// An IPv4 address is one of a kind with its peer and length. An IPv6 address
	// is so alone, and has IFA_LOCAL only if it has a peer.
	key := string(local) + string(nlsock.Attribute(attrs, unix.IFA_ADDRESS)) + string(m.Body[1:2])
	if at.family == unix.AF_INET6 {
		if key = string(local); local == nil {
			key = string(nlsock.Attribute(attrs, unix.IFA_ADDRESS))
		}
	}
	name := n.links[at.link].name
	if m.Kind == unix.RTM_NEWADDR {
		if n.addresses[at] == nil {
			n.addresses[at] = map[string]bool{}
		}
		if n.addresses[at][key] {
			return cause{} // its lifetime was renewed
		}
		n.addresses[at][key] = true
		return cause{name + " gained an address", at.family, downOn(at.link)}
	}
	delete(n.addresses[at], key)
	// IPv4 removes the routes that prefer the address as their source, and all
	// routes through a link with its last one. IPv6 loses its last when it is
	// disabled on the link, which has no event of its own.
	addr, _ := netip.AddrFromSlice(local)
	last, through := len(n.addresses[at]) == 0, n.through(at.link)
	return cause{name + " lost an address", at.family, func(r *route) bool {
		return addr.Is4() && r.source == addr || last && through(r)
	}}
}

// through matches the routes that use a link.
func (n *network) through(index int) func(*route) bool {
	ids := n.usersOf(func(_ uint32, nh nexthop) bool { return nh.link == index })
	return func(r *route) bool {
		return ids[r.nexthop] || slices.ContainsFunc(r.hops, func(h hop) bool { return h.Interface == index })
	}
}

// downOn matches the routes with a hop that may die or revive on a link, or on
// any link if the index is negative.
func downOn(index int) func(*route) bool {
	return func(r *route) bool {
		return slices.ContainsFunc(r.hops, func(h hop) bool { return h.down() && (index < 0 || h.Interface == index) })
	}
}

// owns reports whether an address is one of the host's own.
func (n *network) owns(addr netip.Addr) bool {
	local := string(addr.AsSlice())
	for at, keys := range n.addresses {
		for key := range keys {
			if addr.Is4() == (at.family == unix.AF_INET) && strings.HasPrefix(key, local) {
				return true
			}
		}
	}
	return false
}

// andAbove returns the links with all that are stacked on them: their masters,
// and devices such as VLANs.
func (n *network) andAbove(links []link) []link {
	above := map[int][]int{}
	for _, l := range n.links {
		above[l.parent] = append(above[l.parent], l.index)
	}
	all, seen := slices.Clone(links), map[int]bool{}
	for i := 0; i < len(all); i++ {
		for _, index := range append(above[all[i].index], int(all[i].state.master)) {
			if l, ok := n.links[index]; ok && !seen[index] {
				all, seen[index] = append(all, l), true
			}
		}
	}
	return all
}
