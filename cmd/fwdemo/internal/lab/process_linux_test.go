//go:build long

package lab

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	cilium "github.com/cilium/ebpf"
	bpflink "github.com/cilium/ebpf/link"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func TestLongChurn(t *testing.T) { testChurn(t, 100, pairwise...) }

// fwdemo is the path of the built command.
type fwdemo string

func TestProcess(t *testing.T) {
	testenv.NeedRoot(t)
	dir, err := os.MkdirTemp("", "fwdemo") // others can reach it, unlike t.TempDir
	require.NoError(t, err)
	closeAtEnd(t, func() error { return os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o755))
	command := fwdemo(filepath.Join(dir, "fwdemo"))
	out, err := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-o", string(command), "../..").CombinedOutput()
	require.NoError(t, err, "%s", out)

	for _, mode := range []ebpf.Mode{ebpf.ModeNative, ebpf.ModeGeneric, ebpf.ModeTC} {
		t.Run(fmt.Sprintf("killed and restarted/%v", mode), func(t *testing.T) { command.testKill(t, mode) })
	}
	t.Run("hung", command.testHang)
	t.Run("lab interrupted", command.testInterruptedLab)
	t.Run("lab without privilege", command.testUnprivilegedLab)
}

var metricsAddr = netip.AddrPortFrom(source.routerAddr(ipv4).Addr(), 9464)

// start runs "fwdemo run" in the router.
func (c fwdemo) start(t *testing.T, n *network, mode ebpf.Mode) *exec.Cmd {
	cmd := exec.Command(string(c), "run", "--interfaces", strings.Join(n.interfaces(), ","), "--xdp-mode", mode.String(),
		"--capacity", strconv.Itoa(capacity), "--interval", "10ms", "--sample", "1", "--metrics", metricsAddr.String())
	var log strings.Builder
	cmd.Stderr = &log
	require.NoError(t, n.router.Start(cmd))
	t.Cleanup(func() {
		_, _ = cmd.Process.Kill(), cmd.Wait() // unless the test has
		if t.Failed() {
			t.Log(log.String())
		}
	})
	return cmd
}

// scrape returns the metrics of the router's process, or none if it is not up.
func scrape(t *testing.T, n *network) map[string]int {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = n.router.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, "tcp4", metricsAddr.String())
			return err
		})
		return conn, err
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}, Timeout: patience}
	response, err := client.Get("http://" + metricsAddr.String() + "/metrics")
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	metrics := make(map[string]int)
	for line := range strings.Lines(string(page)) {
		name, text, _ := strings.Cut(strings.TrimSpace(line), " ")
		if value, err := strconv.ParseFloat(text, 64); err == nil {
			metrics[name] = int(value)
		}
	}
	return metrics
}

func hasProgram(t *testing.T, n *network) bool {
	link, err := n.router.Netlink.LinkByName(source.String())
	require.NoError(t, err)
	var tcx *bpflink.QueryResult
	// Before Linux 6.6 there is only a filter, which stays and does nothing.
	_ = n.router.Do(func() (err error) {
		tcx, err = bpflink.QueryPrograms(bpflink.QueryOptions{Target: link.Attrs().Index, Attach: cilium.AttachTCXIngress})
		return err
	})
	return link.Attrs().Xdp != nil && link.Attrs().Xdp.Attached || tcx != nil && len(tcx.Programs) > 0
}

func (c fwdemo) testKill(t *testing.T, mode ebpf.Mode) {
	const lives, hitsMetric = 4, `hotfib_packets_total{result="hit"}`
	n := testNetwork(t)
	// A veth that loses its native program also loses its queue, and the frames
	// on their way into it, unless GRO holds the queue open.
	for _, h := range n.hosts {
		require.NoError(t, n.router.SetOffload(h.routerLink, unix.ETHTOOL_SGRO, true))
	}
	s := kernelScenario(t, n)
	require.NoError(t, s.apply(t.Context(), firstRoutes()...))
	churn := newChurn(n)
	var refreshes, changes, hits int
	tally := underTraffic(t, s, func(nextRound func()) {
		step := func() {
			nextRound()
			require.NoError(t, churn.make(changesEach, n.changeKernel))
		}
		for range lives {
			cmd := c.start(t, n, mode)
			for scrape(t, n)[hitsMetric] == 0 {
				step()
			}
			// Only what is done while XDP forwards is counted.
			first := scrape(t, n)
			var last map[string]int
			for share := 25; last["hotfib_refreshes_total"]-first["hotfib_refreshes_total"] < share; last = scrape(t, n) {
				for range share {
					step()
					changes += changesEach
				}
			}
			refreshes += last["hotfib_refreshes_total"] - first["hotfib_refreshes_total"]
			hits += last[hitsMetric]
			require.Greater(t, last[hitsMetric], first[hitsMetric])
			require.Zero(t, last["hotfib_errors_total"])

			require.NoError(t, cmd.Process.Kill())
			require.ErrorContains(t, cmd.Wait(), "killed")
			for step(); hasProgram(t, n); {
				step()
			}
			step()
		}
	})
	t.Logf("%+v; %d kills, %d refreshes, %d route changes, %d hits", tally, lives, refreshes, changes, hits)
}

func (c fwdemo) testHang(t *testing.T) {
	n := testNetwork(t)
	s := kernelScenario(t, n)
	require.NoError(t, s.apply(t.Context(), firstRoutes()...))
	// A stopped process has no metrics, but the kernel counts what it forwards.
	byKernel := func() uint64 { return kernelForwarded(t, n) }
	byXDP := func() uint64 {
		tally, _ := s.result()
		return uint64(tally.Delivered) - byKernel()
	}
	cmd := c.start(t, n, ebpf.ModeGeneric)
	require.NoError(t, s.awaitFastPath(t.Context(), byXDP))

	require.NoError(t, cmd.Process.Signal(syscall.SIGSTOP))
	stopped := time.Now()
	require.NoError(t, s.awaitFastPath(t.Context(), byKernel), "the lease does not run out")
	t.Logf("the kernel took over after %v", time.Since(stopped).Round(100*time.Millisecond))
	require.True(t, hasProgram(t, n))

	// The cached routes are now wrong, and must stay out of use, also on waking.
	moved := netip.PrefixFrom(streamAddr(1), 16).Masked()
	churn := newChurn(n)
	require.NoError(t, churn.make(2000, n.changeKernel))
	require.NoError(t, s.apply(t.Context(), route{prefix: moved, to: via(2)}))
	for round := range 2 {
		if round > 0 {
			require.NoError(t, cmd.Process.Signal(syscall.SIGCONT))
		}
		for range 100 {
			for _, f := range families {
				require.NoError(t, s.deliverBurst(t.Context(), udpFlow(f.addr(streamAddr(1)))))
			}
		}
	}
	_, err := s.result()
	require.NoError(t, err)
	require.NoError(t, s.awaitFastPath(t.Context(), byXDP), "the cache does not come back")
	tally, err := s.result()
	require.NoError(t, err)
	assert.Equal(t, tally.Sent, tally.Delivered)
}

func (c fwdemo) testInterruptedLab(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), string(c), "lab")
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	require.NoError(t, cmd.Start())
	// It is at work once it has a namespace open.
	for deadline, atWork := time.Now().Add(patience), false; !atWork; {
		require.True(t, time.Now().Before(deadline))
		descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", cmd.Process.Pid))
		for _, path := range descriptors {
			target, _ := os.Readlink(path)
			atWork = atWork || strings.HasPrefix(target, "net:")
		}
	}
	require.NoError(t, cmd.Process.Signal(os.Interrupt))
	assert.EqualError(t, cmd.Wait(), "exit status 1")
	assert.Empty(t, stdout.String())
	assert.Contains(t, stderr.String(), "interrupt")
}

func (c fwdemo) testUnprivilegedLab(t *testing.T) {
	const nobody = 65534
	all := map[uintptr]string{unix.CAP_SYS_ADMIN: "CAP_SYS_ADMIN", unix.CAP_NET_ADMIN: "CAP_NET_ADMIN", unix.CAP_NET_RAW: "CAP_NET_RAW"}
	runWithout := func(missing string) (string, error) {
		cmd := exec.CommandContext(t.Context(), string(c), "lab", "--xdp-mode", "native")
		cmd.Env = []string{} // it needs no other program
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		for capability, name := range all {
			if name != missing {
				cmd.SysProcAttr.AmbientCaps = append(cmd.SysProcAttr.AmbientCaps, capability)
			}
		}
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	for _, name := range all {
		out, err := runWithout(name)
		assert.EqualError(t, err, "exit status 1")
		assert.Contains(t, out, "missing "+name)
		assert.Equal(t, 1, strings.Count(out, "CAP_"), out)
	}
	out, err := runWithout("")
	assert.NoError(t, err, out)
}
