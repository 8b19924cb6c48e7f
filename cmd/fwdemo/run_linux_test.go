package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
)

// With this variable set, the test binary is fwdemo.
const daemonVariable = "HOTFIB_TEST_DAEMON"

func init() {
	if os.Getenv(daemonVariable) != "" {
		main()
		os.Exit(0)
	}
}

const daemonPatience, daemonPoll = time.Minute, 10 * time.Millisecond

// daemonNet is a router between a source and a sink, with the links "in" and
// "out". The sink owns an address that the router has no route to yet.
type daemonNet struct {
	t                    *testing.T
	source, router, sink *namespace.Namespace
}

var daemonTarget = netip.MustParsePrefix("240.1.0.1/16")

func newDaemonNet(t *testing.T) *daemonNet {
	n := &daemonNet{t, namespacetest.New(t), namespacetest.New(t), namespacetest.New(t)}
	require.NoError(t, n.router.Sysctl("ipv4/ip_forward", "1"))
	for i, host := range []*namespace.Namespace{n.source, n.sink} {
		near, far, err := namespace.Veth(n.router, []string{"in", "out"}[i], host, "eth0")
		require.NoError(t, err)
		require.NoError(t, n.router.AddAddress(near, netip.MustParsePrefix(fmt.Sprintf("198.18.%d.1/24", i))))
		require.NoError(t, host.AddAddress(far, netip.MustParsePrefix(fmt.Sprintf("198.18.%d.2/24", i))))
		require.NoError(t, host.Netlink.RouteAdd(&netlink.Route{Gw: net.IP{198, 18, byte(i), 1}}))
		if host == n.sink {
			require.NoError(t, host.AddAddress(far, daemonTarget))
		}
	}
	return n
}

// program returns the id of the XDP program on one of the router's links, or 0.
func (n *daemonNet) program(name string) uint32 {
	link, err := n.router.Netlink.LinkByName(name)
	require.NoError(n.t, err)
	if link.Attrs().Xdp == nil {
		return 0
	}
	return link.Attrs().Xdp.ProgId
}

// deliver sends packets to the target, and checks that each arrives.
func (n *daemonNet) deliver(packets int) {
	target := &net.UDPAddr{IP: daemonTarget.Addr().AsSlice(), Port: 9000}
	var from, to *net.UDPConn
	require.NoError(n.t, n.sink.Do(func() (err error) { to, err = net.ListenUDP("udp4", target); return err }))
	defer to.Close()
	require.NoError(n.t, n.source.Do(func() (err error) { from, err = net.DialUDP("udp4", nil, target); return err }))
	defer from.Close()
	require.NoError(n.t, to.SetDeadline(time.Now().Add(daemonPatience)))
	for i := range packets {
		_, err := from.Write([]byte{byte(i)})
		require.NoError(n.t, err)
		got := make([]byte, 1)
		_, err = to.Read(got)
		require.NoError(n.t, err)
		require.Equal(n.t, byte(i), got[0])
	}
}

// daemon is a process of "fwdemo run".
type daemon struct {
	t       *testing.T
	ns      *namespace.Namespace
	cmd     *exec.Cmd
	stdout  strings.Builder
	logFile string
	url     string // of the metrics
}

const nobody = 65534

// The capabilities that the manual's systemd unit grants.
var daemonCapabilities = []uintptr{unix.CAP_BPF, unix.CAP_NET_ADMIN, unix.CAP_PERFMON}

// start runs the command in the router, as a user who has only the capabilities.
func (n *daemonNet) start(capabilities []uintptr, args string) *daemon {
	return n.startWith(nil, capabilities, args)
}

// startWith sends the log to a file of the caller's, if there is one.
func (n *daemonNet) startWith(stderr *os.File, capabilities []uintptr, args string) *daemon {
	ctx, cancel := context.WithTimeout(n.t.Context(), 2*daemonPatience)
	d := &daemon{t: n.t, ns: n.router, logFile: filepath.Join(n.t.TempDir(), "log")}
	log, err := os.Create(d.logFile)
	require.NoError(n.t, err)
	defer log.Close()
	d.cmd = exec.CommandContext(ctx, "/proc/self/exe", strings.Fields("run "+args)...)
	d.cmd.Env, d.cmd.Stdout, d.cmd.Stderr = []string{daemonVariable + "=1"}, &d.stdout, cmp.Or(stderr, log)
	d.cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}, AmbientCaps: capabilities}
	n.t.Cleanup(func() {
		cancel()
		_ = d.cmd.Wait() // in case the test has not
		if n.t.Failed() {
			n.t.Log(d.log())
		}
	})
	require.NoError(n.t, n.router.Start(d.cmd))
	return d
}

func (d *daemon) log() string {
	text, err := os.ReadFile(d.logFile)
	assert.NoError(d.t, err)
	return string(text)
}

// await waits for the log to match, and returns the last submatch.
func (d *daemon) await(pattern string) string {
	d.t.Helper()
	return d.awaitAfter(0, pattern)
}

// awaitAfter is await for what follows so many bytes of the log.
func (d *daemon) awaitAfter(start int, pattern string) string {
	d.t.Helper()
	re := regexp.MustCompile(pattern)
	require.Eventually(d.t, func() bool { return re.MatchString(d.log()[start:]) }, daemonPatience, daemonPoll, pattern)
	match := re.FindStringSubmatch(d.log()[start:])
	return match[len(match)-1]
}

func (d *daemon) requireFailure(message string) {
	d.t.Helper()
	require.Error(d.t, d.cmd.Wait())
	require.Equal(d.t, 1, d.cmd.ProcessState.ExitCode())
	require.Regexp(d.t, "(?m)^fwdemo: .*"+message, d.log())
}

// listeners counts the listening TCP sockets in the daemon's namespace.
func (d *daemon) listeners() (n int) {
	for _, file := range []string{"tcp", "tcp6"} {
		table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", d.cmd.Process.Pid, file))
		require.NoError(d.t, err)
		n += strings.Count(string(table), ":0000 0A ")
	}
	return n
}

func (d *daemon) metric(name string) float64 {
	d.t.Helper()
	client := http.Client{Timeout: daemonPatience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = d.ns.Do(func() (err error) { conn, err = net.Dial(network, address); return err })
			return conn, err
		},
	}}
	if d.url == "" {
		d.url = d.await(`url=(\S+)`)
	}
	response, err := client.Get(d.url)
	require.NoError(d.t, err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	require.NoError(d.t, err)
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(name) + ` (\S+)$`).FindSubmatch(page)
	require.NotNil(d.t, match, "%s is not in %s", name, page)
	value, err := strconv.ParseFloat(string(match[1]), 64)
	require.NoError(d.t, err)
	return value
}

func TestRunStopsCleanly(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			n := newDaemonNet(t)
			d := n.start(daemonCapabilities, "--interfaces in,out --xdp-mode generic")
			d.await("in use again")
			assert.NotContains(t, d.log(), "standing aside")
			assert.NotZero(t, n.program("in"))
			assert.NotZero(t, n.program("out"))
			assert.Zero(t, d.listeners(), "nothing listens without --metrics")

			require.NoError(t, d.cmd.Process.Signal(signal))
			require.NoError(t, d.cmd.Wait())
			assert.Zero(t, n.program("in")+n.program("out"))
			assert.NotContains(t, d.log(), "level=ERROR")
			assert.Empty(t, d.stdout.String())
		})
	}
}

func TestRunRefusals(t *testing.T) {
	n := newDaemonNet(t)
	first := n.start(daemonCapabilities, "--interfaces out --xdp-mode generic --metrics 127.0.0.1:9464")
	first.await("in use again")
	program := n.program("out")
	require.NotZero(t, program)
	for args, want := range map[string]string{
		"--interfaces in,out":                      "out.* XDP program",
		"--interfaces in,out --xdp-mode native":    "out.* XDP program",
		"--interfaces in,eth9":                     `"eth9": no such device`,
		"--interfaces lo":                          "Ethernet",
		"--interfaces in --capacity 999999999":     "slots",
		"--interfaces in --metrics 127.0.0.1:9464": "address already in use",
	} {
		n.start(daemonCapabilities, args).requireFailure(want)
		assert.Zero(t, n.program("in"), args)
		assert.Equal(t, program, n.program("out"), args)
	}
	n.start(nil, "--interfaces in").requireFailure("CAP_BPF")
}

func TestRunForwards(t *testing.T) {
	const hits, bypassed = `hotfib_packets_total{result="hit"}`, "hotfib_bypassed"
	for _, flags := range []string{"", "--layout lpm --miss fib --planner punt-greedy --family ipv4"} {
		t.Run(flags, func(t *testing.T) {
			n := newDaemonNet(t)
			d := n.start(daemonCapabilities, "--interfaces in --interval 100ms --sample 1 --metrics 127.0.0.1:0 "+flags)
			d.await("in use again")
			assert.Equal(t, 1, d.listeners())
			awaitHits := func() {
				t.Helper()
				before, deadline := d.metric(hits), time.Now().Add(daemonPatience)
				for ; d.metric(hits) == before; time.Sleep(daemonPoll) {
					require.True(t, time.Now().Before(deadline), "no packet hit")
					n.deliver(10)
				}
			}
			require.NoError(t, n.router.Netlink.RouteAdd(&netlink.Route{Dst: namespace.IPNet(daemonTarget.Masked()), Gw: net.IP{198, 18, 1, 2}}))
			awaitHits()
			assert.Zero(t, d.metric(bypassed))

			rule := netlink.NewRule()
			rule.Type = unix.FR_ACT_PROHIBIT
			rule.Mark = 1
			require.NoError(t, n.router.Netlink.RuleAdd(rule))
			d.await("cache bypassed.*IPv4 policy rules")
			before, misses := d.metric(hits), d.metric(`hotfib_packets_total{result="miss"}`)
			n.deliver(50)
			assert.Equal(t, 1.0, d.metric(bypassed))
			assert.Equal(t, before, d.metric(hits))
			assert.Equal(t, misses+50, d.metric(`hotfib_packets_total{result="miss"}`))

			require.NoError(t, n.router.Netlink.RuleDel(rule))
			awaitHits()
			assert.Zero(t, d.metric("hotfib_errors_total"))
		})
	}
}

func TestRunSaysWhenForwardingIsOff(t *testing.T) {
	n := newDaemonNet(t)
	require.NoError(t, n.router.Sysctl("ipv4/ip_forward", "0"))
	require.NoError(t, n.router.Sysctl("ipv6/conf/all/forwarding", "0"))
	d := n.start(daemonCapabilities, "--interfaces in")
	d.await("level=WARN .*IPv4 forwarding is off")
	require.NoError(t, n.router.Sysctl("ipv4/ip_forward", "1"))
	d.await("in use again")
}
