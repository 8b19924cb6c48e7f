package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sim"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func simJSON(t *testing.T, args ...string) (report simReport) {
	t.Helper()
	stdout, _, err := fwdemo(t, append([]string{"sim", "--json"}, args...)...)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal([]byte(stdout), &report))
	assert.Zero(t, report.Wrong)
	return report
}

func tempFile(t *testing.T, name, text string) (path string) {
	path = filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// simFiles writes route, traffic and update files, and returns their flags.
func simFiles(t *testing.T) (args []string) {
	for flag, text := range map[string]string{
		"routes":  "10.0.0.0/8 a\r\n10.1.0.0/16 b\r\n2001:db8::/32 192.0.2.1\r\n",
		"traffic": "10.0.0.1 6000\n10.1.0.1 1000\n2001:db8::1 2000\n192.0.2.9 1000\n",
		"updates": "A 10.1.0.0/16 drop\nW 11.0.0.0/8\nA 12.0.0.0/8\n",
	} {
		args = append(args, "--"+flag, tempFile(t, flag, text))
	}
	return args
}

func TestBareDemo(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	stdout, stderr, err := fwdemo(t)
	require.NoError(t, err)
	assert.Empty(t, stderr)
	assert.Contains(t, stdout, "200,000 routes (synthetic)")
	assert.Regexp(t, `Hit ratio 7\d\.\d% in the last interval. 0 wrong answers in 2,000,000 packets`, stdout)
}

func TestSimOnFiles(t *testing.T) {
	for _, backend := range []string{"tcam", "ebpf"} {
		t.Run(backend, func(t *testing.T) {
			if backend == "ebpf" {
				testenv.NeedRoot(t)
			}
			for capacity, want := range map[string]float64{"0": 0, "1": 0.6, "2": 0.8, "100": 0.9} {
				report := simJSON(t, append(simFiles(t), "--backend", backend, "--capacity", capacity)...)
				assert.InDelta(t, want, report.HitRatio, 0.05, "capacity %s", capacity)
				assert.Equal(t, []int{4, 3, 1, 3, 10_000}, []int{report.Routes, report.IPv4Routes, report.IPv6Routes, report.Updates, int(report.Packets)})
			}
		})
	}
}

func TestSimCards(t *testing.T) {
	report := simJSON(t, "--cards", "2", "--capacity", "10,1000", "--intervals", "2", "--packets", "5000", "--max-writes", "400", "--planner", "punt-greedy")
	require.Len(t, report.Intervals, 4)
	assert.Equal(t, []int{10, 400}, []int{report.Intervals[2].Entries, report.Intervals[3].Entries})
	assert.EqualValues(t, 20_000, report.Packets)
}

func TestSimAdmits(t *testing.T) {
	// Each route is new in its interval, and there is room for one.
	var routes, packets strings.Builder
	for i := range 4 {
		fmt.Fprintf(&routes, "%d.0.0.0/24 hop%d\n", 10*(i+1), i)
		packets.WriteString(strings.Repeat(fmt.Sprintf("%d.0.0.1\n", 10*(i+1)), 99) + "99.0.0.1\n")
	}
	args := []string{"--routes", tempFile(t, "routes", routes.String()), "--traffic", tempFile(t, "traffic", packets.String()), "--capacity", "1", "--intervals", "4"}
	plain := simJSON(t, args...)
	assert.Zero(t, plain.HitRatio)
	assert.Empty(t, plain.Totals)
	for _, more := range [][]string{nil, {"--max-writes", "10"}} {
		report := simJSON(t, slices.Concat(args, more, []string{"--admit", "--baseline", "lru,all"})...)
		assert.Greater(t, report.HitRatio, 0.2, "%v", more)
		require.Len(t, report.Totals, 5)
		assert.Equal(t, sim.Total{Cache: "lru", Misses: 8, MissRatio: 0.02, Unrouted: 4, UnroutedRatio: 0.01, Writes: 7}, report.Totals[1])
	}
	stdout, _, err := fwdemo(t, slices.Concat([]string{"sim", "--baseline", "lru"}, args)...)
	require.NoError(t, err)
	assert.Regexp(t, `\nlru +2.00% +1.00% +7 +0\n`, stdout)
}

func TestSimOnAChip(t *testing.T) {
	for flags, want := range map[string]float64{
		"--v4-pool 1": 0.8, "--v6-lengths none": 0.7, "--max-actions 1": 0.6, "--no-nesting --v4-lengths 17-32": 0.9,
	} {
		assert.InDelta(t, want, simJSON(t, append(simFiles(t), strings.Fields(flags)...)...).HitRatio, 0.05, flags)
	}
}

// The guard that main puts on all output is tested by itself. Without it, a name or
// a label must still not forge a line.
func TestPlanAndSimPrintNoControlCodes(t *testing.T) {
	name := "a\x1b[2J\nb"
	if runtime.GOOS == "windows" {
		name = "a"
	}
	routes, traffic := tempFile(t, name, "10.0.0.0/8 hop\u009b2J\u202e\n"), tempFile(t, name, "10.0.0.1\n10.0.0.2\n")
	for _, command := range []string{"plan", "sim"} {
		stdout, _, err := fwdemo(t, command, "--routes", routes, "--traffic", traffic, "--capacity", "1")
		require.NoError(t, err)
		assert.NotRegexp(t, "[\x1b\u009b\u202e]|\nb\\b", stdout)
	}
}

func TestSimBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"--capacity -1": "--capacity", "--cards 3 --capacity 1,2": "2 numbers for 3 cards", "--cards 0": "--cards",
		"--backend asic": "asic", "--planner best": "best", "--intervals 0": "--intervals", "--interval 0s": "--interval",
		"--drift 2": "--drift", "--layout array": "--backend ebpf", "--routes missing.txt": "missing.txt", "extra": "extra",
		"--admit-rate 5": "needs --admit", "--baseline fifo": "choose from lru", "--baseline lru --v4-pool 5": "--baseline cannot",
		"--v4-lengths 0-33": "longer than 32", "--v6-lengths 64-": "not a prefix length", "--max-actions 0": "at least 1",
	} {
		_, _, err := fwdemo(t, append([]string{"sim"}, strings.Fields(args)...)...)
		assert.ErrorContains(t, err, want, args)
	}
}

func TestHelpAndVersion(t *testing.T) {
	help, _, err := fwdemo(t, "--help")
	require.NoError(t, err)
	for _, cmd := range newRootCommand().Commands() {
		assert.Contains(t, help, "fwdemo "+cmd.Name())
		assert.Contains(t, cmd.Example, "fwdemo "+cmd.Name())
	}
	stdout, _, err := fwdemo(t, "--version")
	require.NoError(t, err)
	assert.Regexp(t, `^fwdemo version \S+ go1\.`, stdout)
	_, _, err = fwdemo(t, "simulate")
	assert.ErrorContains(t, err, "unknown command")
}
