package kernel

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// From linux/netconf.h.
const (
	sizeofNetconfmsg      = 4
	netconfIndex          = 1
	netconfForwarding     = 2
	netconfIgnoreLinkdown = 6
	netconfIndexAll       = -1
)

// policy says why the routes of a family do not tell what the kernel does with
// its packets. In the zero policy they do.
type policy struct {
	rules, forwarding *objection
}

func familyName(family uint8) string {
	if family == unix.AF_INET {
		return "IPv4"
	}
	return "IPv6"
}

// readPolicies reads each family's policy, and acts on it.
func (f *follower) readPolicies() {
	f.policyStale = false
	known := f.sideTables
	f.sideTables = sideTables{}
	ingress, err := f.readIngress()
	for _, s := range f.stores {
		if err == nil {
			s.policy.forwarding, err = readForwarding(f.queries, s.family, ingress)
		}
		if err == nil {
			s.policy.rules, err = f.readRules(s.family, ingress, known)
		}
	}
	if err != nil {
		f.distrust(fmt.Errorf("kernel: %w", err))
	}
	f.publishChanges()
}

// readRules keeps, of the known side tables, those that the rules still need.
func (f *follower) readRules(family uint8, ingress []link, known sideTables) (*objection, error) {
	bodies, err := f.queries.List(unix.RTM_GETRULE, unix.SizeofRtMsg, family)
	if errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP) { // a kernel without rules
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("reading rules: %w", err)
	}
	a := arrivals{f.network.andAbove(ingress), f.network.owns}
	rules := make([]rule, len(bodies))
	for i, b := range bodies {
		rules[i] = parseRule(b, a)
	}
	return judgeRules(family, rules, func(number uint32) (empty bool, err error) {
		id := tableID{family, number}
		table := known[id]
		if table == nil {
			table = &sideTable{doubted: true}
		}
		if f.sideTables[id] = table; table.due() {
			err = table.read(f.queries, id)
		}
		return table.witness == "", err
	})
}

// readForwarding objects if the kernel does not forward what arrives on a link.
// IPv4 goes by the setting of the link, IPv6 by the global one.
func readForwarding(s *nlsock.Socket, family uint8, ingress []link) (*objection, error) {
	if family == unix.AF_INET {
		if i := slices.IndexFunc(ingress, func(l link) bool { return !l.forwardsIPv4 }); i >= 0 {
			setting := "net.ipv4.conf." + ingress[i].name + ".forwarding"
			return &objection{"IPv4 forwarding is off (" + setting + ")", "set " + setting + " to 1"}, nil
		}
		return nil, nil
	}
	settings, err := s.List(unix.RTM_GETNETCONF, sizeofNetconfmsg, family)
	if err != nil {
		return nil, fmt.Errorf("reading forwarding settings: %w", err)
	}
	if !slices.ContainsFunc(settings, forwardsAllIPv6) {
		return &objection{"IPv6 forwarding is off (net.ipv6.conf.all.forwarding)", "set net.ipv6.conf.all.forwarding to 1"}, nil
	}
	if i := slices.IndexFunc(ingress, func(l link) bool { return !l.acceptsIPv6 }); i >= 0 {
		name := ingress[i].name
		return &objection{"IPv6 forwarding is off (IPv6 is disabled on " + name + ")", "set net.ipv6.conf." + name + ".disable_ipv6 to 0"}, nil
	}
	return nil, nil
}

func forwardsAllIPv6(netconf []byte) bool {
	attrs := netconf[sizeofNetconfmsg:]
	return netconf[0] == unix.AF_INET6 &&
		int32(nlsock.Uint32At(nlsock.Attribute(attrs, netconfIndex), 0)) == netconfIndexAll &&
		nlsock.Uint32At(nlsock.Attribute(attrs, netconfForwarding), 0) != 0
}

// named is one of Config.Interfaces. It stands for the link that has the name,
// and for those that had it and were renamed.
type named struct {
	name    string
	indexes []int
}

// readIngress returns the links on which the packets arrive: those that are
// named or, without names, all that are up except loopback. For a port it
// returns the bridge or bond that the port hands them to.
func (f *follower) readIngress() (links []link, err error) {
	if len(f.ingress) == 0 {
		bodies, err := f.queries.List(unix.RTM_GETLINK, unix.SizeofIfInfomsg, unix.AF_UNSPEC)
		if err != nil {
			return nil, fmt.Errorf("reading links: %w", err)
		}
		for _, body := range bodies {
			if l := parseLink(body); l.state.flags&(unix.IFF_UP|unix.IFF_LOOPBACK) == unix.IFF_UP && !l.port {
				links = append(links, l)
			}
		}
	}
	for i := range f.ingress {
		found, err := f.ingress[i].read(f.queries)
		if err != nil {
			return nil, fmt.Errorf("reading link %s: %w", f.ingress[i].name, err)
		}
		links = append(links, found...)
	}
	return links, nil
}

func (n *named) read(s *nlsock.Socket) (links []link, err error) {
	l, err := readLink(s, 0, n.name)
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return nil, err
	} else if err == nil && !slices.Contains(n.indexes, l.index) {
		n.indexes = append(n.indexes, l.index)
	}
	var alive []int
	for _, index := range n.indexes {
		l, err := readLink(s, index, "")
		if err == nil {
			alive = append(alive, index)
		}
		for err == nil && l.port {
			l, err = readLink(s, int(l.state.master), "")
		}
		if err == nil {
			links = append(links, l)
		} else if !errors.Is(err, unix.ENODEV) {
			return nil, err
		}
	}
	n.indexes = alive
	return links, nil
}
