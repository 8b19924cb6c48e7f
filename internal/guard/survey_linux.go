package guard

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// Everything is read again after an event, and at least this often. The shorter
// time holds after a failure, and while waiting for connections to end.
const reread, rereadSoon = 5 * time.Second, time.Second

// A surveyor reads the kernel's state. An event only makes it read again, so
// one that is lost or late cannot leave an old state behind.
type surveyor struct {
	Config
	// The last two are nil on a kernel that lacks them.
	route, netfilter, xfrm *nlsock.Socket
	events                 []*nlsock.Socket
	legacy                 []*legacyFamily

	// What the last full survey read, and when the next is due.
	host      host
	findings  []Finding
	nftNAT    Families
	dueAt     time.Time
	leftovers []Finding
	iptables  ruleset // as of the last survey of either sort
}

func newSurveyor(config Config) (*surveyor, error) {
	const xfrmStateGroup, xfrmPolicyGroup = 3, 4
	s := &surveyor{Config: config}
	var err error
	s.route, err = s.open(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_TC, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE)
	if err == nil && s.wants(Nftables|Iptables) {
		s.netfilter, err = s.open(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES)
	}
	if err == nil && s.wants(IPsec) {
		s.xfrm, err = s.open(unix.NETLINK_XFRM, xfrmStateGroup, xfrmPolicyGroup)
	}
	if err == nil {
		s.legacy, err = openLegacy()
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("watching the firewall: %w", err)
	}
	return s, nil
}

func (s *surveyor) wants(kinds Kinds) bool { return kinds&^s.Waive != 0 }

// open subscribes to the groups of a protocol, and returns a socket for queries.
func (s *surveyor) open(protocol int, groups ...int) (*nlsock.Socket, error) {
	const small = 4096 // the events are not read, and may overflow
	events, err := nlsock.Open(protocol, small)
	if errors.Is(err, unix.EPROTONOSUPPORT) && protocol != unix.NETLINK_ROUTE {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	s.events = append(s.events, events)
	if err := events.Subscribe(small, groups...); err != nil {
		return nil, err
	}
	return nlsock.Open(protocol, nlsock.MaxDatagram)
}

func (s *surveyor) close() {
	for _, socket := range append(s.events, s.route, s.netfilter, s.xfrm) {
		if socket != nil {
			_ = socket.Close() // nothing was written that could be lost
		}
	}
	for _, l := range s.legacy {
		_ = unix.Close(l.socket)
	}
}

// listeners returns functions that signal each event, until close.
func (s *surveyor) listeners(signal func()) (all []func()) {
	for _, events := range s.events {
		all = append(all, func() {
			for {
				if _, err := events.Receive(true); err != nil && !errors.Is(err, unix.ENOBUFS) {
					return
				}
				signal()
			}
		})
	}
	return all
}

func (s *surveyor) due() bool { return time.Now().After(s.dueAt) }

func (s *surveyor) hurry() {
	if soon := time.Now().Add(rereadSoon); soon.Before(s.dueAt) {
		s.dueAt = soon
	}
}

// survey reads what has no events and, with all, the rest too.
func (s *surveyor) survey(all bool, attached attachments) *Verdict {
	if all {
		s.readAnnounced()
	}
	var iptables ruleset
	var others []Finding
	err := s.Enter(func() error {
		iptables.findings = s.read(Iptables, "the legacy iptables", func() (_ []Finding, err error) {
			iptables, err = readIptables(s.legacy, s.host)
			return iptables.findings, err
		})
		others = slices.Concat(
			s.read(TC, "the tcx programs", func() ([]Finding, error) { return readPrograms(s.host, attached) }),
			s.read(IPVS, "the IPVS services", readIPVS),
		)
		return nil
	})
	if err != nil {
		others = []Finding{unreadable(0, fmt.Errorf("cannot enter the network namespace: %w", err))}
	}
	findings := slices.Concat(s.findings, iptables.findings, others)
	if all || iptables.nat != s.iptables.nat || !slices.Equal(iptables.findings, s.iptables.findings) {
		s.iptables = iptables
		s.readLeftovers(findings)
	}
	return judge(append(findings, s.leftovers...), s.host.devices, attached)
}

// readAnnounced reads all that has events.
func (s *surveyor) readAnnounced() {
	s.dueAt = time.Now().Add(reread)
	host, err := readHost(s.route)
	if err != nil {
		s.findings = []Finding{unreadable(0, fmt.Errorf("cannot read the links and addresses: %w", err))}
		s.hurry()
		return
	}
	s.host = host
	s.findings = slices.Concat(
		s.read(Nftables, "the nftables", func() ([]Finding, error) {
			found, err := readNftables(s.netfilter, host)
			s.nftNAT = found.nat
			return found.findings, err
		}),
		s.read(IPsec, "the IPsec policies", func() ([]Finding, error) { return readIPsec(s.xfrm, host) }),
		s.read(RPFilter, "rp_filter", func() ([]Finding, error) { return readRPFilter(s.route, host) }),
		s.read(TC, "traffic control", func() ([]Finding, error) { return readTC(s.route, host) }),
	)
	if s.MissFIB {
		s.findings = append(s.findings, s.read(0, "the policy rules", func() ([]Finding, error) { return readRules(s.route) })...)
	}
}

// read returns the findings of a kind that is not waived. A failure is one.
func (s *surveyor) read(kind Kinds, what string, read func() ([]Finding, error)) []Finding {
	if kind&s.Waive != 0 {
		return nil
	}
	findings, err := read()
	if err != nil {
		s.hurry()
		return []Finding{unreadable(kind, fmt.Errorf("cannot read %s: %w", what, err))}
	}
	return findings
}

// readLeftovers looks for translated connections that have outlived their
// rules, in the families that the findings leave open.
func (s *surveyor) readLeftovers(findings []Finding) {
	kind, families := Nftables, s.nftNAT|s.iptables.nat
	if s.nftNAT == 0 {
		kind = Iptables
	}
	for _, f := range findings {
		if f.Place == Everywhere {
			families &^= f.Families
		}
	}
	s.leftovers = nil
	if families == 0 {
		return
	}
	s.leftovers = s.read(kind, "the tracked connections", func() ([]Finding, error) {
		translated, err := readTranslated(s.netfilter, s.host)
		if translated &= families; translated == 0 || err != nil {
			return nil, err
		}
		s.hurry()
		// Without a rule that needs it, the kernel tracks nothing and so translates nothing.
		if !s.iptables.tracks && s.wants(Iptables) {
			if tracks, err := nftablesTrack(s.netfilter); !tracks {
				return nil, err
			}
		}
		return []Finding{{
			Kind: kind, Families: translated, What: "connection tracking still translates forwarded connections whose NAT rules are gone",
			remedy: `wait for them to end or run "conntrack -F"`,
		}}, nil
	})
}
