package main

import (
	"encoding/json"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
)

// askAs runs fwdemo in the router as a user, and returns all that it prints.
func (n *daemonNet) askAs(user uint32, args string) (string, error) {
	var output strings.Builder
	cmd := exec.Command("/proc/self/exe", strings.Fields(args)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = []string{daemonVariable + "=1"}, &output, &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
	require.NoError(n.t, n.router.Start(cmd))
	err := cmd.Wait()
	return output.String(), err
}

func (n *daemonNet) ask(args string) string {
	n.t.Helper()
	output, err := n.askAs(0, args)
	require.NoError(n.t, err, output)
	return output
}

func TestInspect(t *testing.T) {
	n := newProbedNet(t, false)
	output, err := n.askAs(0, "status")
	require.Error(t, err)
	assert.Contains(t, output, "no instance is running")
	n.sh(n.router, "ip route add 240.2.0.0/16 via 198.18.1.2 mtu 1400; ip route add 2001:db8:f::/48 via fe80::2 dev out")
	d := n.start(daemonCapabilities, "--interfaces in"+quickFlags)
	n.awaitHits(d)

	var status control.Status
	require.NoError(t, json.Unmarshal([]byte(n.ask("status --json")), &status))
	assert.Equal(t, d.cmd.Process.Pid, status.PID)
	assert.False(t, status.Bypassed)
	assert.Positive(t, status.Hits)
	require.Len(t, status.Interfaces, 1)
	assert.Equal(t, "in tc", status.Interfaces[0].Name+" "+status.Interfaces[0].Mode)
	require.Len(t, status.Bypasses, 1)
	assert.Equal(t, "set net.ipv6.conf.all.forwarding to 1", status.Bypasses[0].Cure)
	assert.Regexp(t, `(?m)^240\.1\.\S+ +198.18.1.2@out$`, n.ask("entries"))
	for addr, want := range map[string]string{
		"240.1.0.1":     `result +hit.*\nroute +240.1.0.0/16 198.18.1.2@out\n`,
		"240.2.0.1":     `result .*cannot be cached: it has an MTU`,
		"240.3.0.1":     `result .*no route`,
		"198.18.1.2":    `connected routes are never hits\nroute +198.18.1.0/24 connected out`,
		"224.0.0.9":     `result +miss: no router forwards`,
		"2001:db8:f::1": `result .*IPv6 forwarding is off`,
	} {
		assert.Regexp(t, want, n.ask("explain "+addr))
	}

	n.sh(n.router, hindrances[5].do)
	d.await("standing aside")
	assert.Regexp(t, `(?s)result +punt.*bypass +IPv4 packets that leave by out.*--waive nftables.*\n198.18.1.2@out +\w`, n.ask("explain 240.1.0.1"))
	n.sh(n.router, "nft flush ruleset; nft 'table inet t { chain c { type filter hook forward priority 0; policy drop; }; }'")
	d.await("has the policy drop")
	assert.Regexp(t, `(?s)cache +bypassed\n.*reason +the nftables chain inet t c.*cure .*--waive nftables`, n.ask("status"))
	assert.Regexp(t, `result +miss: .*nftables`, n.ask("explain 240.1.0.1"))
	assert.Equal(t, 1.0, d.metric("hotfib_bypassed"))
	assert.Equal(t, 1.0, d.metric(`hotfib_obstacles{kind="nftables"}`))

	_, err = n.askAs(nobody, "entries --json")
	assert.NoError(t, err, "its owner")
	output, err = n.askAs(nobody-1, "entries")
	assert.Error(t, err)
	assert.Contains(t, output, "permission denied")

	second := n.start(daemonCapabilities, "--interfaces out --capacity 64")
	second.await("msg=running")
	output, err = n.askAs(0, "status")
	assert.Error(t, err)
	assert.Regexp(t, `--socket @hotfib/\d+ +\(run --interfaces out\)`, output)
	assert.Contains(t, n.ask("status --socket "+second.await(`socket=(\S+)`)), "run --interfaces out")
}

func TestRunSaysOnceWhyMostTrafficCannotHit(t *testing.T) {
	const line = "most traffic cannot hit"
	for _, c := range []struct{ script, log, metric string }{
		{"ip route replace 240.1.0.0/16 via 198.18.1.2 mtu 1400", `reason=route why="240.1.0.0/16: .*MTU.*explain 240.1.0.1`, `hotfib_misses_total{reason="no_entry"}`},
		{hindrances[5].do, "reason=guard_out", `hotfib_punts_total{reason="guard_out"}`},
	} {
		t.Run(c.metric, func(t *testing.T) {
			t.Parallel()
			n := newProbedNet(t, false)
			n.sh(n.router, c.script)
			d := n.start(daemonCapabilities, "--interfaces in"+quickFlags)
			for deadline := time.Now().Add(daemonPatience); !strings.Contains(d.log(), line); time.Sleep(daemonPoll) {
				require.True(t, time.Now().Before(deadline))
				n.probe()
			}
			for range 120 { // which takes two windows more, at least
				n.probe()
				time.Sleep(daemonPoll)
			}
			assert.Regexp(t, line+".*"+c.log, d.log())
			assert.Equal(t, 1, strings.Count(d.log(), line))
			assert.Greater(t, d.metric(c.metric), 100.0)
		})
	}
}
