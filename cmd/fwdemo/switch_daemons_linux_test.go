package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/switchlab"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

const frrDir = "/usr/lib/frr/"

func needDaemons(t testing.TB, programs ...string) {
	testenv.NeedRoot(t)
	for _, program := range programs {
		if _, err := switchlab.Find(program); err != nil {
			testenv.Skip(t, "needs "+program)
		}
	}
	t.Setenv(daemonVariable, "1")
}

func needEveryDaemon(t testing.TB) {
	needDaemons(t, "bird", "birdc", frrDir+"zebra", frrDir+"staticd", frrDir+"bgpd", "vtysh", "pmacctd")
}

// switchNet is the lab's network, with the manual's configurations.
type switchNet struct {
	*switchlab.Network
	t testing.TB
}

func newSwitchNet(t testing.TB) *switchNet {
	network, err := switchlab.New()
	require.NoError(t, err)
	t.Cleanup(func() {
		entries, leaked, err := network.Peaks()
		assert.NoError(t, err)
		assert.LessOrEqual(t, entries, switchlab.Capacity)
		assert.Zero(t, leaked)
		if t.Failed() {
			t.Log(network.Logs())
		}
		assert.NoError(t, network.Close())
	})
	return &switchNet{network, t}
}

func (n *switchNet) must(p *switchlab.Process, err error) *switchlab.Process {
	n.t.Helper()
	require.NoError(n.t, err)
	return p
}

func (n *switchNet) await(check func() error) {
	n.t.Helper()
	require.NoError(n.t, switchlab.Await(n.t.Context(), check))
}

// self is the test binary, which needDaemons makes run as fwdemo.
func (n *switchNet) self() string {
	path, err := os.Executable()
	require.NoError(n.t, err)
	return path
}

func (n *switchNet) hotfib(flags ...string) *switchlab.Process {
	return n.must(n.StartHotfib(n.self(), flags...))
}

func (n *switchNet) status() (control.Status, error) {
	client, err := control.Dial(n.t.Context(), n.Socket())
	if err != nil {
		return control.Status{}, err
	}
	return client.Status(n.t.Context())
}

func (n *switchNet) awaitStatus(what string, condition func(control.Status) bool) (status control.Status) {
	n.t.Helper()
	n.await(func() (err error) {
		if status, err = n.status(); err == nil && !condition(status) {
			return fmt.Errorf("waiting for %s: %+v, %+v", what, status, *status.Switch)
		}
		return err
	})
	return status
}

func (n *switchNet) pmacct(config string) {
	path := filepath.Join(n.Dir, "pmacct.conf")
	require.NoError(n.t, os.WriteFile(path, []byte(config), 0o600))
	n.must(n.Start(n.Switch, "pmacct", "pmacctd", "-f", path))
}

// routingDaemon is BIRD or FRR, as the router or as the switch.
type routingDaemon struct {
	*switchNet
	program, role string
	ns            *namespace.Namespace
	config        string
	processes     []*switchlab.Process // the one that speaks BGP is last
}

// carelessFRR is what [switchlab.CarelessPeer] is for BIRD.
const carelessFRR = ` neighbor 198.18.0.4 remote-as 64513
 neighbor 198.18.0.4 timers connect 1
 no bgp network import-check
 address-family ipv4 unicast
  network 0.0.0.0/0
 exit-address-family
 address-family ipv6 unicast
  network ::/0
  neighbor 198.18.0.4 activate
 exit-address-family
`

func (n *switchNet) daemon(program, role string) *routingDaemon {
	d := &routingDaemon{switchNet: n, program: program, role: role, ns: n.Router, config: switchManual(n.t, program+" as the "+role)}
	if role == "switch" {
		d.ns = n.Switch
		d.config += map[string]string{"BIRD": switchlab.CarelessPeer, "FRR": carelessFRR}[program]
	}
	return d
}

func (d *routingDaemon) start() *routingDaemon {
	if d.program == "BIRD" {
		d.processes = []*switchlab.Process{d.must(d.StartBIRD(d.ns, d.role, d.config))}
		return d
	}
	// FRR gives up root, and then makes its sockets.
	dir := filepath.Join(d.Dir, d.role)
	require.NoError(d.t, errors.Join(os.Chmod(d.Dir, 0o711), os.RemoveAll(dir), os.Mkdir(dir, 0o777), os.Chmod(dir, 0o777)))
	d.processes = nil
	for _, name := range []string{"zebra", "staticd", "bgpd"} {
		d.processes = append(d.processes, d.must(d.Start(d.ns, d.role+"-"+name, frrDir+name, "--config_file", os.DevNull, "--log", "stdout",
			"--vty_port", "0", "--vty_socket", dir, "--socket", filepath.Join(dir, "zserv"), "--pid_file", filepath.Join(dir, name+".pid"))))
		d.await(func() error {
			_, err := os.Stat(filepath.Join(dir, name+".vty"))
			return err
		})
	}
	path := filepath.Join(dir, "frr.conf")
	require.NoError(d.t, os.WriteFile(path, []byte(d.config), 0o600))
	d.control("", "--inputfile", path)
	return d
}

// control gives a command to BIRD, or arguments to FRR's shell.
func (d *routingDaemon) control(bird string, frr ...string) string {
	program, args := "birdc", []string{"-s", filepath.Join(d.Dir, d.role+".ctl"), bird}
	if d.program == "FRR" {
		dir := filepath.Join(d.Dir, d.role)
		require.NoError(d.t, os.WriteFile(filepath.Join(dir, "vtysh.conf"), nil, 0o600))
		program, args = "vtysh", append([]string{"--vty_socket", dir, "--config_dir", dir}, frr...)
	}
	path, err := switchlab.Find(program)
	require.NoError(d.t, err)
	out, err := exec.Command(path, args...).CombinedOutput()
	require.NoError(d.t, err, "%s", out)
	require.NotContains(d.t, strings.ToLower(string(out)), "error")
	return string(out)
}

// requireOffload waits until the switch is right and takes most of the traffic.
// Every packet from then on must come to the right sink.
func (n *switchNet) requireOffload() {
	n.t.Helper()
	// A router that has just started gives hotfib a part of its table first. The
	// entries made from that may still be on their way through the switch's daemon.
	n.awaitStatus("the whole table", func(s control.Status) bool { return s.Routes >= n.Routes() })
	n.await(n.Right)
	time.Sleep(300 * time.Millisecond)
	n.await(n.Right)
	require.NoError(n.t, n.Warm(n.t.Context(), switchlab.WarmShare))
	require.NoError(n.t, n.Safe())
}

func TestLabSwitch(t *testing.T) {
	needDaemons(t, "bird")
	stdout, stderr, err := fwdemo(t, "lab", "--scenario", "switch", "--json")
	require.NoError(t, err)
	assert.Empty(t, stderr)
	var report switchLabReport
	require.NoError(t, json.Unmarshal([]byte(stdout), &report))
	assert.Contains(t, stdout, `"wrong": 0`)
	assert.Equal(t, []int{20_000, 20_000, 0, 0}, []int{report.Sent, report.Delivered, report.Wrong, report.Leaked})
	assert.Greater(t, report.HitRatio, 0.5)
	assert.InDelta(t, switchlab.Capacity*3/4, report.PeakEntries, switchlab.Capacity/4)
	require.Len(t, report.Phases, 5)
	assert.Zero(t, report.Phases[0].HitRatio)
	assert.Zero(t, report.Phases[4].HitRatio)

	var text strings.Builder
	require.NoError(t, report.print(&text))
	assert.Contains(t, text.String(), "20,000 of 20,000 packets delivered and 0 wrong.")
}

func TestSwitchWithFRRAndPmacct(t *testing.T) {
	needEveryDaemon(t)
	n := newSwitchNet(t)
	n.hotfib("--interval", "1s")
	n.pmacct(switchManual(t, "pmacct as the exporter"))
	n.daemon("FRR", "router").start()
	n.daemon("FRR", "switch").start()
	n.requireOffload()
}
