package routefile_test

import (
	"errors"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/kernel"
	"github.com/hotfib/hotfib/fib/routefile"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

const ipSetup = `address add 198.18.0.1/24 dev a
address add 198.18.1.1/24 dev b
address add 198.18.2.1/24 dev c
address add 2001:db8::1/64 dev a
address add 2001:db8:1::1/64 dev b
route add default via 198.18.0.2 metric 20
route add default via 198.18.1.2 metric 10
route add 240.0.0.1 via 198.18.0.2 proto bgp
route add 240.1.0.0/16 nexthop via 198.18.0.2 weight 2 nexthop via 198.18.1.2 nexthop via inet6 fe80::1 dev a
route add 240.2.0.0/16 via inet6 fe80::1 dev b advmss 1200 rtt 10ms initcwnd 10 features ecn
route add 240.2.1.0/24 via 198.18.0.2 realm 3
route add 240.3.0.0/16 via 198.18.0.2 mtu lock 1400
route add 240.4.0.0/16 via 198.18.0.2
route add 240.4.0.0/16 tos 0x10 via 198.18.1.2
route add 240.5.0.0/16 nexthop via 198.18.0.2 nexthop via 198.18.2.2
route add 240.6.0.0/16 nexthop via 198.18.0.2 nexthop dev b
route add 240.7.0.0/16 via 198.19.0.1 dev a onlink
route append 240.7.0.0/16 via 198.18.1.2
route add 240.8.0.0/16 dev b
route add blackhole 241.0.0.0/16
route add unreachable 241.1.0.0/16
route add prohibit 241.2.0.0/16
route add throw 241.3.0.0/16
route add local 242.0.0.0/8 dev lo
route add 242.1.0.0/16 via 198.18.0.2
route add 243.0.0.0/8 via 198.18.0.2 table 7
nexthop add id 1 via 198.18.0.2 dev a
nexthop add id 2 via 198.18.1.2 dev b
nexthop add id 3 group 1,3/2
route add 244.0.0.0/8 nhid 3
route add blackhole ::/0
route add 2001:db8:2::7 via 2001:db8::2
route add 2001:db8:3::/48 nexthop via fe80::1 dev a nexthop via fe80::1 dev b weight 3
route add 2001:db8:4::/48 from 2001:db8:9::/48 via 2001:db8::2
route add 2001:db8:5::/48 via 2001:db8::2 expires 1000
route add 2001:db8:6::/48 via 2001:db8::2 metric 5 pref low
route add 2001:db8:6::/48 via 2001:db8:1::2 metric 6 pref high
route add 2001:db8:7::/48 via 2001:db8::2 proto ra
route add unreachable 2001:db8:8::/48
link set c down
`

func TestIPOutputEqualsKernelMirror(t *testing.T) {
	ns := namespacetest.New(t)
	if _, err := exec.LookPath("ip"); err != nil {
		testenv.Skip(t, "needs ip from iproute2")
	}
	ip := func(input, args string) string {
		var out, complaints strings.Builder
		cmd := exec.CommandContext(t.Context(), "ip", strings.Fields(args)...)
		cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &out, &complaints
		require.NoError(t, ns.Start(cmd))
		require.NoError(t, cmd.Wait(), &complaints)
		return out.String()
	}
	// Link-local addresses would appear in their own time.
	require.NoError(t, ns.Sysctl("ipv6/conf/default/addr_gen_mode", "1"))
	for _, name := range []string{"a", "b", "c"} {
		_, _, err := namespace.Veth(ns, name, ns, name+"-peer")
		require.NoError(t, err)
	}
	ip(ipSetup, "-batch -")
	// So do the local routes of IPv6 addresses.
	require.Eventually(t, func() bool {
		return strings.Count(ip("", "-6 route show table local type local"), "2001:db8:") == 2
	}, time.Minute, 10*time.Millisecond)

	var table fib.Table
	var mirror *kernel.Mirror
	var links []net.Interface
	require.NoError(t, ns.Do(func() (err error) {
		if links, err = net.Interfaces(); err == nil {
			mirror, err = kernel.NewMirror(&table, kernel.Config{})
		}
		return err
	}))
	done := make(chan error)
	go func() { done <- mirror.Run(t.Context()) }()
	require.NoError(t, mirror.Sync(t.Context()))
	routes := routesOf(&table)
	require.NoError(t, errors.Join(mirror.Close(), <-done))

	// The mirror has each hop's interface index. A file has its name, and only
	// where the gateway does not tell the hops apart.
	for i, route := range routes {
		hops := route.Action.NextHops()
		for j, hop := range hops {
			hops[j].Interface = 0
			if !hop.Gateway.IsValid() || hop.Gateway.String() == "fe80::1" {
				hops[j].Label = links[slices.IndexFunc(links, func(l net.Interface) bool { return l.Index == hop.Interface })].Name
			}
		}
		routes[i].Action = route.Action.Kind().Action(hops...)
	}
	require.Greater(t, len(routes), 35)

	for _, flags := range []string{"", "-details", "-oneline", "-Numeric", "-json", "-json -pretty -details", "-json -Numeric"} {
		both := ip("", flags+" route show table all")
		inTurn := ip("", flags+" -6 route show table all") + ip("", flags+" -4 route show table all")
		for _, output := range []string{both, inTurn} {
			got, _ := read(t, output, routefile.Options{})
			assert.Equal(t, plain(t, routes), got, "ip %s", flags)
		}
		got, _ := read(t, both, routefile.Options{Table: "7"})
		assert.Equal(t, "243.0.0.0/8 198.18.0.2\n", got)
	}
}
