package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

const (
	hitsMetric = `hotfib_packets_total{result="hit"}`
	quickFlags = " --interval 100ms --sample 1 --capacity 64 --metrics 127.0.0.1:0 "
	// suspect is an address of the source's to which the router has no route.
	suspect = "240.9.0.5"
)

// sh runs a shell script in a namespace.
func (n *daemonNet) sh(ns *namespace.Namespace, script string) {
	n.t.Helper()
	for _, program := range []string{"ip", "tc", "nft", "iptables-legacy"} {
		if _, err := exec.LookPath(program); err != nil {
			testenv.Skip(n.t, "needs the program "+program)
		}
	}
	var output strings.Builder
	cmd := exec.Command("sh", "-ec", script)
	cmd.Stdout, cmd.Stderr = &output, &output
	require.NoError(n.t, ns.Start(cmd))
	require.NoError(n.t, cmd.Wait(), "%s: %s", script, &output)
}

// probedNet has a route to the target, and a socket at each end.
type probedNet struct {
	*daemonNet
	suspect, innocent, target *net.UDPConn
}

// newProbedNet can put each of the router's links under a bridge.
func newProbedNet(t *testing.T, bridged bool) *probedNet {
	n := &probedNet{daemonNet: newDaemonNet(t)}
	script := "echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter; ip link add name spare up type veth peer name spare1; ip link set dev spare1 up\n"
	if bridged {
		for i, port := range []string{"in", "out"} {
			script += fmt.Sprintf("ip addr flush dev %s; ip link add name br-%[1]s up type bridge; ip link set dev %[1]s master br-%[1]s; ip addr add 198.18.%d.1/24 dev br-%[1]s\n", port, i)
		}
	}
	n.sh(n.router, script+"ip route add 240.1.0.0/16 via 198.18.1.2")
	n.sh(n.source, "ip addr add "+suspect+"/32 dev lo")
	require.NoError(t, n.sink.Do(func() (err error) {
		n.target, err = net.ListenUDP("udp4", &net.UDPAddr{IP: daemonTarget.Addr().AsSlice(), Port: 9000})
		return err
	}))
	t.Cleanup(func() { assert.NoError(t, n.target.Close()) })
	n.innocent = n.dial("198.18.0.2")
	n.suspect = n.dial(suspect)
	n.probe() // which resolves the neighbours
	return n
}

func (n *probedNet) dial(from string) (conn *net.UDPConn) {
	require.NoError(n.t, n.source.Do(func() (err error) { conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.ParseIP(from)}); return err }))
	n.t.Cleanup(func() { assert.NoError(n.t, conn.Close()) })
	return conn
}

func (n *probedNet) send(from *net.UDPConn, payload string) {
	_, err := from.WriteTo([]byte(payload), n.target.LocalAddr())
	require.NoError(n.t, err)
}

// probe sends five large packets from the suspect, and returns the sources of
// those that arrive before a small one that every rule lets through.
func (n *probedNet) probe() (sources []string) {
	n.t.Helper()
	for range 5 {
		n.send(n.suspect, strings.Repeat("x", 1000))
	}
	n.send(n.innocent, "end")
	require.NoError(n.t, n.target.SetDeadline(time.Now().Add(daemonPatience)))
	for b := make([]byte, 2000); ; {
		size, from, err := n.target.ReadFromUDP(b)
		require.NoError(n.t, err)
		if string(b[:size]) == "end" {
			return sources
		} else if b[0] == 'x' {
			sources = append(sources, from.IP.String())
		}
	}
}

func (n *probedNet) awaitHits(d *daemon) {
	n.t.Helper()
	before, deadline := d.metric(hitsMetric), time.Now().Add(daemonPatience)
	for ; d.metric(hitsMetric) == before; time.Sleep(daemonPoll) {
		require.True(n.t, time.Now().Before(deadline), "no packet hit")
		n.send(n.innocent, "warm")
		// The socket must keep room for a probe.
		require.NoError(n.t, n.target.SetDeadline(time.Now().Add(time.Millisecond)))
		_, _ = n.target.Read(make([]byte, 9))
	}
}

// hindrance is something that the kernel does to the suspect's packets.
type hindrance struct{ do, undo, log string }

func nft(family, hook, rule, log string) hindrance {
	return hindrance{
		fmt.Sprintf("nft 'table %s t { chain c { type %s priority 0; ip saddr %s %s; }; }'", family, hook, suspect, rule),
		"nft flush ruleset", log + ".*--waive nftables",
	}
}

func tcFilter(way, device string) hindrance {
	return hindrance{
		fmt.Sprintf("tc qdisc replace dev %s clsact; tc filter add dev %[1]s %s pref 99 u32 match ip src %s action mirred egress redirect dev spare", device, way, suspect),
		fmt.Sprintf("tc filter del dev %s %s pref 99", device, way), "tc filter.*" + way + " of " + device + ".*--waive tc",
	}
}

var (
	firewall = nft("inet", "filter hook forward", "drop", "inet t c, on the forward hook")
	shaper   = hindrance{"tc qdisc add dev out root tbf rate 1gbit burst 500 limit 9k", "tc qdisc del dev out root", "tbf on out.*--waive tc"}
	// One of each kind.
	hindrances = []hindrance{
		firewall,
		{"iptables-legacy -A FORWARD -s " + suspect + " -j DROP", "iptables-legacy -F", "FORWARD of iptables-legacy.*--waive iptables"},
		{"ip xfrm policy add src " + suspect + " dir out tmpl src 198.18.1.1 dst 198.18.1.2 proto esp mode tunnel", "ip xfrm policy flush", "IPsec policy.*--waive ipsec"},
		{"echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter", "echo 0 >/proc/sys/net/ipv4/conf/all/rp_filter", "all.rp_filter is 1.*--waive rp_filter"},
		tcFilter("ingress", "in"),
		nft("netdev", "filter hook egress device out", "drop", "egress hook"),
	}
	moreHindrances = []hindrance{
		nft("ip", "nat hook postrouting", "masquerade", "postrouting hook"),
		nft("netdev", "filter hook ingress device in", "drop", "ingress hook"),
		{"iptables-legacy -t nat -A POSTROUTING -s " + suspect + " -j MASQUERADE", "iptables-legacy -t nat -F", "POSTROUTING.*--waive iptables"},
	}
)

// TestRunDoesAsTheKernelAlone brings each hindrance on while packets hit.
func TestRunDoesAsTheKernelAlone(t *testing.T) {
	bridgeRules := []hindrance{nft("bridge", "filter hook input", "drop", "arrive on br-in"), nft("bridge", "filter hook output", "drop", "leave by br-out")}
	for _, c := range []struct {
		flags      string
		bridged    bool
		hindrances []hindrance
	}{
		{"", false, append(moreHindrances, hindrances...)},
		{"--layout lpm", true, append(bridgeRules, hindrances[3], hindrances[5], tcFilter("ingress", "br-in"))},
		{"--xdp-mode generic", false, []hindrance{firewall, shaper, tcFilter("egress", "out"), tcFilter("ingress", "in")}},
		{"--miss fib --capacity 0", false, hindrances},
		{"--miss redirect --miss-device spare", false, hindrances},
	} {
		t.Run(c.flags, func(t *testing.T) {
			t.Parallel()
			alone, n := newProbedNet(t, c.bridged), newProbedNet(t, c.bridged)
			unhindered := alone.probe()
			d := n.start(daemonCapabilities, "--interfaces in"+quickFlags+c.flags)
			d.await("in use again")
			for _, h := range c.hindrances {
				if !strings.Contains(c.flags, "--capacity 0") {
					n.awaitHits(d)
				}
				logged := len(d.log())
				for _, n := range []*probedNet{alone, n} {
					n.sh(n.router, h.do)
					n.suspect = n.dial(suspect) // NAT takes new connections alone
				}
				d.awaitAfter(logged, "level=WARN msg=\"standing aside.*"+h.log)
				want := alone.probe()
				require.NotEqual(t, unhindered, want, h.do)
				assert.Equal(t, want, n.probe(), h.do)
				alone.sh(alone.router, h.undo)
				n.sh(n.router, h.undo)
				d.awaitAfter(logged, "reason to stand aside has gone")
			}
			assert.Zero(t, d.metric("hotfib_errors_total"))
		})
	}
}

func TestRunShapesHitsFromTrafficControl(t *testing.T) {
	n := newProbedNet(t, false)
	n.sh(n.router, shaper.do)
	want := n.probe()
	d := n.start(daemonCapabilities, "--interfaces in --xdp-mode tc"+quickFlags)
	n.awaitHits(d)
	assert.Equal(t, want, n.probe())
	assert.Empty(t, want)
}

func TestRunKeepsTranslatingWhatHasLostItsRule(t *testing.T) {
	n := newProbedNet(t, false)
	n.sh(n.router, moreHindrances[0].do+"; nft 'table ip t { chain i { type filter hook input priority 0; ct state invalid drop; }; }'")
	n.probe()
	n.sh(n.router, "nft flush chain ip t c")
	want := n.probe()
	require.Contains(t, want, "198.18.1.1")
	d := n.start(daemonCapabilities, "--interfaces in --miss fib"+quickFlags)
	d.await("in use again")
	d.await("standing aside.*connection tracking")
	assert.Equal(t, want, n.probe())

	n.sh(n.router, "nft flush chain ip t i") // without which nothing is tracked
	n.awaitHits(d)
}

func TestRunHitsBesideTheHostsOwnRules(t *testing.T) {
	n := newProbedNet(t, false)
	n.sh(n.router, `nft 'table inet t {
			chain i { type filter hook input priority 0; policy drop; ct state established accept; iif lo accept; }
			chain f { type filter hook forward priority 0; }
			chain o { type nat hook output priority 0; udp dport 53 redirect; }
		}'
		iptables-legacy -A INPUT -p udp -j DROP
		ip xfrm policy add src 198.18.0.1 dst 198.18.0.2 dir out action block
		ip rule add iif lo to 240.0.0.0/4 prohibit; ip rule add table 220`)
	want := n.probe()
	d := n.start(daemonCapabilities, "--interfaces in,out"+quickFlags)
	n.awaitHits(d)
	assert.Equal(t, want, n.probe())
	assert.NotContains(t, d.log(), "standing aside")
}

func TestRunWaives(t *testing.T) {
	n := newProbedNet(t, false)
	for _, h := range hindrances[:4] {
		n.sh(n.router, h.do)
	}
	require.Empty(t, n.probe())
	d := n.start(daemonCapabilities, "--interfaces in --waive nftables,iptables --waive ipsec,rp_filter"+quickFlags)
	n.awaitHits(d)
	assert.Len(t, n.probe(), 5)
}

func TestRunStopsForwardingWhileItsMirrorIsStuckOnTheLog(t *testing.T) {
	n := newProbedNet(t, false)
	reader, writer, err := os.Pipe()
	require.NoError(t, err)
	defer reader.Close()
	defer writer.Close()
	d := n.startWith(writer, daemonCapabilities, "--interfaces in"+quickFlags)
	for lines := bufio.NewScanner(reader); lines.Scan() && !strings.Contains(lines.Text(), "in use again"); {
		if _, url, ok := strings.Cut(lines.Text(), "url="); ok {
			d.url = url
		}
	}
	n.awaitHits(d)

	// The daemon's end must go on blocking, so the pipe is filled through another.
	filler, err := unix.Open(fmt.Sprint("/proc/self/fd/", writer.Fd()), unix.O_WRONLY|unix.O_NONBLOCK, 0)
	require.NoError(t, err)
	defer unix.Close(filler)
	for err == nil {
		_, err = unix.Write(filler, []byte{'\n'})
	}
	n.sh(n.router, "ip route add default via 198.18.1.2 mtu 1400") // of which the mirror warns
	stale := func() bool { return d.metric(`hotfib_misses_total{reason="lease"}`)+d.metric("hotfib_bypassed") == 0 }
	for deadline := time.Now().Add(daemonPatience); stale(); time.Sleep(10 * daemonPoll) {
		require.True(t, time.Now().Before(deadline), "the lease never ran out")
		n.probe()
	}
	n.sh(n.router, "ip rule add from "+suspect+" blackhole")
	assert.Empty(t, n.probe())

	n.sh(n.router, "ip rule del from "+suspect)
	go func() { _, _ = io.Copy(io.Discard, reader) }() // until it is closed
	n.awaitHits(d)
}
