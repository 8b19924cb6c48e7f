//go:build long

package flow_test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/flow"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

const (
	rate      = 10
	sent      = 4000 // packets to each host
	collector = "127.0.0.1:6343"
)

var probe, host4, host6 = netip.MustParseAddr("198.18.0.2"), netip.MustParseAddr("198.18.0.3"), netip.MustParseAddr("2001:db8::2")

// rig is a source and a sink. The exporter and the collector run beside the
// source, whose packets leave by the device "out".
type rig struct {
	*testing.T
	source, sink *namespace.Namespace
	dir          string

	mu      sync.Mutex
	packets map[netip.Addr]int64
}

func (r *rig) command(program string, args ...string) *exec.Cmd {
	if _, err := exec.LookPath(program); err != nil {
		testenv.Skip(r, "needs "+program)
	}
	cmd := exec.Command(program, args...)
	cmd.Env = append(os.Environ(), "OVS_RUNDIR="+r.dir, "OVS_LOGDIR="+r.dir, "OVS_DBDIR="+r.dir, "OVS_SYSCONFDIR="+r.dir)
	cmd.Dir, cmd.Stdout, cmd.WaitDelay = r.dir, new(bytes.Buffer), time.Second
	cmd.Stderr = cmd.Stdout
	require.NoError(r, r.source.Start(cmd))
	return cmd
}

func (r *rig) run(program string, args ...string) {
	cmd := r.command(program, args...)
	require.NoError(r, cmd.Wait(), "%s: %s", program, cmd.Stdout)
}

func (r *rig) daemon(program string, args ...string) {
	cmd := r.command(program, args...)
	r.Cleanup(func() {
		_ = cmd.Process.Signal(os.Interrupt) // so that it takes its children along
		timer := time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() })
		defer timer.Stop()
		_ = cmd.Wait()
		if r.Failed() {
			r.Logf("%s: %s", program, cmd.Stdout)
		}
	})
}

func (r *rig) veth(a *namespace.Namespace, aName string, b *namespace.Namespace, bName string) {
	_, _, err := namespace.Veth(a, aName, b, bName)
	require.NoError(r, err)
}

func softflowd(version string) func(*rig) {
	return func(r *rig) {
		r.veth(r.source, "out", r.sink, "in")
		r.daemon("softflowd", "-d", "-i", "out", "-n", collector, "-v", version, "-s", fmt.Sprint(rate),
			"-t", "maxlife=1", "-t", "expint=1", "-p", r.dir+"/pid", "-c", r.dir+"/ctl")
	}
}

func pmacct(plugin, more string) func(*rig) {
	return func(r *rig) {
		r.veth(r.source, "out", r.sink, "in")
		config := fmt.Sprintf("pcap_interface: out\nplugins: %s\n%[1]s_receiver: %s\nsampling_rate: %d\n%s", plugin, collector, rate, more)
		require.NoError(r, os.WriteFile(filepath.Join(r.dir, "conf"), []byte(config), 0o600))
		r.daemon("pmacctd", "-f", "conf")
	}
}

func nfprobe(version string) func(*rig) {
	return pmacct("nfprobe", "aggregate: src_host,dst_host\nnfprobe_timeouts: maxlife=1:expint=1\nnfprobe_version: "+version+"\n")
}

func openVSwitch(exporter ...string) func(*rig) {
	return func(r *rig) {
		r.veth(r.source, "out", r.source, "left")
		r.veth(r.source, "right", r.sink, "in")
		r.run("ethtool", "-K", "out", "tx", "off")
		r.run("ovsdb-tool", "create")
		r.daemon("ovsdb-server", "--remote=punix:db.sock")
		r.run("ovs-vsctl", "--retry", "--timeout=60", "--no-wait", "init")
		r.daemon("ovs-vswitchd", "--disable-system")
		r.run("ovs-vsctl", append([]string{
			"--timeout=60", "add-br", "br", "--", "set", "bridge", "br", "datapath_type=netdev",
			"--", "add-port", "br", "left", "--", "add-port", "br", "right", "--", "--id=@e", "create", exporter[0], `targets="` + collector + `"`,
		}, exporter[1:]...)...)
	}
}

func TestRealExporters(t *testing.T) {
	// pmacct's flow records leave packets out, and more on a busy machine. This is
	// still twice what they would add up to if their rate were missed.
	const lossy = 2 * 100 / rate
	sampling := fmt.Sprint("sampling=", rate)
	for name, c := range map[string]struct {
		start func(*rig)
		ipv6  bool
		times int64 // that it counts a packet
		least int64 // percent of the packets that it accounts for
	}{
		"softflowd 5":        {softflowd("5"), false, 1, 60},
		"softflowd 9":        {softflowd("9"), true, 1, 60},
		"softflowd IPFIX":    {softflowd("10"), true, 1, 60},
		"pmacct sFlow":       {pmacct("sfprobe", ""), true, 1, 60},
		"pmacct 9":           {nfprobe("9"), true, 1, lossy},
		"pmacct IPFIX":       {nfprobe("10"), true, 1, lossy},
		"Open vSwitch sFlow": {openVSwitch("sflow", sampling, "agent=lo", "--", "set", "bridge", "br", "sflow=@e"), true, 1, 60},
		"Open vSwitch IPFIX": {openVSwitch("ipfix", sampling, "--", "set", "bridge", "br", "ipfix=@e"), true, 2, 60}, // at ingress and egress
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := &rig{T: t, source: namespacetest.New(t), sink: namespacetest.New(t), dir: t.TempDir(), packets: map[netip.Addr]int64{}}
			collector := r.collect()
			c.start(r)
			hosts := []netip.Addr{host4}
			if c.ipv6 {
				hosts = append(hosts, host6)
			}
			r.measure(hosts, c.times*sent, c.times*sent*c.least/100)
			stats := collector.Stats()
			assert.Zero(t, stats.Malformed+stats.OverLimit+stats.NoTemplate, "%+v", stats)
		})
	}
}

func (r *rig) listen(in *namespace.Namespace, addr string) (conn net.PacketConn) {
	require.NoError(r, in.Do(func() (err error) {
		conn, err = net.ListenPacket("udp", addr)
		return err
	}))
	r.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (r *rig) collect() *flow.Collector {
	c, conn := newCollector(r, flow.Config{}), r.listen(r.source, collector)
	var serving sync.WaitGroup
	serving.Go(func() {
		assert.NoError(r, c.Serve(r.Context(), conn, func(samples []flow.Sample) {
			r.mu.Lock()
			defer r.mu.Unlock()
			for _, sample := range samples {
				r.packets[sample.Addr] += sample.Packets
			}
		}))
	})
	r.Cleanup(serving.Wait)
	return c
}

func (r *rig) reported(host netip.Addr) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.packets[host]
}

func (r *rig) address(in *namespace.Namespace, device string, prefixes ...string) {
	link, err := in.Netlink.LinkByName(device)
	require.NoError(r, err)
	for _, prefix := range prefixes {
		require.NoError(r, in.AddAddress(link, netip.MustParsePrefix(prefix)))
	}
}

// measure checks that the scaled counts reach least, and are not far above want.
func (r *rig) measure(hosts []netip.Addr, want, least int64) {
	r.address(r.source, "out", "198.18.0.1/24", "2001:db8::1/64")
	r.address(r.sink, "in", probe.String()+"/24", host4.String()+"/24", host6.String()+"/64")
	r.listen(r.sink, ":9")
	conn := r.listen(r.source, ":0")
	burst := func(to netip.Addr) {
		for range 20 {
			_, err := conn.WriteTo([]byte("sample"), net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, 9)))
			require.NoError(r, err)
		}
		time.Sleep(10 * time.Millisecond)
	}
	// Probes show that the exporter runs, and push out what it has buffered.
	probeUntil := func(done func() bool) {
		for i := 0; !done(); i++ {
			require.Less(r, i, 4000, "the exporter reports too little: %d of %d", r.reported(host4), want)
			burst(probe)
		}
	}
	probeUntil(func() bool { return r.reported(probe) > 0 })
	for _, host := range hosts {
		for range sent / 20 {
			burst(host)
		}
	}
	for _, host := range hosts {
		probeUntil(func() bool { return r.reported(host) >= least })
	}
	later := r.reported(probe) + want
	probeUntil(func() bool { return r.reported(probe) > later })
	for _, host := range hosts {
		r.Logf("%v: %d reported of %d", host, r.reported(host), want)
		assert.Less(r, r.reported(host), want*13/10, "%v", host)
	}
}
