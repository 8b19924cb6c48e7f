//go:build long

package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/switchlab"
)

const statedLag = 10 * time.Second // the default of --max-lag

// within does something, and requires that check passes within the stated lag.
func (n *switchNet) within(what string, do, check func() error) {
	n.t.Helper()
	require.NoError(n.t, do(), what)
	start := time.Now()
	n.await(check)
	n.t.Logf("%s: %v", what, time.Since(start).Round(10*time.Millisecond))
	assert.Less(n.t, time.Since(start), statedLag, what)
}

// kill spares FRR's other daemons a kill -9, after which zebra 8.4 leaves some of
// its routes in the kernel for good.
func (d *routingDaemon) kill() error {
	last := len(d.processes) - 1
	err := d.processes[last].Kill()
	for _, p := range d.processes[:last] {
		err = errors.Join(err, p.End(syscall.SIGTERM))
	}
	return err
}

func (d *routingDaemon) signal(signal syscall.Signal) error {
	return d.processes[len(d.processes)-1].Signal(signal)
}

func (d *routingDaemon) shutDownSession() error {
	d.control("disable hotfib", "-c", "configure", "-c", "router bgp", "-c", "neighbor 198.18.0.3 shutdown")
	return nil
}

func (d *routingDaemon) restoreSession() {
	d.control("enable hotfib", "-c", "configure", "-c", "router bgp", "-c", "no neighbor 198.18.0.3 shutdown")
}

func TestSwitchThroughFailures(t *testing.T) {
	needEveryDaemon(t)
	for _, ends := range [][2]string{{"BIRD", "BIRD"}, {"BIRD", "FRR"}, {"FRR", "BIRD"}, {"FRR", "FRR"}} {
		t.Run(ends[0]+" to "+ends[1], func(t *testing.T) {
			t.Parallel()
			n := newSwitchNet(t)
			flags := []string{"--hold-time", "3s", "--interval", "2s"}
			hotfib := n.hotfib(flags...)
			n.pmacct(switchManual(t, "pmacct as the exporter"))
			router, sw := n.daemon(ends[0], "router").start(), n.daemon(ends[1], "switch").start()
			n.requireOffload()

			n.within("more specific routes", n.AnnounceSpecifics, n.Right)
			n.requireOffload()
			n.within("withdrawals", n.Withdraw, n.Right)
			n.requireOffload()

			// What changes while a session is down must not come back stale.
			for _, d := range []*routingDaemon{router, sw} {
				n.within("the "+d.role+"'s session ends", d.shutDownSession, n.Empty)
				require.NoError(t, n.AnnounceSpecifics())
				d.restoreSession()
				n.requireOffload()
			}

			n.within("the router is killed", router.kill, n.Empty)
			require.NoError(t, n.Withdraw())
			router.start()
			n.requireOffload()

			require.NoError(t, errors.Join(sw.kill(), n.AnnounceSpecifics()))
			sw.start()
			n.requireOffload()

			require.NoError(t, errors.Join(sw.signal(syscall.SIGSTOP), n.Withdraw()))
			n.awaitStatus("the stalled switch to be dropped", func(s control.Status) bool { return !s.Switch.Peers[1].Established })
			n.within("a stalled switch runs again", func() error { return sw.signal(syscall.SIGCONT) }, n.Right)
			n.requireOffload()

			n.within("hotfib freezes", func() error { return hotfib.Signal(syscall.SIGSTOP) }, n.Empty)
			require.NoError(t, errors.Join(n.AnnounceSpecifics(), hotfib.Signal(syscall.SIGCONT)))
			n.requireOffload()

			n.within("kill -9", hotfib.Kill, n.Empty)
			counts, err := n.Send(t.Context(), 500)
			require.NoError(t, err)
			assert.Equal(t, switchlab.Counts{Sent: 500, Delivered: 500}, counts)
			n.hotfib(flags...)
			n.requireOffload()
		})
	}
}

// The sessions run over IPv6, with a key and a 4-byte AS number, and the one
// route is IPv4 by way of IPv6.
func TestSwitchSessionOptions(t *testing.T) {
	needEveryDaemon(t)
	const bird = `router id 198.18.0.%d;
protocol device {}
protocol bgp hotfib {
  local 2001:db8::%[1]d as 4200000000; neighbor 2001:db8::3 as 4200000000; direct; password "secret";
  connect delay time 1; connect retry time 1;
  ipv4 { import all; export all; extended next hop; };
}
`
	for program, config := range map[string]string{
		"BIRD": fmt.Sprintf(bird, 1) + "protocol kernel { ipv4 { export all; }; }\n",
		"FRR": `router bgp 4200000000
 bgp router-id 198.18.0.1
 neighbor 2001:db8::3 remote-as 4200000000
 neighbor 2001:db8::3 password secret
 neighbor 2001:db8::3 capability extended-nexthop
 neighbor 2001:db8::3 timers connect 1
`,
	} {
		t.Run(program, func(t *testing.T) {
			n := newSwitchNet(t)
			key := filepath.Join(n.Dir, "key")
			require.NoError(t, os.WriteFile(key, []byte("secret\n"), 0o600))
			n.must(n.Start(n.Host, "hotfib", n.self(), "switch", "--listen", ":179", "--as", "4200000000", "--router-id", "198.18.0.3",
				"--routes-from", "2001:db8::2", "--install-to", "2001:db8::1", "--flows", ":6343", "--capacity", "1",
				"--key-file", key, "--pin", "198.19.0.0/16", "--socket", n.Socket()))
			router, sw := n.daemon("BIRD", "router"), n.daemon(program, "switch")
			router.config, sw.config = fmt.Sprintf(bird, 2)+`protocol static { ipv4; route 198.19.0.0/16 via 2001:db8::11; }`, config
			router.start()
			sw.start()
			n.await(func() error {
				routes, err := n.Switch.Netlink.RouteGet(net.IP{198, 19, 0, 1})
				if err == nil && !strings.Contains(fmt.Sprint(routes[0].Via), "2001:db8::11") {
					return fmt.Errorf("the route is %v", routes[0])
				}
				return err
			})

			before := n.awaitStatus("the entry", func(s control.Status) bool { return s.Switch.Peers[1].Updates > 0 }).Switch.Peers[1]
			sw.control("reload in hotfib", "-c", "clear bgp ipv4 unicast 2001:db8::3 in")
			n.awaitStatus("a route refresh", func(s control.Status) bool {
				return s.Switch.Peers[1].Updates > before.Updates && s.Switch.Peers[1].Sessions == before.Sessions
			})
		})
	}
}

// The key must also hold for peers that reach a socket of both families by IPv4.
func TestSwitchWithMD5AndIPFIX(t *testing.T) {
	needEveryDaemon(t)
	n := newSwitchNet(t)
	key := filepath.Join(n.Dir, "key")
	require.NoError(t, os.WriteFile(key, []byte("secret"), 0o600))
	n.hotfib("--interval", "1s", "--key-file", key)
	n.pmacct(`pcap_interface: access
pcap_direction: in
plugins: nfprobe
aggregate: src_host, dst_host, proto
sampling_rate: 4
nfprobe_version: 10
nfprobe_timeouts: udp=1:maxlife=1:expint=1
nfprobe_receiver: 198.18.0.3:6343
`)
	for _, role := range []string{"router", "switch"} {
		d := n.daemon("BIRD", role)
		d.config = strings.Replace(d.config, "hold time 9;", `password "secret";`, 1)
		d.start()
	}
	n.requireOffload()
}
