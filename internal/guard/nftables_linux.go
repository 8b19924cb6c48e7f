package guard

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

const sizeofNfgenmsg = 4

// From linux/netfilter/nf_tables.h.
const (
	nftaHookDevs     = 4
	nftaDevicePrefix = 2
	nftaFlowTable    = 1 // NFTA_FLOWTABLE_TABLE
	nftaFlowName     = 2
	netdevEgress     = 1
	inetIngress      = 5
)

// nftFamilies are all but ARP, which no hit is.
var nftFamilies = map[uint8]struct {
	name     string
	families Families
}{
	unix.NFPROTO_IPV4:   {"ip", IPv4},
	unix.NFPROTO_IPV6:   {"ip6", IPv6},
	unix.NFPROTO_INET:   {"inet", Both},
	unix.NFPROTO_BRIDGE: {"bridge", Both},
	unix.NFPROTO_NETDEV: {"netdev", Both},
}

type nftTable struct {
	family uint8
	name   string
}

func (t nftTable) String() string { return nftFamilies[t.family].name + " " + t.name }

func nftDump(s *nlsock.Socket, kind uint16, family uint8, attrs []byte) ([][]byte, error) {
	return s.Dump(unix.NFNL_SUBSYS_NFTABLES<<8|kind, []byte{family, unix.NFNETLINK_V0, 0, 0}, attrs)
}

// number reads an attribute of netfilter, which is big-endian, or gives zero.
func number(attrs []byte, kind uint16) uint32 {
	if value := nlsock.Attribute(attrs, kind); len(value) == 4 {
		return binary.BigEndian.Uint32(value)
	}
	return 0
}

func word(attrs []byte, kind uint16) string { return text(nlsock.Attribute(attrs, kind)) }

func readNftables(s *nlsock.Socket, h host) (found ruleset, err error) {
	if s == nil {
		return found, nil
	}
	tables, err := nftDump(s, unix.NFT_MSG_GETTABLE, unix.NFPROTO_UNSPEC, nil)
	if errors.Is(err, unix.EINVAL) { // a kernel without nftables
		return found, nil
	} else if err != nil || len(tables) == 0 {
		return found, err
	}
	// A table that is made after this has an event of its own.
	active := map[nftTable]bool{}
	for _, b := range tables {
		attrs := b[sizeofNfgenmsg:]
		dormant := number(attrs, unix.NFTA_TABLE_FLAGS)&unix.NFT_TABLE_F_DORMANT != 0
		active[nftTable{b[0], word(attrs, unix.NFTA_TABLE_NAME)}] = !dormant && nftFamilies[b[0]].families != 0
	}
	chains, err := nftDump(s, unix.NFT_MSG_GETCHAIN, unix.NFPROTO_UNSPEC, nil)
	if err != nil {
		return found, err
	}
	for _, b := range chains {
		attrs := b[sizeofNfgenmsg:]
		table := nftTable{b[0], word(attrs, unix.NFTA_CHAIN_TABLE)}
		if active[table] && nlsock.Attribute(attrs, unix.NFTA_CHAIN_HOOK) != nil {
			if err := found.addBaseChain(s, h, table, attrs); err != nil {
				return found, err
			}
		}
	}
	// A flowtable goes on translating the flows that it has, whatever the rules.
	flowtables, err := nftDump(s, unix.NFT_MSG_GETFLOWTABLE, unix.NFPROTO_UNSPEC, nil)
	for _, b := range flowtables {
		attrs := b[sizeofNfgenmsg:]
		if table := (nftTable{b[0], word(attrs, nftaFlowTable)}); active[table] {
			what := fmt.Sprintf("the nftables flowtable %v %s", table, word(attrs, nftaFlowName))
			found.findings = append(found.findings, Finding{Kind: Nftables, What: what, Families: nftFamilies[b[0]].families})
		}
	}
	return found, err
}

func (found *ruleset) addBaseChain(s *nlsock.Socket, h host, table nftTable, attrs []byte) error {
	name, families := word(attrs, unix.NFTA_CHAIN_NAME), nftFamilies[table.family].families
	w := walk{nat: word(attrs, unix.NFTA_CHAIN_TYPE) == "nat", rules: func(chain string) ([]rule, error) { return readNftRules(s, h, table, chain) }}
	if w.nat {
		found.nat |= families
	}
	hook, place, devices := locate(h, table.family, nlsock.Attribute(attrs, unix.NFTA_CHAIN_HOOK))
	if hook == "" {
		return nil
	}
	const accept = 1
	does := "has the policy drop"
	if number(attrs, unix.NFTA_CHAIN_POLICY) == accept {
		if err := w.visit(name, families); err != nil || w.families == 0 {
			return err
		}
		families, does = w.families, "leads to a rule with "+w.effect
	}
	what := fmt.Sprintf("the nftables chain %v %s, on the %s hook, %s", table, name, hook, does)
	if place == Everywhere {
		found.findings = append(found.findings, Finding{Kind: Nftables, What: what, Families: families})
	}
	for _, d := range devices {
		found.findings = append(found.findings, d.finding(Nftables, place, families, what))
	}
	return nil
}

// locate returns the name of a hook and where forwarded packets pass it, or no
// name if they do not.
func locate(h host, family uint8, hook []byte) (name string, place Place, devices []*device) {
	n := number(hook, unix.NFTA_HOOK_HOOKNUM)
	bridges := func(d *device) bool { return d.kind == "bridge" }
	switch {
	case family == unix.NFPROTO_NETDEV && n == netdevEgress:
		// The kernel skips this hook for what traffic control redirects.
		return "egress", Egress, h.where(hooked(hook))
	case family == unix.NFPROTO_NETDEV && n == unix.NF_NETDEV_INGRESS, family == unix.NFPROTO_INET && n == inetIngress:
		return "ingress", Ingress, h.where(hooked(hook))
	case family == unix.NFPROTO_NETDEV || n >= inetIngress:
		return fmt.Sprint("number ", n), Everywhere, nil
	// To a bridge, a routed packet is the host's own: it passes all but forward.
	case family == unix.NFPROTO_BRIDGE && n < unix.NF_INET_FORWARD:
		return hookNames[n], Ingress, h.where(bridges)
	case family == unix.NFPROTO_BRIDGE && n > unix.NF_INET_FORWARD:
		return hookNames[n], Egress, h.where(bridges)
	case family == unix.NFPROTO_BRIDGE, n == unix.NF_INET_LOCAL_IN, n == unix.NF_INET_LOCAL_OUT:
		return "", Everywhere, nil
	}
	return hookNames[n], Everywhere, nil
}

// hooked matches the devices that a hook names.
func hooked(hook []byte) func(*device) bool {
	names, prefixes := []string{word(hook, unix.NFTA_HOOK_DEV)}, []string(nil)
	for kind, value := range nlsock.Attributes(nlsock.Attribute(hook, nftaHookDevs)) {
		if kind == nftaDevicePrefix {
			prefixes = append(prefixes, text(value))
		} else {
			names = append(names, text(value))
		}
	}
	return func(d *device) bool {
		return slices.ContainsFunc(names, func(name string) bool { return name == d.name || slices.Contains(d.altNames, name) }) ||
			slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(d.name, prefix) })
	}
}

func readNftRules(s *nlsock.Socket, h host, table nftTable, chain string) (rules []rule, err error) {
	attrs := nlsock.AppendAttribute(nil, unix.NFTA_RULE_TABLE, []byte(table.name+"\x00"))
	attrs = nlsock.AppendAttribute(attrs, unix.NFTA_RULE_CHAIN, []byte(chain+"\x00"))
	bodies, err := nftDump(s, unix.NFT_MSG_GETRULE, table.family, attrs)
	for _, b := range bodies {
		rules = append(rules, parseNftRule(h, nftFamilies[table.family].families, b[sizeofNfgenmsg:]))
	}
	return rules, err
}

// nftablesTrack reports whether any rule may need connection tracking.
func nftablesTrack(s *nlsock.Socket) (bool, error) {
	bodies, err := nftDump(s, unix.NFT_MSG_GETRULE, unix.NFPROTO_UNSPEC, nil)
	if errors.Is(err, unix.EINVAL) {
		return false, nil
	}
	for _, b := range bodies {
		for name, data := range expressions(b[sizeofNfgenmsg:]) {
			if name == "match" || name == "target" {
				name = word(data, unix.NFTA_MATCH_NAME)
			}
			if needsTracking(name) {
				return true, nil
			}
		}
	}
	return false, err
}
