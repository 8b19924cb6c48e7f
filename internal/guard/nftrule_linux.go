package guard

import (
	"bytes"
	"encoding/binary"
	"iter"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// expressions yields the name and the attributes of each expression of a rule.
func expressions(rule []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for _, e := range nlsock.Attributes(nlsock.Attribute(rule, unix.NFTA_RULE_EXPRESSIONS)) {
			if !yield(word(e, unix.NFTA_EXPR_NAME), nlsock.Attribute(e, unix.NFTA_EXPR_DATA)) {
				return
			}
		}
	}
}

// readers are the expressions that change nothing if they have a register to
// read into, with the attribute that names it. Without one they write.
var readers = map[string]uint16{
	"meta": unix.NFTA_META_DREG, "payload": unix.NFTA_PAYLOAD_DREG, "ct": unix.NFTA_CT_DREG, "exthdr": unix.NFTA_EXTHDR_DREG,
	"fib": unix.NFTA_FIB_DREG, "rt": unix.NFTA_RT_DREG, "bitwise": unix.NFTA_BITWISE_DREG, "byteorder": unix.NFTA_BYTEORDER_DREG,
	"immediate": unix.NFTA_IMMEDIATE_DREG, "lookup": unix.NFTA_LOOKUP_DREG,
}

// parseNftRule reads a rule up to its first effect. An expression that it does
// not know is one.
func parseNftRule(h host, families Families, attrs []byte) rule {
	r := rule{families: families}
	counts := false
	var last struct { // the expression before, if it read into a register
		name     string
		data     []byte
		register uint32
	}
	for name, data := range expressions(attrs) {
		var register uint32
		if kind, ok := readers[name]; ok {
			register = number(data, kind)
		}
		switch {
		case name == "meta" && register != 0 && ownedBySocket(number(data, unix.NFTA_META_KEY)):
			r.families = 0
		case register != unix.NFT_REG_VERDICT, name == "range":
		case name == "lookup" && nlsock.Attribute(data, unix.NFTA_LOOKUP_DREG) == nil:
		case name == "lookup":
			r.effect = "a verdict map"
		case name == "cmp":
			if number(data, unix.NFTA_CMP_OP) == unix.NFT_CMP_EQ && number(data, unix.NFTA_CMP_SREG) == last.register {
				r.narrow(h, last.name, last.data, nlsock.Attribute(nlsock.Attribute(data, unix.NFTA_CMP_DATA), unix.NFTA_DATA_VALUE))
			}
		case name == "counter":
			counts = true
		case name == "match":
			r.match(word(data, unix.NFTA_MATCH_NAME), uint8(number(data, unix.NFTA_MATCH_REV)), nlsock.Attribute(data, unix.NFTA_MATCH_INFO))
		case name == "target":
			r.effect = word(data, unix.NFTA_TARGET_NAME)
		case name == "immediate":
			r.decide(nlsock.Attribute(nlsock.Attribute(data, unix.NFTA_IMMEDIATE_DATA), unix.NFTA_DATA_VERDICT))
			return r
		case readers[name] != 0:
			r.effect = name + " set"
		default:
			r.effect = name
		}
		if r.effect != "" {
			return r
		}
		last.name, last.data, last.register = name, data, register
	}
	if counts {
		r.effect = "counter"
	}
	return r
}

// ownedBySocket reports the keys that only a packet of a local socket has.
func ownedBySocket(key uint32) bool { return key == unix.NFT_META_SKUID || key == unix.NFT_META_SKGID }

func (r *rule) decide(verdict []byte) {
	const drop, accept = 0, 1
	switch int32(number(verdict, unix.NFTA_VERDICT_CODE)) {
	case accept, unix.NFT_RETURN, unix.NFT_CONTINUE:
	case unix.NFT_JUMP, unix.NFT_GOTO:
		r.jump = word(verdict, unix.NFTA_VERDICT_CHAIN)
	case drop:
		r.effect = "drop"
	default:
		r.effect = "queue"
	}
}

// narrow takes in that what an expression has read must equal a value.
func (r *rule) narrow(h host, name string, data, value []byte) {
	switch name {
	case "meta":
		r.narrowByMeta(h, number(data, unix.NFTA_META_KEY), value)
	case "fib":
		r.own = r.own || number(data, unix.NFTA_FIB_RESULT) == unix.NFT_FIB_RESULT_ADDRTYPE && nlsock.Uint32At(value, 0) == unix.RTN_LOCAL
	case "payload":
		base, offset := number(data, unix.NFTA_PAYLOAD_BASE), number(data, unix.NFTA_PAYLOAD_OFFSET)
		if base == unix.NFT_PAYLOAD_LL_HEADER && offset == 12 {
			r.narrowByMeta(h, unix.NFT_META_PROTOCOL, value)
		}
		address := r.families == IPv4 && len(value) == 4 && (offset == 12 || offset == 16) ||
			r.families == IPv6 && len(value) == 16 && (offset == 8 || offset == 24)
		r.own = r.own || base == unix.NFT_PAYLOAD_NETWORK_HEADER && address && h.owns(value)
	}
}

func (r *rule) narrowByMeta(h host, key uint32, value []byte) {
	switch {
	case key == unix.NFT_META_NFPROTO && len(value) == 1:
		r.families &= familiesOf(value[0])
	case key == unix.NFT_META_PROTOCOL && len(value) == 2:
		switch binary.BigEndian.Uint16(value) {
		case unix.ETH_P_IP:
			r.families &= IPv4
		case unix.ETH_P_IPV6:
			r.families &= IPv6
		case unix.ETH_P_8021Q, unix.ETH_P_8021AD:
		default:
			r.families = 0
		}
	case (key == unix.NFT_META_IIF || key == unix.NFT_META_OIF) && nlsock.Uint32At(value, 0) == loopbackIndex,
		(key == unix.NFT_META_IIFNAME || key == unix.NFT_META_OIFNAME) && h.isLoopback(value):
		r.families = 0
	}
}

// isLoopback reports whether a pattern for a device's name matches loopback
// alone. One that does not end in a zero byte matches any longer name too.
func (h host) isLoopback(pattern []byte) bool {
	lo := h.devices[loopbackIndex]
	return lo != nil && bytes.HasPrefix(pattern, []byte(lo.name+"\x00"))
}
