package kernel

import (
	"cmp"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/linuxroute"
	"github.com/hotfib/hotfib/internal/nlsock"
)

// Offsets in struct rtmsg, which struct fib_rule_hdr shares.
const (
	rtmFamily = iota
	rtmDstLen
	rtmSrcLen
	rtmTOS
	rtmTable
	rtmProtocol
	rtmScope
	rtmType
	rtmFlags
)

const (
	rtaNexthopID = 30 // RTA_NH_ID
	// rtaOpaqueNexthop is ours, for a nexthop object that next hops cannot describe.
	rtaOpaqueNexthop = unix.RTA_UNSPEC
)

var unsupported = fib.Unsupported.Action()

// record is a route message, taken apart no further than most need to be: a
// million routes have a few thousand different bodies.
type record struct {
	prefix netip.Prefix
	// body is the message without its prefix and without what changes as time
	// passes, so equal bodies are equal routes.
	body    []byte
	local   bool // it is in the local table, not in main
	sourced bool // it has a source prefix
	nexthop uint32
	spelt   bool // it lists its next hops
}

// parse fills r from a route message, reusing its buffer. It reports false for
// routes of other tables and families, and for cached exceptions.
func (r *record) parse(b []byte) bool {
	if len(b) < unix.SizeofRtMsg || nlsock.Uint32At(b, rtmFlags)&unix.RTM_F_CLONED != 0 {
		return false
	}
	// Tables above 255 all have one number in the header, which is neither of ours.
	if b[rtmTable] != unix.RT_TABLE_MAIN && b[rtmTable] != unix.RT_TABLE_LOCAL {
		return false
	}
	var addr netip.Addr
	switch b[rtmFamily] {
	case unix.AF_INET:
		addr = netip.IPv4Unspecified()
	case unix.AF_INET6:
		addr = netip.IPv6Unspecified()
	default:
		return false
	}
	*r = record{body: append(r.body[:0], b[:unix.SizeofRtMsg]...), local: b[rtmTable] == unix.RT_TABLE_LOCAL, sourced: b[rtmSrcLen] != 0}
	r.body[rtmDstLen] = 0
	for kind, value := range nlsock.Attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			addr, _ = netip.AddrFromSlice(value)
		case unix.RTA_CACHEINFO:
			const expires = 8 // offset in struct rta_cacheinfo
			if nlsock.Uint32At(value, expires) != 0 {
				r.body = nlsock.AppendAttribute(r.body, unix.RTA_EXPIRES, nil)
			}
		case rtaNexthopID:
			r.nexthop = nlsock.Uint32At(value, 0)
			fallthrough
		default:
			r.spelt = r.spelt || kind == unix.RTA_OIF || kind == unix.RTA_MULTIPATH
			r.body = nlsock.AppendAttribute(r.body, kind, value)
		}
	}
	r.prefix = netip.PrefixFrom(addr, int(b[rtmDstLen])).Masked()
	return r.prefix.IsValid() && addr.Is4() == (b[rtmFamily] == unix.AF_INET)
}

// slot is what the kernel replaces routes by, within one prefix.
type slot struct {
	local    bool
	metric   uint32
	selector string // the TOS or source prefix, if the route has one
}

// route is one of the kernel's routes, for any prefix. It is immutable.
type route struct {
	body string // as in record
	slot
	// action is zero if every next hop is dead, so that lookups pass the route by.
	action  fib.Action
	why     string // the action is Unsupported
	hops    []hop
	nexthop uint32     // the id of its nexthop object, or zero
	source  netip.Addr // the preferred source address
}

type hop struct {
	fib.NextHop
	flags uint8
}

// down reports whether the hop is dead or would be with ignore_routes_with_linkdown.
func (h hop) down() bool { return h.flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) != 0 }

// decodeRoute decodes the body of a record. It accepts the attributes and flags
// that are known to leave forwarding alone, and makes any other route Unsupported.
func decodeRoute(body []byte) *route {
	r := &route{body: string(body), slot: slot{local: body[rtmTable] == unix.RT_TABLE_LOCAL}}
	if body[rtmTOS] != 0 || body[rtmSrcLen] != 0 {
		r.selector = string(body[rtmSrcLen : rtmTOS+1])
	}
	if body[rtmProtocol] == unix.RTPROT_RA {
		r.reject("it comes from a router advertisement, so it can change without an event")
	}
	single := hop{flags: uint8(nlsock.Uint32At(body, rtmFlags))}
	for kind, value := range nlsock.Attributes(body[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_TABLE, unix.RTA_PREF:
		case unix.RTA_PRIORITY:
			r.metric = nlsock.Uint32At(value, 0)
		case unix.RTA_SRC:
			r.selector += string(value)
		case unix.RTA_PREFSRC:
			r.source, _ = netip.AddrFromSlice(value)
		case rtaNexthopID:
			r.nexthop = nlsock.Uint32At(value, 0)
		case unix.RTA_OIF:
			single.Interface = int(nlsock.Uint32At(value, 0))
		case unix.RTA_METRICS:
			if !onlyForEndpoints(value) {
				r.reject("it has an MTU of its own, or a metric that the mirror does not know")
			}
		case unix.RTA_MULTIPATH:
			r.decodeMultipath(value)
		default:
			r.decodeHop(&single, kind, value)
		}
	}
	if single.Interface != 0 {
		r.hops = append(r.hops, single)
	}
	// With its first hop dead, an IPv6 multipath route loses to any other route
	// that was added between its hops, and no dump shows such a route.
	if body[rtmFamily] == unix.AF_INET6 && len(r.hops) > 1 && r.hops[0].flags&unix.RTNH_F_DEAD != 0 {
		r.reject("the first of its next hops is dead")
	}
	r.action = unsupported
	if r.why == "" {
		r.action = r.actionFor(body[rtmType])
	}
	return r
}

// reject keeps the first reason for which the route is Unsupported.
func (r *route) reject(why string) fib.Action {
	r.why = cmp.Or(r.why, why)
	return unsupported
}

// decodeHop takes in an attribute of a next hop, which should be its gateway.
func (r *route) decodeHop(h *hop, kind uint16, value []byte) {
	if h.decodeGateway(kind, value) {
		return
	}
	switch kind {
	case unix.RTA_GATEWAY, unix.RTA_VIA:
		r.reject("its gateway is IPv4-mapped, or not an IP address")
	case unix.RTA_ENCAP, unix.RTA_ENCAP_TYPE:
		r.reject("it encapsulates")
	case unix.RTA_FLOW:
		r.reject("it has a realm")
	case unix.RTA_EXPIRES:
		r.reject("it expires")
	case rtaOpaqueNexthop:
		r.reject("its nexthop object is resilient, encapsulates or has a weight above 256")
	default:
		r.reject(fmt.Sprintf("it has an attribute, number %d, that the mirror does not know", kind))
	}
}

func (r *route) decodeMultipath(b []byte) {
	for len(b) > 0 {
		size := int(nlsock.Uint16At(b, 0))
		if size < unix.SizeofRtNexthop || size > len(b) {
			r.reject("its next hops are malformed")
			return
		}
		h := hop{flags: b[2], NextHop: fib.NextHop{Weight: uint32(b[3]) + 1, Interface: int(nlsock.Uint32At(b, 4))}}
		for kind, value := range nlsock.Attributes(b[unix.SizeofRtNexthop:size]) {
			r.decodeHop(&h, kind, value)
		}
		r.hops = append(r.hops, h)
		b = b[min(nlsock.Align(size), len(b)):]
	}
}

// decodeGateway reports whether the attribute is a gateway that a NextHop can hold.
func (h *hop) decodeGateway(kind uint16, value []byte) bool {
	switch {
	case kind == unix.RTA_GATEWAY:
	case kind == unix.RTA_VIA && nlsock.Uint16At(value, 0) == unix.AF_INET6:
		value = value[2:]
	default:
		return false
	}
	h.Gateway, _ = netip.AddrFromSlice(value)
	// To the kernel an IPv4-mapped gateway is an IPv6 neighbour; to a NextHop it is not.
	return h.Gateway.IsValid() && !h.Gateway.Is4In6()
}

// onlyForEndpoints reports whether the route metrics in b all concern the
// connections that this host makes itself.
func onlyForEndpoints(b []byte) bool {
	for kind, value := range nlsock.Attributes(b) {
		lockedMTU := kind == unix.RTAX_LOCK && nlsock.Uint32At(value, 0)&(1<<unix.RTAX_MTU) != 0
		if kind == unix.RTAX_MTU || lockedMTU || kind > unix.RTAX_FASTOPEN_NO_COOKIE {
			return false
		}
	}
	return true
}

func (r *route) actionFor(routeType uint8) fib.Action {
	switch routeType {
	case unix.RTN_UNICAST:
		return r.unicastAction()
	case unix.RTN_BLACKHOLE:
		return fib.Drop.Action()
	case unix.RTN_UNREACHABLE:
		return fib.Unreachable.Action()
	case unix.RTN_PROHIBIT:
		return fib.Prohibit.Action()
	case unix.RTN_LOCAL, unix.RTN_BROADCAST, unix.RTN_ANYCAST:
		return fib.Local.Action()
	}
	return r.reject("it is of a type, such as throw or multicast, that only the kernel follows")
}

func (r *route) unicastAction() fib.Action {
	const knownFlags = unix.RTNH_F_DEAD | unix.RTNH_F_ONLINK | unix.RTNH_F_OFFLOAD | unix.RTNH_F_LINKDOWN | unix.RTNH_F_TRAP
	hops := make([]linuxroute.Hop, len(r.hops))
	for i, h := range r.hops {
		dead := h.flags&unix.RTNH_F_DEAD != 0
		// A nexthop group keeps sending flows to a dead member.
		if h.flags&^knownFlags != 0 || dead && r.nexthop != 0 {
			return r.reject("a next hop is dead but still in use, or has a flag that the mirror does not know")
		}
		hops[i] = linuxroute.Hop{NextHop: h.NextHop, Dead: dead}
	}
	if action := linuxroute.Unicast(hops); action != unsupported {
		return action
	}
	return r.reject("not all of its next hops have a gateway")
}
