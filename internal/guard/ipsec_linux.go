package guard

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// From linux/xfrm.h.
const (
	xfrmGetState, xfrmGetPolicy, xfrmGetDefault = 0x12, 0x15, 0x28
	// Offsets in struct xfrm_userpolicy_info.
	policyDst, policySrc, policyFamily, policyDstLen, policySrcLen = 0, 16, 40, 42, 43
	policyDirection, policyAction, policyEnd                       = 160, 161, 164
	// Offsets in struct xfrm_usersa_info.
	stateDst, stateFamily, stateMode, stateEnd = 56, 212, 214, 220

	xfrmOut, xfrmForward     = 1, 2
	xfrmAllow                = 0
	xfrmBlockByDefault       = 1
	xfrmTemplate, xfrmDevice = 5, 31 // XFRMA_TMPL, XFRMA_IF_ID
)

// readIPsec finds, for each family, a policy that a forwarded packet can match,
// and a tunnel from which one can come.
func readIPsec(s *nlsock.Socket, h host) (findings []Finding, err error) {
	if s == nil {
		return nil, nil
	}
	err = s.Do(nlsock.Request{Kind: xfrmGetDefault, Body: make([]byte, 4), Each: func(m nlsock.Message) {
		const forward, out = 1, 2 // in struct xfrm_userpolicy_default
		if len(m.Body) > out && (m.Body[forward] == xfrmBlockByDefault || m.Body[out] == xfrmBlockByDefault) {
			findings = append(findings, Finding{Kind: IPsec, What: "the default IPsec policy blocks", Families: Both})
		}
	}})
	if err != nil && !errors.Is(err, unix.EINVAL) { // before Linux 5.16 there is no default
		return nil, err
	}
	policies, err := s.Dump(xfrmGetPolicy, nil, nil)
	var found Families
	// The dump gives the newest first, and the oldest makes for a quieter log.
	for i := len(policies) - 1; i >= 0; i-- {
		if f := parsePolicy(h, policies[i]); f.Families&^found != 0 {
			findings, found = append(findings, f), found|f.Families
		}
	}
	if err != nil || found == Both {
		return findings, err
	}
	var tunnel Finding
	err = s.Do(nlsock.Request{Kind: xfrmGetState, Dump: true, Each: func(m nlsock.Message) {
		if f := parseState(h, m.Body); f.Families != 0 {
			tunnel = f
		}
	}})
	if tunnel.Families != 0 {
		findings = append(findings, tunnel)
	}
	return findings, err
}

// parseState returns the finding that a security association is, or one of no
// family. What comes out of a tunnel arrives on its device a second time, and
// there a hit would forward what the kernel drops for want of a policy.
func parseState(h host, b []byte) Finding {
	const transport = 0
	if len(b) < aligned(stateEnd) {
		return unreadable(IPsec, errors.New("an IPsec state is malformed"))
	}
	dst := addrAt(b[stateDst:], nlsock.Uint16At(b, stateFamily))
	if b[stateMode] == transport || !h.own[dst] || forXfrmDevice(b[aligned(stateEnd):]) {
		return Finding{}
	}
	return Finding{Kind: IPsec, What: fmt.Sprint("an IPsec tunnel that ends at ", dst), Families: Both}
}

func addrAt(b []byte, family uint16) netip.Addr {
	if family == unix.AF_INET {
		return netip.AddrFrom4([4]byte(b))
	}
	return netip.AddrFrom16([16]byte(b))
}

// forXfrmDevice reports whether a policy or state is only for the packets of an
// xfrm device, which are never hits.
func forXfrmDevice(attrs []byte) bool {
	return nlsock.Uint32At(nlsock.Attribute(attrs, xfrmDevice), 0) != 0
}

// parsePolicy returns the finding that a policy is, or one of no family.
func parsePolicy(h host, b []byte) Finding {
	if len(b) < aligned(policyEnd) {
		return unreadable(IPsec, errors.New("an IPsec policy is malformed"))
	}
	attrs, family := b[aligned(policyEnd):], nlsock.Uint16At(b, policyFamily)
	own := func(p netip.Prefix) bool { return p.IsSingleIP() && h.own[p.Addr()] }
	src := netip.PrefixFrom(addrAt(b[policySrc:], family), int(b[policySrcLen]))
	dst := netip.PrefixFrom(addrAt(b[policyDst:], family), int(b[policyDstLen]))
	switch direction := b[policyDirection]; {
	case direction != xfrmOut && direction != xfrmForward: // for the host, or for one of its sockets
	case own(src) || own(dst) || forXfrmDevice(attrs):
	case b[policyAction] == xfrmAllow && nlsock.Attribute(attrs, xfrmTemplate) == nil:
	default:
		what := fmt.Sprintf("the IPsec policy src %v dst %v dir %s", src, dst, [...]string{xfrmOut: "out", xfrmForward: "fwd"}[direction])
		return Finding{Kind: IPsec, What: what, Families: familiesOf(uint8(family))}
	}
	return Finding{}
}
