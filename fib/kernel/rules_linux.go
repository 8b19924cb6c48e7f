package kernel

import (
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// rule is a policy rule, as it bears on forwarded packets.
type rule struct {
	priority, table uint32
	action          uint8
	// Either no forwarded packet can match, or all do and none is suppressed, or neither.
	never, always bool
}

// arrivals is what is known of every forwarded packet.
type arrivals struct {
	links []link // one of which the kernel takes it to have come by
	owns  func(netip.Addr) bool
}

// unforwarded has the addresses that no forwarded packet is from or to.
var unforwarded = []netip.Prefix{
	netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("224.0.0.0/4"),
	netip.MustParsePrefix("::1/128"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

func (a arrivals) exclude(addr []byte, bits uint8) bool {
	first, _ := netip.AddrFromSlice(addr)
	p := netip.PrefixFrom(first, int(bits))
	return p.IsSingleIP() && a.owns(first) ||
		slices.ContainsFunc(unforwarded, func(u netip.Prefix) bool { return u.Bits() <= p.Bits() && u.Contains(first) })
}

// parseRule decodes a rule. A selector that it does not know may match or not.
func parseRule(b []byte, a arrivals) rule {
	flags := nlsock.Uint32At(b, rtmFlags)
	r := rule{table: uint32(b[rtmTable]), action: b[rtmType], always: b[rtmDstLen]|b[rtmSrcLen]|b[rtmTOS] == 0 && flags == 0}
	for kind, value := range nlsock.Attributes(b[unix.SizeofRtMsg:]) {
		never := false
		switch kind {
		case unix.FRA_PRIORITY:
			r.priority = nlsock.Uint32At(value, 0)
			continue
		case unix.FRA_TABLE:
			r.table = nlsock.Uint32At(value, 0)
			continue
		case unix.FRA_PROTOCOL:
			continue
		case unix.FRA_SUPPRESS_PREFIXLEN:
			if int32(nlsock.Uint32At(value, 0)) == -1 {
				continue
			}
		case unix.FRA_SRC:
			never = a.exclude(value, b[rtmSrcLen])
		case unix.FRA_DST:
			never = a.exclude(value, b[rtmDstLen])
		case unix.FRA_IIFNAME:
			never = !slices.ContainsFunc(a.links, func(l link) bool { return l.isNamed(unix.ByteSliceToString(value)) })
		case unix.FRA_OIFNAME: // only a socket that is bound to a device has one
			never = true
		case unix.FRA_UID_RANGE: // a forwarded packet counts as root's
			never = nlsock.Uint32At(value, 0) > 0
		case unix.FRA_L3MDEV:
			never = !slices.ContainsFunc(a.links, func(l link) bool { return l.kind == "vrf" })
		}
		r.always = false
		r.never = r.never || never && flags&unix.FIB_RULE_INVERT == 0
	}
	return r
}

// judgeRules returns an objection unless the rules send every forwarded packet
// to the local table and then to main. Later rules see only the addresses
// without a route, which always miss.
func judgeRules(family uint8, rules []rule, empty func(table uint32) (bool, error)) (*objection, error) {
	command := map[uint8]string{unix.AF_INET: "ip rule", unix.AF_INET6: "ip -6 rule"}[family]
	object := func(what, cure string) (*objection, error) {
		return &objection{fmt.Sprintf("the %s policy rules %s", familyName(family), what), fmt.Sprintf("%s (see %q)", cure, command)}, nil
	}
	local := false
	for _, r := range rules {
		switch {
		case r.never || r.action == unix.FR_ACT_NOP:
		case r.action != unix.FR_ACT_TO_TBL:
			return object(fmt.Sprintf("can refuse or divert a forwarded packet at priority %d", r.priority), "remove that rule")
		case r.table == unix.RT_TABLE_LOCAL:
			local = local || r.always
		case r.table == unix.RT_TABLE_MAIN && !local:
			return object("look in the main table before the local one", "put the local table first")
		case r.table == unix.RT_TABLE_MAIN:
			if r.always {
				return nil, nil
			}
		case r.table == unix.RT_TABLE_UNSPEC:
			return object(fmt.Sprintf("send forwarded packets to the table of a VRF at priority %d", r.priority), "cache no interface that is in a VRF")
		default:
			if none, err := empty(r.table); err != nil {
				return nil, err
			} else if !none {
				return object(fmt.Sprintf("can send a forwarded packet to table %d at priority %d", r.table, r.priority), "remove that rule or empty that table")
			}
		}
	}
	return object("do not send every packet to the main table", "add a rule that does")
}
