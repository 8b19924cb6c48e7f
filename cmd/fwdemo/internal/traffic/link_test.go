package traffic_test

import (
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	ft "github.com/hotfib/hotfib/internal/testkit/flowtest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

var (
	hostA, hostB, host6 = netip.MustParseAddr("198.51.100.7"), netip.MustParseAddr("198.51.100.200"), netip.MustParseAddr("2001:db8::1")
	router, collector   = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.100")

	ipA, ip6 = string(ft.Packet(hostA)), string(ft.Packet(host6))
	frameA   = ethernet(ipA)
)

func ethernet(ip string) string { return string(ft.Ethernet([]byte(ip))) }

func toCollector(protocol int, payload string) string {
	return string(ft.IP(router, collector, protocol, []byte(payload)))
}

func udp(port int, payload string) string {
	return toCollector(17, string(ft.UDP(port, []byte(payload))))
}

const (
	snap   = "\xaa\xaa\x03\x00\x00\x00\x08\x00"
	label  = "\x00\x01\x00\x40"
	bottom = "\x00\x01\x01\x40"
)

var dataFrame = "\x08\x01" + zeros(22) + snap + ipA

type linkCase struct {
	link  layers.LinkType
	frame string
}

// Each of these holds a packet to hostA, or to host6 if it ends in ip6.
var linkCases = []linkCase{
	{1, frameA},
	{1, macs + "\x81\x00\x00\x05\x86\xdd" + ip6},
	{1, macs + "\x88\xa8\x00\x05\x81\x00\x00\x06\x08\x00" + ipA},
	{1, macs + "\x00\x30" + snap + ipA},
	{1, macs + "\x89\x26" + zeros(4) + "\x08\x00" + ipA},
	{1, macs + "\x89\x3f" + zeros(6) + "\x08\x00" + ipA},
	{1, macs + "\x89\x09\x01\x01\x00\x01\x00\x05\x08\x00" + ipA},
	{1, macs + "\x88\xe7" + zeros(4) + frameA},
	{1, macs + "\x88\x47" + label + bottom + ipA},
	{1, macs + "\x81\x00\x00\x05\x88\x48" + bottom + ip6},
	{1, macs + "\x88\x47" + bottom + zeros(4) + strings.Repeat("\x00\x00\x5e\x00\x53\x01", 2) + frameA[12:]},
	{1, macs + "\x88\x64\x11\x00\x00\x01\x00\x2a\x00\x21" + ipA},
	{1, macs + "\x88\x64\x11\x00\x00\x01\x00\x3e\x00\x57" + ip6},
	{113, zeros(3) + "\x01" + zeros(10) + "\x81\x00\x00\x05\x08\x00" + ipA},
	{276, "\x86\xdd" + zeros(7) + "\x01" + zeros(10) + ip6},
	{276, "\x81\x00" + zeros(7) + "\x01" + zeros(10) + "\x00\x05\x08\x00" + ipA},
	{0, le32(2) + ipA},
	{108, "\x00\x00\x00\x02" + ipA},
	{101, ip6},
	{228, ipA},
	{229, ip6},
	{9, "\x21" + ipA},
	{9, "\xff\x03\x02\x81" + bottom + ipA},
	{50, "\xff\x03\x00\x21" + ipA},
	{51, "\x11\x00\x00\x01\x00\x2a\x00\x21" + ipA},
	{104, "\x0f\x00\x08\x00" + ipA},
	{107, "\x18\x41\x03\xcc" + ipA},
	{107, "\x18\x41\x08\x00" + ipA},
	{100, snap + ipA},
	{10, "\x50" + macs + snap + ipA},
	{6, "\x10\x40" + macs + snap + ipA},
	{109, le32(2) + zeros(8) + ipA},
	{117, "\x3d\x02" + zeros(62) + ipA},
	{226, "\x01\x02\x00\x00\x00\x00\x00\x28" + zeros(16) + ipA},
	{239, "\x02\x00\x00\x00" + "\x05\x00\x0a\x00" + zeros(4) + "\x2c\x00\x09\x00" + ipA},
	{178, "MGC\x80\x00\x03\x03\x01\x01" + frameA},
	{178, "MGC\x02" + le32(2) + ipA},
	{192, "\x00\x00\x08\x00" + le32(1) + frameA},
	{258, le32(108) + le32(1) + le32(1) + zeros(96) + frameA},
	{252, "\x00\x0c\x00\x04ip\x00\x00" + zeros(4) + ipA},
	{274, "\x55\x55\x55\x55\x55\x55\x55\xd5" + frameA + zeros(6) + "\xbd\x19\xfe\x5e"},
	{128, "\x01\x00\x00\x01\x01" + frameA},
	{105, dataFrame},
	{105, "\x88\x03" + zeros(30) + snap + ipA},
	{127, "\x00\x00\x08\x00" + zeros(4) + dataFrame},
}

func (c linkCase) want() string {
	if strings.HasSuffix(c.frame, ip6) {
		return host6.String()
	}
	return hostA.String()
}

func TestLinkTypes(t *testing.T) {
	for _, c := range append(linkCases, linkCase{228, "\x4f" + ipA[1:20]}, linkCase{1, macs + "\x88\x47" + bottom + frameA}, linkCase{219, bottom + ipA}) {
		for name, write := range containers {
			for weight, opts := range map[string]traffic.Options{" 1": {}, " 1000": {Bytes: true}} {
				records, warned, err := read(write(t, c.link, c.frame), opts)
				require.NoError(t, err)
				assert.Equal(t, []string{c.want() + weight + stamp}, records, "%s, %d: %x", name, c.link, c.frame)
				assert.Empty(t, warned)
			}
		}
	}
}

const erspan2 = "\x10\x00\x88\xbe\x00\x00\x00\x01\x10\x01\x00\x01\x00\x00\x00\x00"

// Each of these goes to the collector, and carries a packet to hostA.
var tunnelCases = []struct {
	decap, packet string
	bytes         int
}{
	{"", toCollector(47, "\x00\x00\x88\xbe"+frameA), 54},
	{"", toCollector(47, erspan2+frameA), 54},
	{"", toCollector(47, erspan2+frameA[:42]), 54},
	{"", string(ft.IP(host6, host6, 47, []byte(erspan2+frameA))), 54},
	{"", toCollector(47, "\x10\x00\x22\xeb"+zeros(4)+"\x20"+zeros(11)+frameA), 54},
	{"", toCollector(47, "\x10\x00\x22\xeb"+zeros(4)+"\x20"+zeros(10)+"\x01"+zeros(8)+frameA), 54},
	{"", udp(37008, "\x01\x00\x00\x01\x00\x0a\x01\x01\x01"+frameA), 54},
	{"gre", toCollector(47, "\xa0\x00\x08\x00"+zeros(8)+ipA), 40},
	{"gre", toCollector(47, "\x00\x00\x65\x58"+frameA), 54},
	{"vxlan", udp(4789, "\x08"+zeros(7)+frameA), 54},
	{"vxlan", udp(4790, "\x0c\x00\x00\x01"+zeros(4)+ipA), 40},
	{"geneve", udp(6081, "\x01\x00\x65\x58"+zeros(8)+frameA), 54},
	{"ipip", toCollector(4, ipA), 40},
}

func TestTunnels(t *testing.T) {
	for _, c := range tunnelCases {
		file := pcap(t, layers.LinkTypeEthernet, ethernet(c.packet))
		opts := traffic.Options{Bytes: true, Decap: []string{c.decap}}
		assert.Equal(t, result{sums: "198.51.100.7 " + strconv.Itoa(c.bytes)}, totals(t, file, opts), "%x", c.packet)
		if c.decap != "" {
			closed := totals(t, file, traffic.Options{})
			assert.Equal(t, "192.0.2.100 1", closed.sums)
			assert.Contains(t, closed.warned, "--decap "+c.decap)
		}
	}
}

// fragments cuts an IPv4 packet in two.
func fragments(packet string, at int) (first, second string) {
	part := func(payload string, flags int) string {
		return packet[:2] + string(ft.U16(20+len(payload), 7, flags)) + packet[8:20] + payload
	}
	return part(packet[20:20+at], 0x2000), part(packet[20+at:], at/8)
}

func TestMirrors(t *testing.T) {
	first, second := fragments(toCollector(47, erspan2+frameA), 56)
	got := totals(t, pcap(t, layers.LinkTypeRaw, first, second,
		udp(9000, "\x01\x00\x00\x01\x01"+frameA),                      // on a port of the user's choice
		udp(9000, "\x01\x00\x00\x01\x01"+zeros(40)),                   // only alike
		toCollector(47, erspan2+macs+"\x08\x06"),                      // ARP
		toCollector(47, erspan2+ethernet(toCollector(4, ipA))),        // a tunnel on the mirrored link
		toCollector(47, "\x10\x00\x22\xeb"+zeros(14)+"\x08\x00"+ipA)), // without a link header
		traffic.Options{})
	assert.Equal(t, "192.0.2.100 2|198.51.100.7 3", got.sums)
	assert.InDelta(t, 1.0/6, got.leftOut, 1e-9)
}

// A short snap length may lose a packet, but never invents a destination.
func TestFramesCutAnywhere(t *testing.T) {
	cases := linkCases
	for _, c := range tunnelCases {
		cases = append(cases, linkCase{101, c.packet})
	}
	for _, c := range cases {
		var frames []string
		for size := range len(c.frame) + 1 {
			frames = append(frames, c.frame[:size])
		}
		records, _, err := read(pcap(t, c.link, frames...), traffic.Options{Decap: traffic.Tunnels})
		require.NoError(t, err)
		require.NotEmpty(t, records)
		for _, record := range records {
			require.Contains(t, []string{c.want(), collector.String(), host6.String()}, strings.Fields(record)[0], "%x", c.frame)
		}
	}
}

func run(t *testing.T, program string, args ...string) string {
	if _, err := exec.LookPath(program); err != nil {
		testenv.Skip(t, "needs "+program)
	}
	out, err := exec.CommandContext(t.Context(), program, args...).Output()
	require.NoError(t, err)
	return string(out)
}

// The real tshark finds the same packets in the frames above, and editcap writes
// the dialects.
func TestAgainstWireshark(t *testing.T) {
	cases := linkCases
	for _, c := range tunnelCases {
		cases = append(cases, linkCase{1, ethernet(c.packet)})
	}
	var file, want string
	for _, c := range cases {
		file += section + describe(uint32(c.link), "") + packetOn(0, 1, c.frame)
		want += c.want() + "\n"
	}
	path := filepath.Join(t.TempDir(), "capture")
	require.NoError(t, os.WriteFile(path, []byte(file), 0o600))
	assert.Equal(t, want, run(t, "tshark", "-n", "-r", path, "-T", "fields", "-e", "_ws.col.Destination"))

	file = pcap(t, layers.LinkTypeEthernet, frameA, ethernet(ip6), frameA)
	require.NoError(t, os.WriteFile(path, []byte(file), 0o600))
	for _, format := range []string{"pcap", "pcapng", "nsecpcap", "modpcap", "nokiapcap", "rh6_1pcap", "suse6_3pcap"} {
		records, _, err := read(run(t, "editcap", "-F", format, path, "-"), traffic.Options{})
		require.NoError(t, err, format)
		assert.Equal(t, []string{"198.51.100.7 1" + stamp, "2001:db8::1 1" + stamp, "198.51.100.7 1" + stamp}, records, format)
	}
}

func FuzzFrame(f *testing.F) {
	for _, c := range linkCases {
		f.Add(uint16(c.link), c.frame)
	}
	for _, c := range tunnelCases {
		f.Add(uint16(101), c.packet)
	}
	f.Fuzz(func(t *testing.T, link uint16, frame string) {
		start := section + describe(uint32(link), "") + describe(uint32(link), "")
		records, _, err := read(start+packetOn(0, 1, frame)+packetOn(1, 2, frame), traffic.Options{Decap: traffic.Tunnels, Capture: traffic.CapturePackets})
		if err != nil {
			require.ErrorContains(t, err, "link type")
		}
		require.LessOrEqual(t, len(records), 2)
	})
}
