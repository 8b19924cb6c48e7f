package kernel

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/testkit/vmtest"
)

const via4, via6 = "route add " + p4 + " via 198.18.1.2", "route add " + p6 + " via 2001:db8:1::2"

func TestPolicy(t *testing.T) {
	const fill, empty = "route add default via 198.18.2.2 table 500", "route del default table 500"
	const longName = "a-name-of-more-than-sixteen-bytes"
	in := Config{Interfaces: []string{"in"}}
	for _, c := range []struct {
		name   string
		config Config
		steps  []step // each wants a part of the reason for suspension, or none
	}{
		{"order of the tables", in, []step{
			do("", via4, "rule add pref 7 table local", "rule del pref 0", "rule del pref 32767"),
			do("main table before the local", "rule add pref 6 table main"),
			do("do not send every packet", "rule del pref 6", "rule add pref 9 table main suppress_prefixlength 0", "rule del pref 32766"),
			do("do not send every packet", "rule del pref 9", "rule add pref 9 not table main"),
			do("", "rule add pref 10 table main"),
		}},
		{"a table that fills and empties", in, []step{
			do("", via4, "rule add pref 5 table 500", "route add ::/0 via 2001:db8:2::2 table 500", "route add default dev b table 501"),
			do("to table 500 at priority 5", fill),
			do("to table 500", "route add 240.9.0.0/16 dev c table 500", empty),
			do("", "route del 240.9.0.0/16 table 500"),
			do("to table 500", fill),
			do("", "link set dev b down"),
			do("to table 500", "nexthop add id 1 dev c", "route add default nhid 1 table 500"),
			do("", "nexthop del id 1"),
		}},
		{"selectors that come to match", in, []step{
			do("", via4, fill, "rule add pref 5 from 198.18.3.1 table 500", "rule add pref 6 iif br0 table 500"),
			do("priority 5", "addr del 198.18.3.1/24 dev c"),
			do("", "rule del pref 5", "link add name br0 up type bridge"),
			do("priority 6", "link set dev in master br0"),
		}},
		{"IPv4 forwarding", in, []step{
			do("", via4, "sysctl ipv4/conf/a/forwarding=0"),
			do("net.ipv4.conf.in.forwarding", "sysctl ipv4/conf/in/forwarding=0"),
			do("", "sysctl ipv4/ip_forward=0", "sysctl ipv4/conf/in/forwarding=1"),
		}},
		{"a port goes by its bridge", in, []step{
			do("", via4, "link add name br0 up type bridge", "link set dev in master br0", "sysctl ipv4/conf/in/forwarding=0"),
			do("net.ipv4.conf.br0.forwarding", "sysctl ipv4/conf/br0/forwarding=0"),
		}},
		{"a long alternative name", Config{Interfaces: []string{longName}}, []step{
			do("", via4),
			do("net.ipv4.conf.in.forwarding", "sysctl ipv4/conf/in/forwarding=0"),
		}},
		{"every interface", Config{}, []step{
			do("net.ipv4.conf.b.forwarding", via4, "sysctl ipv4/conf/b/forwarding=0"),
			do("", "link set dev b down"),
		}},
		{"IPv6 forwarding", in, []step{
			do("", via6, "sysctl ipv6/conf/in/forwarding=0"),
			do("net.ipv6.conf.all.forwarding", "sysctl ipv6/conf/all/forwarding=0"),
			do("", "sysctl ipv6/conf/all/forwarding=1"),
			do("IPv6 is disabled on in", "sysctl ipv6/conf/in/disable_ipv6=1"),
			do("", "sysctl ipv6/conf/in/disable_ipv6=0"),
		}},
		{"an IPv4 router", in, []step{
			do("", "sysctl ipv6/conf/all/forwarding=0"),
			do("", via4, via6),
			do("IPv6 forwarding is off", "route del "+p4),
			do("IPv4 forwarding is off", "route del "+p6, "sysctl ipv4/ip_forward=0"),
		}},
		{"IPv4 alone", Config{Family: IPv4}, []step{do("", via4, via6, "sysctl ipv6/conf/all/forwarding=0")}},
		{"IPv6 alone", Config{Family: IPv6}, []step{do("", via4, via6, "sysctl ipv4/ip_forward=0", "rule add pref 5 prohibit")}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRouter(t)
			r.ip("link property add dev in altname " + longName)
			w := r.mirror(c.config)
			for _, s := range c.steps {
				r.ip(s.commands...)
				for _, w := range []*watched{w, r.mirror(c.config)} {
					if w.sync(); s.want == "" {
						require.NoError(t, w.suspended(), "after %q", s.commands)
					} else {
						require.ErrorContains(t, w.suspended(), s.want, "after %q", s.commands)
					}
				}
			}
			for p := range w.table.All() {
				assert.NotEqual(t, map[bool]Family{true: IPv6, false: IPv4}[p.Addr().Is4()], c.config.Family, p)
			}
		})
	}
}

// Beside a rule that the mirror calls harmless, the kernel must agree with it.
func TestRuleSelectors(t *testing.T) {
	r := newRouter(t)
	r.ip(via4, "route add default via 198.18.2.2 table 5")
	w := r.mirror(Config{Interfaces: []string{"in"}})
	for rule, harmless := range map[string]bool{
		"iif lo table 5":                     true,
		"iif b table 5":                      true,
		"iif absent prohibit":                true,
		"oif a table 5":                      true,
		"from 198.18.2.1 table 5":            true,
		"to 198.18.2.1 table 5":              true,
		"to 224.0.0.0/8 table 5":             true,
		"uidrange 1000-2000 table 5":         true,
		"fwmark 1 iif lo table 5":            true,
		"l3mdev":                             true,
		"nop":                                true,
		"fwmark 1 table 6":                   true,
		"table main suppress_prefixlength 0": true,
		"from 198.18.0.0/24 table main":      true,

		"table 5":                    false,
		"iif in table 5":             false,
		"not iif lo table 5":         false,
		"not oif a table 5":          false,
		"from 198.18.0.1/24 table 5": false,
		"from 198.18.0.101 table 5":  false,
		"to 224.0.0.0/3 table 5":     false,
		"uidrange 0-9 table 5":       false,
		"fwmark 1 table 5":           false,
		"dport 9 blackhole":          false,
		"goto 32767":                 false,
	} {
		r.ip("rule add pref 9 " + rule)
		w.sync()
		if harmless {
			assert.NoError(t, w.suspended(), rule)
			assert.Equal(t, fib.Forward, r.requireKernelAgrees(w, netip.MustParsePrefix(p4).Addr()), rule)
		} else {
			assert.ErrorContains(t, w.suspended(), "at priority 9", rule)
		}
		r.ip("rule del pref 9")
	}
	r.ip("rule add pref 40000 table 5")
	w.sync()
	assert.NoError(t, w.suspended(), "a rule after the main table")
}

func TestInterfaceThatIsRenamedOrMadeAgain(t *testing.T) {
	r := newRouter(t)
	r.ip(via4)
	w := r.mirror(Config{Interfaces: []string{"in", "c"}})
	for _, s := range []step{
		do("", "link del dev c", "sysctl ipv4/conf/default/forwarding=0"),
		do("net.ipv4.conf.c.forwarding", "link add name c type veth peer name other"),
		do("net.ipv4.conf.d.forwarding", "link set dev c name d"),
		do("", "link del dev d"),
	} {
		r.ip(s.commands...)
		if w.sync(); s.want == "" {
			require.NoError(t, w.suspended(), "after %q", s.commands)
		} else {
			require.ErrorContains(t, w.suspended(), s.want, "after %q", s.commands)
		}
	}
}

func TestTroubleInOneFamily(t *testing.T) {
	r, log := newRouter(t), new(logBook)
	r.ip(via4, via6)
	w := r.mirror(Config{Logger: log.logger()})
	expect := func(want4, want6 string) {
		t.Helper()
		r.requireFresh(w)
		require.NoError(t, w.suspended())
		assert.Equal(t, []string{want4, want6}, []string{w.route(p4), w.route(p6)})
		assert.Equal(t, want4 == "unsupported", w.Objection(IPv4) != nil)
		assert.Equal(t, want6 == "unsupported", w.Objection(IPv6) != nil)
	}
	rule := netlink.NewRule()
	rule.Family, rule.Table = unix.AF_INET6, 5
	require.NoError(t, r.ns.Netlink.RuleAdd(rule))
	expect(a4, a6)
	r.ip("route add ::/0 via 2001:db8:2::2 table 5")
	expect(a4, "unsupported")
	why, err := w.Explain(t.Context(), netip.MustParsePrefix(p6))
	require.NoError(t, err)
	assert.Contains(t, why, "IPv6 policy rules")
	r.ip("route replace "+p6+" via 2001:db8:2::2", "route replace "+p4+" via 198.18.2.2")
	expect(b4, "unsupported")
	assert.Equal(t, 1, strings.Count(log.String(), "leaving IPv6 to the kernel"))
	assert.Contains(t, log.String(), "ip -6 rule")

	r.sysctl("ipv4/ip_forward=0")
	w.sync()
	assert.Error(t, w.suspended())
	require.NoError(t, r.ns.Netlink.RuleDel(rule))
	expect("unsupported", b6)
	r.sysctl("ipv4/ip_forward=1")
	expect(b4, b6)
}

func TestRouteOfUnforwardedFamilyIsNeverInUse(t *testing.T) {
	for _, ipv4 := range [][]string{nil, {via4}} {
		r := newRouter(t)
		r.ip(append(ipv4, "sysctl ipv6/conf/all/forwarding=0")...)
		w := r.mirror(Config{})
		require.NoError(t, w.suspended())
		w.setBefore(func(fib.Event) error {
			assert.ErrorContains(t, w.suspended(), "IPv6 forwarding is off")
			return nil
		})
		r.ip(via6)
		w.sync()
		assert.NotEqual(t, "none", w.route(p6))
	}
}

// It runs no programs, so that it can run in the virtual machine.
func TestModuleVRF(t *testing.T) {
	r := &router{tb: t, ns: namespacetest.New(t)}
	r.sysctl("ipv4/ip_forward=1")
	vrf := &netlink.Vrf{LinkAttrs: netlink.LinkAttrs{Name: "red"}, Table: 5}
	if err := r.ns.Netlink.LinkAdd(vrf); errors.Is(err, unix.EOPNOTSUPP) {
		vmtest.Skip(t, "needs VRF devices")
	}
	in, other, err := namespace.Veth(r.ns, "in", r.ns, "other")
	require.NoError(t, err)
	vlan := &netlink.Vlan{LinkAttrs: netlink.LinkAttrs{Name: "v", ParentIndex: in.Attrs().Index}, VlanId: 6}
	require.NoError(t, r.ns.Netlink.LinkAdd(vlan))
	require.NoError(t, r.ns.Netlink.LinkSetMaster(other, vrf))
	w := r.mirror(Config{Interfaces: []string{"in"}})
	require.NoError(t, w.suspended())
	require.NoError(t, r.ns.Netlink.LinkSetMaster(vlan, vrf))
	w.sync()
	assert.ErrorContains(t, w.suspended(), "the table of a VRF")
}
