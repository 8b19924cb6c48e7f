package kernel

import (
	"encoding/binary"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

const sizeofNhmsg = 8

// nexthop is a nexthop object: a group, or one next hop. The routes that use it
// arrive with its next hops spelt out, unless nexthop_compat_mode is 0.
type nexthop struct {
	link    int
	flags   uint8
	gateway string // in bytes
	members []member
	// plain says that a list of next hops is the whole truth. It is not for a
	// resilient group, which pins flows to members, for weights above 256, or
	// for an encapsulation.
	plain bool
}

type member struct {
	id     uint32
	weight uint8 // less 1
}

func (n *network) updateNexthop(m nlsock.Message) cause {
	const sizeofMember = 8 // struct nexthop_grp: id, weight, high byte of weight
	const nhaOpFlags = 14
	var id uint32
	nh := nexthop{plain: true, flags: uint8(nlsock.Uint32At(m.Body, 4))}
	for kind, value := range nlsock.Attributes(m.Body[sizeofNhmsg:]) {
		switch kind {
		case unix.NHA_ID:
			id = nlsock.Uint32At(value, 0)
		case unix.NHA_OIF:
			nh.link = int(nlsock.Uint32At(value, 0))
		case unix.NHA_GATEWAY:
			nh.gateway = string(value)
		case unix.NHA_GROUP_TYPE:
			const hashThreshold = 0 // NEXTHOP_GRP_TYPE_MPATH
			nh.plain = nh.plain && nlsock.Uint16At(value, 0) == hashThreshold
		case unix.NHA_GROUP:
			for ; len(value) >= sizeofMember; value = value[sizeofMember:] {
				nh.members = append(nh.members, member{nlsock.Uint32At(value, 0), value[4]})
				nh.plain = nh.plain && value[5] == 0
			}
		case unix.NHA_BLACKHOLE, nhaOpFlags:
		default:
			nh.plain = false
		}
	}
	var c cause
	if _, known := n.nexthops[id]; known {
		ids := n.usersOf(func(other uint32, _ nexthop) bool { return other == id })
		c = cause{what: fmt.Sprintf("nexthop %d changed", id), changes: func(r *route) bool { return ids[r.nexthop] }}
	}
	n.nexthops[id] = nh
	if m.Kind == unix.RTM_DELNEXTHOP {
		delete(n.nexthops, id)
	}
	return c
}

// readNexthops reads the objects again, once the kernel has done with them.
func (n *network) readNexthops(s *nlsock.Socket) error {
	if err := barrier(s); err != nil {
		return err
	}
	bodies, err := s.List(unix.RTM_GETNEXTHOP, sizeofNhmsg, unix.AF_UNSPEC)
	clear(n.nexthops)
	for _, body := range bodies {
		n.updateNexthop(nlsock.Message{Kind: unix.RTM_NEWNEXTHOP, Body: body})
	}
	n.nexthopsStale = false
	return err
}

// usersOf returns the ids of the nexthops that match, and of their groups.
func (n *network) usersOf(match func(uint32, nexthop) bool) map[uint32]bool {
	ids := map[uint32]bool{}
	for id, nh := range n.nexthops {
		if match(id, nh) || slices.ContainsFunc(nh.members, func(m member) bool { return match(m.id, n.nexthops[m.id]) }) {
			ids[id] = true
		}
	}
	return ids
}

// body returns the body of a record with the next hops of its nexthop object
// or, if that is more than a list of them, an attribute that says so.
func (n *network) body(r *record) []byte {
	if r.nexthop == 0 {
		return r.body
	}
	nh := n.nexthops[r.nexthop]
	if !nh.plain {
		return nlsock.AppendAttribute(r.body, rtaOpaqueNexthop, nil)
	}
	if r.spelt || r.body[rtmType] != unix.RTN_UNICAST {
		return r.body
	}
	members := nh.members
	if members == nil {
		members = []member{{id: r.nexthop}}
	}
	var hops []byte
	for _, m := range members {
		hop := n.nexthops[m.id]
		if !hop.plain || hop.link == 0 {
			return nlsock.AppendAttribute(r.body, rtaOpaqueNexthop, nil)
		}
		hops = hop.appendTo(hops, m.weight)
	}
	return nlsock.AppendAttribute(r.body, unix.RTA_MULTIPATH, hops)
}

// appendTo appends the next hop as a struct rtnexthop.
func (nh nexthop) appendTo(b []byte, weight uint8) []byte {
	start := len(b)
	b = binary.NativeEndian.AppendUint32(append(b, 0, 0, nh.flags, weight), uint32(nh.link))
	if nh.gateway != "" {
		b = nlsock.AppendAttribute(b, unix.RTA_GATEWAY, []byte(nh.gateway))
	}
	binary.NativeEndian.PutUint16(b[start:], uint16(len(b)-start))
	return b
}
