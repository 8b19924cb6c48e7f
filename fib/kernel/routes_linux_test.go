package kernel

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The prefixes of the scenarios, and next hops as an Action prints them.
const (
	p4, p6     = "240.1.0.0/16", "2001:db8:100::/40"
	a4, b4, c4 = "198.18.1.2@if11", "198.18.2.2@if12", "198.18.3.2@if13"
	a6, b6     = "2001:db8:1::2@if11", "2001:db8:2::2@if12"
)

// step runs commands, after which the scenario's prefix must have an action.
type step struct {
	commands []string
	want     string
}

func do(want string, commands ...string) step { return step{commands, want} }

// routeWithinMultipath adds an IPv6 route between the two members of another.
var routeWithinMultipath = []string{
	"route add " + p6 + " via 2001:db8:1::2", "route append " + p6 + " dev c", "route append " + p6 + " via 2001:db8:2::2",
}

// dumpsRouteWithinMultipath asks the running kernel: Linux 7.3 does, and 6.18 does not.
func dumpsRouteWithinMultipath(t *testing.T) bool {
	r := newRouter(t)
	r.ip(routeWithinMultipath...)
	var out strings.Builder
	cmd := exec.Command("ip", "-6", "route", "show", p6)
	cmd.Stdout = &out
	require.NoError(t, r.ns.Start(cmd))
	require.NoError(t, cmd.Wait())
	return strings.Contains(out.String(), " dev c ")
}

func TestRoutes(t *testing.T) {
	aroundAnother := a6 + "," + b6
	if dumpsRouteWithinMultipath(t) {
		aroundAnother = "unsupported" // like any tie that the mirror can see
	}
	const add4, add6 = "route add " + p4, "route add " + p6
	const both4, both6 = " nexthop via 198.18.1.2 nexthop via 198.18.2.2", " nexthop via 2001:db8:1::2 nexthop via 2001:db8:2::2"
	const nexthop1, nexthop2 = "nexthop add id 1 via 198.18.1.2 dev a", "nexthop add id 2 via 198.18.2.2 dev b"
	var crowd []string
	for i := range maxRoutes + 2 {
		crowd = append(crowd, fmt.Sprintf("%s via 198.18.1.2 metric %d", add4, i+1))
	}
	for _, c := range []struct {
		name, prefix string
		steps        []step
	}{
		{"add, replace and delete", p4, []step{
			do(a4, add4+" via 198.18.1.2"),
			do(b4, "route replace "+p4+" via 198.18.2.2"),
			do("none", "route del "+p4),
		}},
		{"IPv4 default", "0.0.0.0/0", []step{do(a4, "route add default via 198.18.1.2"), do("none", "route del default")}},
		{"IPv6 default", "::/0", []step{do(a6, "route add ::/0 via 2001:db8:1::2"), do("none", "route del ::/0")}},
		{"IPv6 host through a link-local gateway", "2001:db8:100::1/128", []step{do("fe80::2@if11", "route add 2001:db8:100::1 via fe80::2 dev a")}},
		{"metrics", p4, []step{
			do(a4, add4+" via 198.18.1.2 metric 20"),
			do(b4, add4+" via 198.18.2.2 metric 10"),
			do(b4, add4+" via 198.18.3.2 metric 4294967295"),
			do(a4, "route del "+p4+" metric 10"),
			do(c4, "route del "+p4+" metric 20"),
		}},
		{"appended and prepended", p4, []step{
			do(a4, add4+" via 198.18.1.2", "route append "+p4+" via 198.18.2.2"),
			do(c4, "route prepend "+p4+" via 198.18.3.2"),
			do("drop", "route replace blackhole "+p4),
			do(a4, "route del blackhole "+p4),
			do(b4, "route del "+p4+" via 198.18.1.2"),
		}},
		{"twins of two protocols", p4, []step{
			do(a4, add4+" via 198.18.1.2 proto 50", "route append "+p4+" via 198.18.1.2 proto 51"),
			do(a4, "route del "+p4+" proto 50"),
			do("none", "route del "+p4),
		}},
		{"too many routes for one prefix", p4, []step{
			do("unsupported", crowd...),
			do("unsupported", "route del "+p4),
			do(a4, "route del "+p4),
		}},
		{"weighted multipath", p4, []step{do(a4+"*256,"+b4, add4+" nexthop via 198.18.1.2 weight 256 nexthop via 198.18.2.2")}},
		{"multipath with a hop that has no gateway", p4, []step{do("unsupported", add4+" nexthop via 198.18.1.2 nexthop dev b")}},
		{"IPv4 through IPv6", p4, []step{
			do("fe80::2@if11", add4+" via inet6 fe80::2 dev a"),
			do(b4+",fe80::2@if11", "route replace "+p4+" nexthop via inet6 fe80::2 dev a nexthop via 198.18.2.2"),
		}},
		{"onlink", p4, []step{do("198.19.0.1@if11", add4+" via 198.19.0.1 dev a onlink")}},
		{"IPv6 multipath hop by hop", p6, []step{
			do(a6, add6+" via 2001:db8:1::2"),
			do(a6+","+b6, "route append "+p6+" via 2001:db8:2::2"),
			do(b6, "route del "+p6+" via 2001:db8:1::2"),
			do(a6+","+b6, "route replace "+p6+both6),
			do("none", "route del "+p6),
		}},
		{"IPv6 route within multipath", p6, []step{
			do(aroundAnother, routeWithinMultipath...),
			do("unsupported", "route del "+p6+" via 2001:db8:1::2"),
			do("connected if13", "route del "+p6+" via 2001:db8:2::2"),
		}},
		{"IPv4 types", p4, []step{
			do("drop", "route add blackhole "+p4),
			do("unreachable", "route replace unreachable "+p4),
			do("prohibit", "route replace prohibit "+p4),
			do("unsupported", "route replace throw "+p4),
			do("connected if11", "route replace "+p4+" dev a"),
			do("local", "route replace local "+p4+" dev lo table main"),
		}},
		{"IPv6 types", p6, []step{
			do("drop", "route add blackhole "+p6),
			do("unreachable", "route replace unreachable "+p6),
			do("prohibit", "route replace prohibit "+p6),
			do("unsupported", "route replace throw "+p6),
			do("connected if11", "route replace "+p6+" dev a"),
		}},
		{"other tables", p4, []step{do("none", add4+" via 198.18.1.2 table 100", add4+" via 198.18.1.2 table 510")}},
		{"own address", "198.18.1.1/32", []step{do("local", "route add 198.18.1.1/32 via 198.18.2.2")}},
		{"IPv4 within a local route", p4, []step{
			do(a4, add4+" via 198.18.1.2"),
			do("unsupported", "route add local 240.0.0.0/8 dev lo"),
			do("unsupported", "route replace "+p4+" via 198.18.2.2"),
			do(b4, "route del local 240.0.0.0/8 dev lo"),
		}},
		{"IPv6 within a local route", p6, []step{
			do("unsupported", "route add local 2001:db8::/33 dev lo", add6+" via 2001:db8:1::2"),
			do(a6, "route del local 2001:db8::/33 dev lo"),
		}},
		{"TOS", p4, []step{
			do("unsupported", add4+" via 198.18.1.2", add4+" tos 0x10 via 198.18.2.2 metric 9"),
			do(a4, "route del "+p4+" tos 0x10"),
		}},
		{"source prefix", p6, []step{
			do("unsupported", add6+" via 2001:db8:1::2", add6+" from 2001:db8:5::/48 via 2001:db8:2::2 metric 2000"),
			do(a6, "route del "+p6+" from 2001:db8:5::/48"),
		}},
		{"attributes", p4, []step{
			do(a4, add4+" via 198.18.1.2 src 198.18.1.1 advmss 1000 initcwnd 20 hoplimit 9"),
			do("unsupported", "route replace "+p4+" via 198.18.1.2 mtu 1400"),
			do("unsupported", "route replace "+p4+" via 198.18.1.2 realm 5"),
			do("unsupported", "route replace "+p4+" encap ip id 1 dst 198.18.9.9 via 198.18.1.2"),
			do("unsupported", "route replace "+p4+" nexthop via 198.18.2.2 nexthop encap ip id 1 dst 198.18.9.9 via 198.18.1.2"),
		}},
		{"an odd route that loses", p4, []step{do(a4, add4+" via 198.18.1.2", add4+" via 198.18.2.2 mtu 1400 metric 9")}},
		{"expiry", p6, []step{
			do("unsupported", add6+" via 2001:db8:1::2 expires 600"),
			do(a6, "route replace "+p6+" via 2001:db8:1::2"),
			do("unsupported", "route replace "+p6+" via 2001:db8:1::2 proto ra"),
		}},
		{"IPv4-mapped prefix", p4, []step{do("none", "route add ::ffff:240.1.0.0/112 via 2001:db8:1::2")}},
		{"IPv4-mapped space", "0.0.0.0/0", []step{
			do(a4, "route add default via 198.18.1.2", "route add blackhole ::ffff:0:0/96"),
			do(a4, "route del ::ffff:0:0/96"),
		}},
		{"IPv4-mapped gateway", p6, []step{do("unsupported", add6+" via ::ffff:198.18.1.2 dev a onlink")}},
		{"nexthop objects", p4, []step{
			do(a4, nexthop1, nexthop2, add4+" nhid 1"),
			do(c4, "nexthop replace id 1 via 198.18.3.2 dev c"),
			do(b4+"*2,"+c4, "nexthop add id 3 group 1/2,2", "route replace "+p4+" nhid 3"),
			do(c4, "nexthop del id 2"),
			do("drop", "nexthop replace id 1 blackhole"),
		}},
		{"resilient group", p4, []step{do("unsupported", nexthop1, nexthop2, "nexthop add id 3 group 1/2 type resilient buckets 8", add4+" nhid 3")}},
		{"bare nexthop id", p4, []step{
			do(a4, "sysctl ipv4/nexthop_compat_mode=0", nexthop1, add4+" nhid 1"),
			do("fe80::2@if13", "nexthop replace id 1 via fe80::2 dev c"),
			do("connected if11", "nexthop replace id 1 dev a"),
			do("drop", "nexthop replace id 1 blackhole"),
			do("unsupported", "nexthop replace id 1 encap ip id 1 dst 198.18.9.9 via 198.18.1.2 dev a"),
			do("198.19.0.1@if11", "nexthop replace id 1 via 198.19.0.1 dev a onlink"),
			do("none", "link set dev a down"),
		}},
		{"bare IPv6 group", p6, []step{
			do(a6+"*256,"+b6, "sysctl ipv4/nexthop_compat_mode=0", "nexthop add id 1 via 2001:db8:1::2 dev a",
				"nexthop add id 2 via 2001:db8:2::2 dev b", "nexthop add id 3 group 1,256/2", add6+" nhid 3"),
			do(b6, "nexthop del id 1"),
		}},
		{"bare group that loses a member while unused", p4, []step{
			do("none", "sysctl ipv4/nexthop_compat_mode=0", nexthop1, nexthop2, "nexthop add id 3 group 1/2", "link set dev a down"),
			do(b4, add4+" nhid 3"),
		}},
		{"nexthop replaced once events are off", p4, []step{
			do(a4+","+b4, nexthop1, nexthop2, "nexthop add id 3 group 1/2", add4+" nhid 3"),
			do(b4+","+c4, "sysctl ipv4/nexthop_compat_mode=0", "nexthop replace id 1 via 198.18.3.2 dev c"),
		}},
		{"IPv4 hop that dies and revives", p4, []step{
			do(a4+","+b4, add4+both4),
			do(b4, "link set dev a down"),
			do(a4+","+b4, "link set dev a up"),
			do(b4, "addr del 198.18.1.1/24 dev a"),
			do(a4+","+b4, "addr add 198.18.1.1/24 dev a"),
		}},
		{"IPv6 hop that dies and revives", p6, []step{
			do(a6+","+b6, add6+both6),
			do(a6, "sysctl ipv6/conf/b/disable_ipv6=1"),
			do(a6+","+b6, "sysctl ipv6/conf/b/disable_ipv6=0"),
			do(a6, "link set dev b down"),
		}},
		{"IPv6 route within multipath that wins when the first hop dies", p6, []step{
			do(aroundAnother, add6+" via 2001:db8:1::2", "route append prohibit "+p6, "route append "+p6+" via 2001:db8:2::2"),
			do("unsupported", "link set dev a down"),
		}},
		{"IPv6 twins", p6, []step{
			do("drop", add6+" dev a", "route append blackhole "+p6, "route replace blackhole "+p6),
			do("drop", "route del "+p6),
			do("none", "route del "+p6),
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRouter(t)
			w := r.mirror(Config{Interfaces: []string{"in"}})
			for _, s := range c.steps {
				r.ip(s.commands...)
				w.sync()
				require.Equal(t, s.want, w.route(c.prefix), "after %q", s.commands)
				require.NoError(t, w.suspended())
				why, err := w.Explain(t.Context(), netip.MustParsePrefix(c.prefix))
				require.NoError(t, err)
				require.Equal(t, s.want == "unsupported", why != "", "after %q: %s", s.commands, why)
				r.requireFresh(w)
				addr := netip.MustParsePrefix(c.prefix).Addr()
				switch c.prefix {
				case "0.0.0.0/0":
					addr = netip.MustParseAddr("240.9.9.9")
				case "::/0":
					addr = netip.MustParseAddr("2001:db8:999::1")
				}
				r.requireKernelAgrees(w, addr)
			}
		})
	}
}

// TestSilentChanges covers each way for a route to change with no event.
func TestSilentChanges(t *testing.T) {
	object := []string{"nexthop add id 1 via 198.18.1.2 dev a", "route add " + p4 + " nhid 1"}
	const quiet6 = "sysctl ipv6/route/skip_notify_on_dev_down=1"
	run := func(commands ...string) func(*router) { return func(r *router) { r.ip(commands...) } }
	unplug := func(r *router) { r.carrier("a", false) }
	for _, c := range []struct {
		name, prefix string
		setup        []string
		change       func(*router)
		want, reason string
	}{
		{"link down", p4, []string{via4}, run("link set dev a down"), "none", "link a changed state"},
		{"link down and up", p4, []string{via4}, run("link set dev a down", "link set dev a up"), "none", "link a changed state"},
		{"link deleted", p4, []string{via4}, run("link del dev a"), "none", "link a"},
		{"link down with a backup", p4, []string{via4, "route add " + p4 + " via 198.18.2.2 metric 9"}, run("link set dev a down"), b4, "link a"},
		{"last address", p4, []string{via4}, run("addr del 198.18.1.1/24 dev a"), "none", "a lost an address"},
		{"preferred source", p4, []string{"addr add 198.19.0.1/32 dev c", via4 + " src 198.19.0.1"}, run("addr del 198.19.0.1/32 dev c"), "none", "c lost an address"},
		{"nexthop deleted", p4, object, run("nexthop del id 1"), "none", "nexthop 1 changed"},
		{"carrier lost under a nexthop", p4, object, unplug, "none", "link a changed state"},
		{"carrier lost under a plain route", p4, []string{via4}, unplug, a4, "link a changed state"},
		{"carrier lost and ignored", p4, []string{via4, "sysctl ipv4/conf/a/ignore_routes_with_linkdown=1"}, unplug, "none", "link a changed state"},
		{"IPv6 carrier lost and ignored", p6, []string{via6, "route add " + p6 + " via 2001:db8:2::2 metric 2000", "sysctl ipv6/conf/all/ignore_routes_with_linkdown=1"}, unplug, b6, "link a changed state"},
		{"IPv6 link down", p6, []string{via6, quiet6}, run("link set dev a down"), "none", "link a changed state"},
		{"IPv6 disabled", p6, []string{via6, quiet6}, run("sysctl ipv6/conf/a/disable_ipv6=1"), "none", "a lost an address"},
		{"MTU too small for IPv6", p6, []string{via6, quiet6}, run("link set dev a mtu 1000"), "none", "without an event"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRouter(t)
			r.ip(c.setup...)
			w := r.mirror(Config{Interfaces: []string{"in"}})
			require.Contains(t, w.route(c.prefix), "@if11")
			c.change(r)
			r.requireFresh(w)
			assert.Equal(t, c.want, w.route(c.prefix))
			r.requireKernelAgrees(w, netip.MustParsePrefix(c.prefix).Addr())
			_, reasons := w.history()
			assert.Contains(t, reasons, c.reason)
			assert.NoError(t, w.suspended())
		})
	}
}

func TestIgnoringLinkdownLater(t *testing.T) {
	r := newRouter(t)
	r.ip("route add "+p4+" via 198.18.1.2", "route add "+p6+" via 2001:db8:1::2")
	r.carrier("a", false)
	w := r.mirror(Config{})
	for _, s := range []struct{ setting, want4, want6 string }{
		{"ipv4/conf/all/ignore_routes_with_linkdown=1", "none", a6},
		{"ipv6/conf/a/ignore_routes_with_linkdown=1", "none", "none"},
		{"ipv4/conf/all/ignore_routes_with_linkdown=0", a4, "none"},
	} {
		r.sysctl(s.setting)
		w.sync()
		assert.Equal(t, []string{s.want4, s.want6}, []string{w.route(p4), w.route(p6)}, s.setting)
	}
	r.carrier("a", true)
	w.sync()
	assert.Equal(t, a6, w.route(p6))
}

// TestLocalTableOrder records what the kernel does with a main route inside a
// local one, which is why the mirror punts it.
func TestLocalTableOrder(t *testing.T) {
	r := newRouter(t)
	r.ip("route add local 240.0.0.0/8 dev lo", "route add "+p4+" via 198.18.1.2",
		"route add local 2001:db8:100::/39 dev lo", "route add "+p6+" via 2001:db8:1::2")
	ask := func(source, addr string) string {
		kind, _ := r.ask(netip.MustParseAddr(source), netip.MustParseAddr(addr))
		return kind.String()
	}
	assert.Equal(t, "local", ask("2001:db8::9", "2001:db8:100::1"))
	assert.Equal(t, "forward", ask("198.18.0.9", "240.1.0.1"))
	r.ip("rule add pref 5 table 5", "rule del pref 5")
	assert.Equal(t, "local", ask("198.18.0.9", "240.1.0.1"))
}

func TestHarmlessEventsDoNotSuspend(t *testing.T) {
	r := newRouter(t)
	r.ip("route add "+p4+" via 198.18.1.2", "route add "+p6+" via 2001:db8:1::2")
	w := r.mirror(Config{Interfaces: []string{"in"}})
	r.ip("link set dev a promisc on", "link set dev a alias uplink", "link set dev a mtu 1400", "link set dev a txqueuelen 99",
		"addr add 198.19.0.1/24 dev a", "addr del 198.19.0.1/24 dev a", "addr replace 198.18.1.1/24 dev a",
		"addr add 2001:db8:9::1/64 dev a", "addr del 2001:db8:9::1/64 dev a",
		"nexthop add id 1 via 198.18.1.2 dev a", "route add 240.2.0.0/16 nhid 1", "route del 240.2.0.0/16", "nexthop del id 1",
		"link add name br0 type bridge", "link set dev c master br0", "link set dev c nomaster", "link del dev br0",
		"link set dev b down", "link del dev c", "sysctl ipv4/conf/a/proxy_arp=1")
	r.requireFresh(w)
	events, reasons := w.history()
	assert.Empty(t, reasons)
	assert.Equal(t, "none", w.route("198.18.2.0/24"), "a connected route goes in silence too")
	for _, e := range events {
		assert.NotContains(t, []string{p4, p6}, e.Prefix.String())
	}
}
