package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sizing"
	"github.com/hotfib/hotfib/internal/testkit/flowtest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
	"github.com/hotfib/hotfib/solver"
)

// sizeArgs name traffic whose later half goes 60% and 30% to the earlier half's
// routes, and 10% to a new one.
func sizeArgs(t *testing.T, more ...string) []string {
	return append([]string{
		"size", "--routes", inputFile(t, "10.0.0.0/16 a\n10.2.0.0/16 b\n10.4.0.0/16 c\n"),
		"--traffic", inputFile(t, "time,dst,packets,bytes\n1,10.0.0.1,7,70\n1,10.2.0.1,3,900\n2,10.0.0.1,6,100\n2,10.2.0.1,3,800\n2,10.4.0.1,1,100\n"),
	}, more...)
}

func TestSizeTable(t *testing.T) {
	out, _, err := fwdemo(t, sizeArgs(t, "--planner", "leaves,hosts", "--capacity", "5,1", "--target", "0.9")...)
	require.NoError(t, err)
	answer, _, _ := strings.Cut(out, "Warning:")
	assert.Equal(t, `3 routes; planned on the earlier 10 packets, scored on the later 10.

       capacity  leaves   hosts
              1  60.00%  60.00%
              5  90.00%  90.00%
  slots for 90%       2       2

90% needs 2 slots with leaves.
The whole table takes 3 slots and answers 100.00%.
`, answer)

	out, _, err = fwdemo(t, sizeArgs(t, "--planner", "leaves")...)
	require.NoError(t, err)
	assert.Contains(t, out, "99% is not reached, even with unlimited slots; the best is 90.00%")
	assert.Contains(t, out, "10.00% has a route that no plan held")
}

func TestSizeJSONAndPicture(t *testing.T) {
	path := filepath.Join(t.TempDir(), "size.svg")
	out, _, err := fwdemo(t, sizeArgs(t, "--json", "--weigh", "bytes", "--svg", path, "--title", "a <title>")...)
	require.NoError(t, err)
	var report sizeReport
	require.NoError(t, json.Unmarshal([]byte(out), &report))
	assert.EqualValues(t, 1000, report.Scored)
	require.Len(t, report.Curves, len(sizePlanners))
	for _, curve := range report.Curves {
		assert.InDelta(t, 0.8, curve.Points[0].HitRatio, 1e-9, curve.Planner)
	}
	assert.Nil(t, report.Curves[0].Needed)
	svg, err := os.ReadFile(path)
	require.NoError(t, err)
	assert.Contains(t, string(svg), "a &lt;title&gt;")
}

func TestSizeRefusesBadFlags(t *testing.T) {
	for flag, want := range map[string]string{
		"--target=99": "--target", "--target=NaN": "--target", "--capacity=10,000": "--capacity", "--v6-slots=0": "--v6-slots",
		"--planner=best": "best", "--planner=": "--planner", "--svg=no/such/a.svg": "--svg", "--traffic=": "--traffic",
	} {
		out, _, err := fwdemo(t, sizeArgs(t, flag)...)
		assert.ErrorContains(t, err, want)
		assert.Empty(t, out)
	}
	args := sizeArgs(t)
	_, _, err := fwdemo(t, append(args, "--svg", args[2])...)
	assert.ErrorContains(t, err, "would overwrite")
}

// lines returns a line for each number below n.
func lines(n int, line func(i int) string) string {
	var text strings.Builder
	for i := range n {
		text.WriteString(line(i) + "\n")
	}
	return text.String()
}

// sound routes and traffic give no cause for doubt.
var (
	soundRoutes  = lines(40, func(i int) string { return fmt.Sprintf("10.%d.0.0/16 hop%d", i, i%4) })
	soundTraffic = lines(40, func(i int) string { return fmt.Sprintf("10.%d.0.1 100", i) })
)

func sizeOf(t *testing.T, routes, traffic string, more ...string) (report sizeReport, text string) {
	t.Helper()
	args := append([]string{"size", "--routes", inputFile(t, routes), "--traffic", inputFile(t, traffic)}, more...)
	out, _, err := fwdemo(t, append(args, "--json")...)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal([]byte(out), &report))
	text, stderr, err := fwdemo(t, args...)
	require.NoError(t, err)
	for _, warning := range report.Warnings {
		assert.Contains(t, text, "\nWarning: "+warning+"\n")
		assert.Contains(t, stderr, warning)
	}
	return report, text
}

func TestSizeSaysWhatItRestsOn(t *testing.T) {
	report, text := sizeOf(t, "0.0.0.0/0 a\n10.0.0.0/8 a\n11.0.0.0/8 b\n12.0.0.0/8\n13.0.0.0/8 local()\n",
		"dst,packets,sampling_rate\n10.0.0.1,500,10\n11.0.0.1,1500,1\n12.0.0.1,500,1\n13.0.0.1,500,1\n14.0.0.1,2000,1\n::1,500,1\n-,2500,1\n")
	assert.Equal(t, sizeBasis{LeftOut: 0.2, Basis: sizing.Basis{
		NextHops: 2, UnnamedRoutes: 1, TopNextHop: 0.4, Destinations: 6, HotDestinations: 4, Samples: 5500, Unrouted: 0.05, DefaultOnly: 0.2, SlowPath: 0.05,
	}}, report.Basis)
	assert.Contains(t, text, `
The answer rests on, over both halves:
  distinct next hops               2; the commonest has 40.00% of the routes; routes that name none: 1
  destinations                     6; 90% of the traffic goes to 4
  samples                          5,500
  traffic left out                 20.00%
  traffic unrouted                 5.00%
  traffic on a default route only  20.00%
  traffic that can never hit       5.00%
`)
}

func TestSizeWarns(t *testing.T) {
	report, _ := sizeOf(t, soundRoutes, soundTraffic)
	assert.Equal(t, []string{}, report.Warnings)

	for want, c := range map[string]struct {
		routes, traffic string
		flags           []string
	}{
		"one next hop has 100.00%":           {routes: lines(40, func(i int) string { return fmt.Sprintf("10.%d.0.0/16 a", i) })},
		"nearly all the traffic (1 of 41":    {traffic: soundTraffic + "10.0.0.2 1000000\n"},
		"weights look like times":            {traffic: strings.ReplaceAll(soundTraffic, " 100", " 1700000000")},
		"matches only a default route":       {routes: "0.0.0.0/0 a\n10.0.0.0/16 b\n"},
		"has no route":                       {routes: "10.0.0.0/16 a\n10.1.0.0/16 b\n"},
		"too small to fill a capacity of 41": {flags: []string{"--capacity", "5,41"}},
		"too small to show the target":       {traffic: strings.ReplaceAll(soundTraffic, " 100", " 14")},
		"has no line end":                    {routes: strings.TrimSpace(soundRoutes)},
	} {
		report, _ := sizeOf(t, cmp.Or(c.routes, soundRoutes), cmp.Or(c.traffic, soundTraffic), c.flags...)
		require.Len(t, report.Warnings, 1, want)
		assert.Contains(t, report.Warnings[0], want)
	}
}

// Each route has one sampled packet, so no half says anything of the other.
func TestSizeIsNotFlatteredByScaledSamples(t *testing.T) {
	report, _ := sizeOf(t, soundRoutes, "dst sampling_rate\n"+soundTraffic, "--planner", "hosts")
	assert.Zero(t, report.Curves[0].Best)
	assert.Contains(t, report.Warnings[0], "too small to fill a capacity of 40")
}

func TestSizeIsNotFlatteredByNetworks(t *testing.T) {
	report, text := sizeOf(t, "10.0.0.0/24 a\n10.0.0.0/28 b\n", "dst_ip,dst_mask,packets\n10.0.0.0,24,10000\n")
	assert.Equal(t, 2, report.winner().Needed.Capacity)
	assert.Contains(t, text, "networks and not hosts")
}

func TestSizeForAChip(t *testing.T) {
	const routes, traffic = "10.0.0.0/8 a\n10.0.0.0/10 b\n2001:db8::/32 c\n", "10.0.0.1 4000\n10.64.0.1 3000\n10.128.0.1 2000\n2001:db8::1 1000\n"
	for flag, want := range map[string]struct {
		needed int
		best   float64
	}{
		"--v6-slots=1": {3, 1}, "--v6-slots=4": {6, 1}, "--no-nesting": {4, 1}, "--v4-lengths=32": {4, 1},
		"--v4-pool=1": {0, 0.5}, "--v6-lengths=none": {0, 0.9}, "--max-actions=1": {0, 0.5},
	} {
		report, text := sizeOf(t, routes, traffic, flag)
		compact := report.Curves[len(report.Curves)-1]
		assert.InDelta(t, want.best, compact.Best, 0.02, flag)
		assert.Equal(t, want.needed, cmp.Or(compact.Needed, &sizing.Point{}).Capacity, flag)
		assert.Len(t, report.Curves, len(sizePlanners)-len(report.Unsupported))
		assert.Equal(t, len(report.Unsupported) > 0, strings.Contains(text, "cannot plan for this chip"), flag)
	}
	report, _ := sizeOf(t, routes, traffic, "--no-nesting", "--planner", "optimal,disjoint")
	assert.Equal(t, []string{"optimal"}, report.Unsupported)
	_, _, err := fwdemo(t, sizeArgs(t, "--no-nesting", "--planner", "optimal")...)
	assert.ErrorIs(t, err, plan.ErrUnsupported)
}

func TestTrafficFlags(t *testing.T) {
	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	require.NoError(t, w.WriteFileHeader(1500, layers.LinkTypeRaw))
	near, far := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.1.0.1")
	packet := flowtest.IP(far, far, 4, flowtest.IP(near, near, 17, flowtest.UDP(6343, flowtest.SFlow(100, near))))
	require.NoError(t, w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(packet), Length: len(packet)}, packet))
	args := []string{"plan", "--json", "--capacity", "1", "--routes", inputFile(t, "10.0.0.0/16 a\n"), "--traffic", inputFile(t, capture.String())}
	for flags, want := range map[string]int{"--decap gre": 0, "--decap gre,ipip": 100, "--decap all --capture packets": 1} {
		out, _, err := fwdemo(t, append(args, strings.Fields(flags)...)...)
		require.NoError(t, err)
		var report struct{ Hit int }
		require.NoError(t, json.Unmarshal([]byte(out), &report))
		assert.Equal(t, want, report.Hit, flags)
	}
	_, _, err := fwdemo(t, append(args, "--decap", "l2tp")...)
	assert.ErrorContains(t, err, "choose from vxlan")
}

func TestSizeOnKnownFaults(t *testing.T) {
	fault := func(name string) string {
		file, err := os.ReadFile(testenv.Data(t, "faults/"+name))
		require.NoError(t, err)
		return string(file)
	}
	report, text := sizeOf(t, fault("pmacct-net.routes.txt"), fault("pmacct-net.csv"))
	assert.Greater(t, report.winner().Needed.Capacity, 1)
	assert.Contains(t, text, "networks and not hosts")

	_, text = sizeOf(t, fault("mrt-own-router.mrt"), fault("mrt-own-router.traffic.txt"))
	assert.Contains(t, text, "Warning: one next hop has")
	report, _ = sizeOf(t, fault("mrt-own-router.mrt"), fault("mrt-own-router.traffic.txt"), "--peer", "all")
	assert.Equal(t, 9, report.winner().Needed.Capacity)
}

// The tables for this would take tens of terabytes.
func TestSizeRefusesTablesBeyondMemory(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux tells its limits")
	}
	_, _, err := fwdemo(t, "size", "--routes", inputFile(t, "10.0.0.0/8 a\n11.0.0.0/8 b\n12.0.0.0/8 c\n"),
		"--traffic", inputFile(t, "10.0.0.1 700000000001\n11.0.0.1 700000000007\n12.0.0.1 700000000000\n"), "--capacity", "2",
		"--planner", "left-right-profit", "--limit-bytes", "9000000000000000", "--limit-steps", "9000000000000000")
	assert.ErrorIs(t, err, solver.ErrTooLarge)
}
