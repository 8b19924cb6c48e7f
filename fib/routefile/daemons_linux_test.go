package routefile_test

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib/routefile"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// edge is a router with three BGP peers, on links 1 to 3. Peers 1 and 2 are of
// one AS, so that their MEDs compare.
type edge struct {
	t   *testing.T
	ns  *namespace.Namespace
	dir string
}

// contests has what each peer does to a prefix, so that every step of the
// decision settles some, and each peer wins some.
var contests = [][3]string{
	{"accept;", "reject;", "reject;"},
	{"reject;", "reject;", "accept;"},
	{"bgp_path.prepend(64999);", "", "bgp_path.prepend(64999);"},
	{"bgp_path.prepend(64999);", "bgp_path.prepend(64999);", ""},
	{"bgp_origin = ORIGIN_INCOMPLETE;", "", "bgp_origin = ORIGIN_EGP;"},
	{"bgp_med = 20;", "bgp_med = 10;", "reject;"},
	{"bgp_med = 10;", "bgp_med = 20;", "bgp_med = 5;"},
	{"", "", ""},
	{"", "", "bgp_path.prepend(64999); bgp_community.add((64500, 200));"}, // which the router prefers
}

const peerTemplate = `protocol bgp p%[1]d { router id 198.18.%[1]d.2; local 198.18.%[1]d.2 as %[2]d; neighbor 198.18.%[1]d.1 as 64500;
	connect delay time 1; connect retry time 1; error wait time 1, 1;
	ipv4 { import none; export filter f%[1]d; }; ipv6 { import none; export filter f%[1]d; next hop address 2001:db8:%[1]d::2; }; }
`

func peerAS(link int) int { return 64501 + link/3 }

func newEdge(t *testing.T, programs ...string) *edge {
	e := &edge{t: t, ns: namespacetest.New(t)}
	for _, program := range append(programs, "ip", "bird") {
		if _, err := exec.LookPath(program); err != nil {
			testenv.Skip(t, "needs "+program)
		}
	}
	// FRR gives up root, so it cannot use a folder of the test's.
	var err error
	e.dir, err = os.MkdirTemp("", "edge")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, os.RemoveAll(e.dir)) })
	require.NoError(t, os.Chmod(e.dir, 0o777))

	far := namespacetest.New(t)
	// BIRD never lists link-local routes, and FRR installs a link-local next hop
	// where a dump has the global one first.
	for _, ns := range []*namespace.Namespace{e.ns, far} {
		require.NoError(t, ns.Sysctl("ipv6/conf/default/addr_gen_mode", "1"))
	}
	config := "router id 198.18.0.2;\nprotocol device {}\n"
	for i := range contests {
		config += fmt.Sprintf("protocol static { ipv4; route 240.1.%d.0/24 blackhole; }\nprotocol static { ipv6; route 2001:db8:f00%[1]d::/48 blackhole; }\n", i)
	}
	for link := 1; link <= 3; link++ {
		near, remote, err := namespace.Veth(e.ns, fmt.Sprint("e", link), far, fmt.Sprint("f", link))
		require.NoError(t, err)
		addresses := func(host int) []netip.Prefix {
			return []netip.Prefix{
				netip.MustParsePrefix(fmt.Sprintf("198.18.%d.%d/24", link, host)), netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::%d/64", link, host)),
			}
		}
		require.NoError(t, e.ns.AddAddress(near, addresses(1)...))
		require.NoError(t, far.AddAddress(remote, addresses(2)...))
		config += fmt.Sprintf("filter f%d { bgp_origin = ORIGIN_IGP;\n", link)
		for i, contest := range contests {
			config += fmt.Sprintf("if net = 240.1.%d.0/24 || net = 2001:db8:f00%[1]d::/48 then { %s accept; }\n", i, contest[link-1])
		}
		config += "reject; }\n" + fmt.Sprintf(peerTemplate, link, peerAS(link))
	}
	e.start(far, "bird", "-f", "-c", e.write("far.conf", config), "-s", e.path("far"))
	return e
}

func (e *edge) path(name string) string { return filepath.Join(e.dir, name) }

func (e *edge) write(name, text string) string {
	require.NoError(e.t, os.WriteFile(e.path(name), []byte(text), 0o644))
	return e.path(name)
}

func (e *edge) start(ns *namespace.Namespace, program string, args ...string) {
	cmd := exec.Command(program, args...)
	cmd.Stderr = e.t.Output()
	require.NoError(e.t, ns.Start(cmd))
	e.t.Cleanup(func() {
		assert.NoError(e.t, cmd.Process.Signal(syscall.SIGTERM))
		_ = cmd.Wait() // which reports the signal
	})
}

func (e *edge) run(t require.TestingT, program string, args ...string) string {
	var out, complaints strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.Stderr = &out, &complaints
	require.NoError(t, e.ns.Start(cmd))
	require.NoError(t, cmd.Wait(), "%s%s", &out, &complaints)
	return out.String()
}

func (e *edge) eventually(check func(c *assert.CollectT)) {
	e.t.Helper()
	require.EventuallyWithT(e.t, check, time.Minute, 200*time.Millisecond)
}

// kernel waits until the kernel has the winner of every contest and so many other
// routes. It returns all of them, and those from BGP alone.
func (e *edge) kernel(others int) (all, learned string) {
	var winners strings.Builder
	for _, format := range []string{"240.1.%d.0/24 198.18.%d.2\n", "2001:db8:f00%d::/48 2001:db8:%d::2\n"} {
		for i, link := range []int{1, 3, 2, 3, 2, 2, 1, 1, 3} {
			fmt.Fprintf(&winners, format, i, link)
		}
	}
	e.eventually(func(c *assert.CollectT) {
		all, _ = read(c, e.run(c, "ip", "-4", "route")+e.run(c, "ip", "-6", "route"), routefile.Options{})
		learned = ""
		for line := range strings.Lines(all) {
			if strings.HasPrefix(line, "240.1.") || strings.HasPrefix(line, "2001:db8:f") {
				learned += line
			}
		}
		assert.Equal(c, winners.String(), learned)
		assert.Equal(c, 2*len(contests)+others, strings.Count(all, "\n"), all)
	})
	return all, learned
}

// requireDump waits for the MRT file to be whole.
func (e *edge) requireDump(name, want string) {
	e.eventually(func(c *assert.CollectT) {
		dump, err := os.ReadFile(e.path(name))
		require.NoError(c, err)
		table, _ := read(c, string(dump), routefile.Options{AllPeers: true})
		require.Equal(c, want, table)
		table, warned := read(c, string(dump), routefile.Options{})
		assert.NotEqual(c, want, table)
		assert.Contains(c, warned, "a router's own dump")
	})
}

func TestBIRDsOutputEqualsItsKernelTable(t *testing.T) {
	t.Parallel()
	e := newEdge(t, "birdc")
	config := `router id 198.18.0.1;
protocol device {}
protocol direct { ipv4; ipv6; }
protocol kernel { ipv4 { export where source != RTS_DEVICE; }; }
protocol kernel { ipv6 { export where source != RTS_DEVICE; }; }
protocol static { ipv4;
	route 0.0.0.0/0 via 198.18.1.2;
	route 240.2.0.0/16 via 198.18.1.2 weight 2 via 198.18.2.2 weight 3;
	route 240.3.0.0/16 blackhole; route 240.4.0.0/16 unreachable; route 240.5.0.0/16 prohibit;
	route 240.6.0.0/16 via "e2";
	route 240.7.0.0/16 recursive 240.2.0.1;
	route 240.8.0.0/16 via 198.19.0.1 % 'e3' onlink; }
protocol static { ipv6; route 2001:db8:a::/48 via 2001:db8:1::2 via 2001:db8:2::2; route ::/0 blackhole; }
filter wanted { if (64500, 200) ~ bgp_community then bgp_local_pref = 200; accept; }
`
	for link := 1; link <= 3; link++ {
		config += fmt.Sprintf("protocol bgp { local 198.18.%d.1 as 64500; neighbor 198.18.%[1]d.2 as %d; passive;\n"+
			"ipv4 { import filter wanted; export none; }; ipv6 { import filter wanted; export none; }; }\n", link, peerAS(link))
	}
	e.start(e.ns, "bird", "-f", "-c", e.write("conf", config), "-s", e.path("s"))
	all, learned := e.kernel(6 + 10)
	for _, command := range []string{"show route", "show route all", "show route primary stats"} {
		table, warned := read(t, e.run(t, "birdc", "-s", e.path("s"), command), routefile.Options{})
		assert.Equal(t, all, table, command)
		assert.Empty(t, warned, command)
	}
	e.run(t, "birdc", "-s", e.path("s"), fmt.Sprintf(`mrt dump table "master*" to %q where source = RTS_BGP`, e.path("mrt")))
	e.requireDump("mrt", learned)
}

func TestFRRsOutputEqualsItsKernelTable(t *testing.T) {
	t.Parallel()
	e := newEdge(t, "vtysh", "/usr/lib/frr/zebra")
	bgp := `bgp community-list standard wanted permit 64500:200
route-map prefer permit 1
 match community wanted
 set local-preference 200
route-map prefer permit 2
router bgp 64500
 bgp router-id 198.18.0.1
 no bgp ebgp-requires-policy
 bgp bestpath compare-routerid
`
	for link := 1; link <= 3; link++ {
		bgp += fmt.Sprintf(" neighbor 198.18.%d.2 remote-as %d\n neighbor 198.18.%[1]d.2 passive\n", link, peerAS(link))
	}
	for _, family := range []string{"ipv4", "ipv6"} {
		bgp += " address-family " + family + " unicast\n  maximum-paths 1\n"
		for link := 1; link <= 3; link++ {
			bgp += fmt.Sprintf("  neighbor 198.18.%d.2 activate\n  neighbor 198.18.%[1]d.2 route-map prefer in\n", link)
		}
		bgp += " exit-address-family\n"
	}
	const static = `ip route 0.0.0.0/0 198.18.1.2
ip route 0.0.0.0/0 198.18.2.2 200
ip route 240.2.0.0/16 198.18.1.2
ip route 240.2.0.0/16 198.18.2.2
ip route 240.3.0.0/16 blackhole
ip route 240.4.0.0/16 reject
ip route 240.6.0.0/16 e2
ip route 240.7.0.0/16 240.2.0.1
ip route 240.7.0.0/16 240.2.0.2
ip route 240.8.0.0/16 198.19.0.1 e3 onlink
ip route 240.9.0.0/16 198.19.0.1 absent
ipv6 route 2001:db8:a::/48 fe80::1 e1
ipv6 route 2001:db8:a::/48 fe80::1 e2
ipv6 route ::/0 blackhole
`
	e.run(t, "ip", "route", "add", "prohibit", "240.5.0.0/16")
	for _, daemon := range [][2]string{{"zebra", "no ip nht resolve-via-default\n"}, {"staticd", static}, {"bgpd", bgp}} {
		name := daemon[0]
		e.start(e.ns, "/usr/lib/frr/"+name, "-f", e.write(name+".conf", daemon[1]), "-i", e.path(name+".pid"), "-z", e.path("zserv"), "--vty_socket", e.dir, "-P", "0")
		e.eventually(func(c *assert.CollectT) {
			_, err := os.Stat(e.path(name + ".vty"))
			assert.NoError(c, err)
		})
	}
	e.write("vtysh.conf", "")
	vtysh := func(t require.TestingT, commands ...string) string {
		args := []string{"--vty_socket", e.dir, "--config_dir", e.dir}
		for _, command := range commands {
			args = append(args, "-c", command)
		}
		return e.run(t, "vtysh", args...)
	}
	all, learned := e.kernel(6 + 10)
	for _, form := range []string{"", " json", " vrf all", " vrf all json", " nexthop-group"} {
		e.eventually(func(c *assert.CollectT) { // zebra hears of an installed route a little later
			table, warned := read(c, vtysh(c, "show ip route"+form, "show ipv6 route"+form), routefile.Options{})
			assert.Equal(c, all, table, form)
			assert.Regexp(c, `^input: left out routes that are not installed: \d\n$`, warned, form)
		})
	}
	vtysh(t, "configure", "dump bgp routes-mrt "+e.path("mrt"))
	e.requireDump("mrt", learned)
}
