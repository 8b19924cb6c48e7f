package traffic_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"github.com/stretchr/testify/assert"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	ft "github.com/hotfib/hotfib/internal/testkit/flowtest"
)

var (
	sFlow    = udp(6343, string(ft.SFlow(100, hostA, host6)))
	template = udp(7777, string(ft.IPFIX(0, ft.Set(2, ft.Template(256, 12, 4, 2, 4)))))
	flowToB  = udp(7777, string(ft.IPFIX(0, ft.Set(256, hostB.AsSlice(), ft.U32(3)))))
	twoWay   = udp(2055, string(ft.NetFlow9(0, ft.Set(0, ft.Template(256, 8, 4, 12, 4, 298, 4, 299, 4)), ft.Set(256, hostA.AsSlice(), hostB.AsSlice(), ft.U32(3, 1)))))
)

const sFlowSums = "198.51.100.7 100|2001:db8::1 100"

func rateOf(rate int) string {
	return udp(7777, string(ft.IPFIX(0, ft.Set(3, ft.U16(257, 2, 1, 149, 4, 34, 4)), ft.Set(257, ft.U32(0, rate)))))
}

func TestCapturesOfExports(t *testing.T) {
	first, second := fragments(sFlow, 64)
	session := toCollector(6, zeros(20))
	for name, c := range map[string]struct {
		packets       []string
		opts          traffic.Options
		sums, warning string
		leftOut       float64
	}{
		"sFlow":           {packets: []string{sFlow}, sums: sFlowSums},
		"by bytes":        {packets: []string{sFlow}, opts: traffic.Options{Bytes: true}, sums: "198.51.100.7 10000|2001:db8::1 10000"},
		"sFlow elsewhere": {packets: []string{udp(1, sFlow[28:])}, sums: sFlowSums},
		"over IPv6":       {packets: []string{string(ft.IP(host6, host6, 17, []byte(sFlow[20:])))}, sums: sFlowSums},
		"in IPv6 fragments": {packets: []string{
			string(ft.IP(host6, host6, 60, []byte("\x2c"+zeros(7)+"\x11\x00\x00\x01\x00\x00\x00\x07"+sFlow[20:84]))),
			string(ft.IP(host6, host6, 44, []byte("\x11\x00\x00\x40\x00\x00\x00\x07"+sFlow[84:]))),
		}, sums: sFlowSums},
		"v5 elsewhere":     {packets: []string{udp(1, string(ft.NetFlow5(10, 3, hostB)))}, sums: "198.51.100.200 30"},
		"mirrored":         {packets: []string{toCollector(47, erspan2+ethernet(sFlow))}, sums: sFlowSums},
		"in fragments":     {packets: []string{first, second, second, first}, sums: "198.51.100.7 200|2001:db8::1 200"},
		"a lost fragment":  {packets: []string{sFlow, first}, sums: sFlowSums, warning: "1 of 2 flow exports; the first cause: the capture lacks", leftOut: 0.5},
		"template late":    {packets: []string{flowToB, template, flowToB}, sums: "198.51.100.200 6"},
		"rates late":       {packets: []string{template, flowToB, rateOf(10), flowToB, rateOf(100), flowToB}, sums: "198.51.100.200 360"},
		"template missing": {packets: []string{flowToB, sFlow}, sums: sFlowSums, warning: "before their template", leftOut: 0.5},
		"damaged":          {packets: []string{udp(6343, sFlow[28:99]), sFlow}, sums: sFlowSums, warning: "malformed", leftOut: 0.5},
		"one rate missing": {packets: []string{template, flowToB, udp(1, string(ft.NetFlow5(10, 3, hostB)))}, sums: "198.51.100.200 33", warning: "stated no sampling rate"},
		"two ways":         {packets: []string{twoWay}, sums: "198.51.100.200 3", warning: "--reverse-flows", leftOut: 0.25},
		"both ways":        {packets: []string{twoWay}, opts: traffic.Options{Reverse: true}, sums: "198.51.100.7 1|198.51.100.200 3"},
		"on the collector": {packets: []string{session, session, sFlow, session}, sums: sFlowSums, warning: "other packets: 3"},
		"on a link":        {packets: []string{ipA, ipA, sFlow}, sums: "192.0.2.100 1|198.51.100.7 2", warning: "--capture flows"},
		"on a busy server": {packets: append(slices.Repeat([]string{session}, 30), sFlow), sums: "192.0.2.100 31", warning: "--capture flows"},
		"flows by request": {packets: []string{ipA, ipA, sFlow}, opts: traffic.Options{Capture: traffic.CaptureFlows}, sums: sFlowSums, warning: "other packets: 2"},
		"packets likewise": {packets: []string{sFlow}, opts: traffic.Options{Capture: traffic.CapturePackets}, sums: "192.0.2.100 1"},
		"DNS":              {packets: []string{udp(53, "\x00\x09\x01\x00\x00\x01"+zeros(6)+"\x07example\x03com\x00\x00\x01\x00\x01")}, sums: "192.0.2.100 1"},
	} {
		got := totals(t, pcap(t, layers.LinkTypeRaw, c.packets...), c.opts)
		assert.Equal(t, c.sums, got.sums, name)
		assert.Contains(t, got.warned, c.warning, name)
		assert.Equal(t, c.warning == "", got.warned == "", "%s: %s", name, got.warned)
		assert.InDelta(t, c.leftOut, got.leftOut, 1e-9, name)
	}
}

func TestExportsBeyondTheHead(t *testing.T) {
	file := section + describe(101, "") + packetOn(0, 1, template) + strings.Repeat(packetOn(0, 1, flowToB), 100_010)
	assert.Equal(t, result{sums: "198.51.100.200 300030"}, totals(t, file, traffic.Options{}))
}

func TestExportsThatCannotBeUsed(t *testing.T) {
	for want, c := range map[string]struct {
		packets []string
		opts    traffic.Options
	}{
		"tcpdump -s 0":          {packets: []string{sFlow[:96]}},
		"before their template": {packets: []string{flowToB}},
		"NetFlow 7 is not read": {packets: []string{udp(2055, "\x00\x07"+zeros(22))}},
		"sFlow 4 is not read":   {packets: []string{udp(6343, string(ft.U32(4, 1, 0)))}},
		"cannot weigh by bytes": {[]string{template, flowToB}, traffic.Options{Bytes: true}},
		"holds no sFlow":        {[]string{ipA}, traffic.Options{Capture: traffic.CaptureFlows}},
	} {
		_, _, err := read(pcap(t, layers.LinkTypeRaw, c.packets...), c.opts)
		assert.ErrorContains(t, err, want)
	}
}

func FuzzExports(f *testing.F) {
	first, second := fragments(sFlow, 64)
	fuzz(f, pcap(f, layers.LinkTypeRaw, second, first), pcap(f, layers.LinkTypeRaw, flowToB, template, rateOf(10)), pcap(f, layers.LinkTypeRaw, twoWay))
}
