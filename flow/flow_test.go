package flow_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/flow"
	ft "github.com/hotfib/hotfib/internal/testkit/flowtest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

var (
	a4     = netip.MustParseAddr("198.51.100.7")
	a6     = netip.MustParseAddr("2001:db8::1")
	router = netip.MustParseAddrPort("192.0.2.1:40000")
	cat    = slices.Concat[[]byte]

	// Template 256 has a destination, packets and bytes.
	plainTemplate = ft.Template(256, 12, 4, 2, 4, 1, 4)
	plainRecords  = ft.Set(256, a4.AsSlice(), ft.U32(3, 300))
)

func newCollector(t require.TestingT, config flow.Config) *flow.Collector {
	c, err := flow.New(config)
	require.NoError(t, err)
	return c
}

func decode(t require.TestingT, c *flow.Collector, from netip.AddrPort, datagrams ...[]byte) (samples []flow.Sample) {
	for _, datagram := range datagrams {
		var err error
		samples, err = c.Decode(samples, from, datagram)
		require.NoError(t, err)
	}
	return samples
}

// one describes a flow in an IPFIX message of its own.
func one(fields []int, values ...[]byte) []byte {
	return ft.IPFIX(0, ft.Set(2, ft.Template(300, fields...)), ft.Set(300, values...))
}

var (
	frame4     = ft.Ethernet(ft.Packet(a4))
	reverseSet = ft.Set(2, ft.U16(300, 4, 8, 4, 12, 4, 2, 1, 0x8002, 1), ft.U32(29305))
	twoWay     = ft.IPFIX(0, reverseSet, ft.Set(300, router.Addr().AsSlice(), a4.AsSlice(), []byte{3, 4}))
)

var goodDatagrams = []struct {
	name     string
	datagram []byte
	want     string
}{
	{"sFlow", ft.SFlow(200, a4, a6), "[{198.51.100.7 200 20000 200} {2001:db8::1 200 20000 200}]"},
	{"sFlow without a rate", ft.SFlow(0, a4), "[{198.51.100.7 1 100 1}]"},
	{"sFlow, expanded", ft.SFlowOf(ft.Opaque(3, ft.U32(1, 0, 1, 7, 0, 0, 0, 1, 0, 2, 1), ft.SampledHeader(1, frame4))), "[{198.51.100.7 7 700 7}]"},
	{"sFlow from an IPv6 agent", cat(ft.U32(5, 2), a6.AsSlice(), ft.SFlow(2, a4)[12:]), "[{198.51.100.7 2 200 2}]"},
	{"sFlow from no agent", cat(ft.U32(5, 0), ft.SFlow(2, a4)[12:]), "[{198.51.100.7 2 200 2}]"},
	{"sFlow of bare IPv6", ft.SFlowOf(ft.FlowSample(2, ft.SampledHeader(12, ft.Packet(a6)))), "[{2001:db8::1 2 200 2}]"},
	{"sFlow of MPLS", ft.SFlowOf(ft.FlowSample(2, ft.SampledHeader(13, cat(ft.U32(0x10140), ft.Packet(a4))))), "[{198.51.100.7 2 200 2}]"},
	{"sFlow with a summary", ft.SFlowOf(ft.FlowSample(2, ft.Opaque(3, ft.U32(60, 6, 0), a4.AsSlice(), ft.U32(1, 2, 0, 0)))), "[{198.51.100.7 2 120 2}]"},
	{"sFlow with a summary and a header", ft.SFlowOf(ft.FlowSample(2, ft.Opaque(3, ft.U32(60, 6, 0, 1, 1, 2, 0, 0)), ft.SampledHeader(1, frame4))), "[{198.51.100.7 2 200 2}]"},
	{"sFlow whose header ends in padding", ft.SFlowOf(ft.FlowSample(2, ft.SampledHeader(1, frame4[:33]))), "[]"},
	{"sFlow among counters, drops, a vendor's sample and a router without a next hop", ft.SFlowOf(
		ft.Opaque(2, ft.U32(1, 1, 0)), ft.Opaque(4413<<12|1, ft.U32(9)), ft.Opaque(5, ft.U32(1, 0, 1, 0, 1, 2, 0, 1), ft.SampledHeader(1, frame4)),
		ft.FlowSample(2, ft.Opaque(1002, ft.U32(0, 24, 24)), ft.SampledHeader(1, frame4))), "[{198.51.100.7 2 200 2}]"},

	{"NetFlow 5", ft.NetFlow5(0, 3, a4), "[{198.51.100.7 3 300 1}]"},
	{"NetFlow 5 with a mode and a rate", ft.NetFlow5(1<<14|100, 3, a4), "[{198.51.100.7 300 30000 100}]"},
	{"NetFlow 9, padded", cat(ft.NetFlow9(0, ft.Set(0, plainTemplate, ft.U32(0)), ft.Set(256, plainRecords[4:], []byte{0, 0})), ft.U32(0)), "[{198.51.100.7 3 300 1}]"},
	{"NetFlow 9 with a high field", ft.NetFlow9(0, ft.Set(0, ft.Template(256, 0x800c, 4, 12, 4)), ft.Set(256, ft.U32(1), a4.AsSlice())), "[{198.51.100.7 1 0 1}]"},
	{"IPFIX, joined", cat(ft.IPFIX(0, ft.Set(2, plainTemplate)), ft.IPFIX(0, ft.Set(4), plainRecords)), "[{198.51.100.7 3 300 1}]"},
	{"IPFIX with withdrawals", ft.IPFIX(0, ft.Set(2, plainTemplate, ft.U16(256, 0)), ft.Set(3, ft.U16(257, 0, 3, 0)), plainRecords), "[{198.51.100.7 3 300 1}]"},
	{"both families in a template", one([]int{12, 4, 28, 16, 2, 1}, ft.U32(0), a6.AsSlice(), []byte{3}), "[{2001:db8::1 3 0 1}]"},
	{"a mapped address", one([]int{28, 16}, ft.U32(0, 0, 0xffff), a4.AsSlice()), "[{198.51.100.7 1 0 1}]"},
	{"a tunnel", one([]int{12, 4, 12, 4}, a4.AsSlice(), ft.U32(1)), "[{198.51.100.7 1 0 1}]"},
	{"totals", one([]int{12, 4, 86, 8, 85, 2}, a4.AsSlice(), ft.U32(0, 5), ft.U16(500)), "[{198.51.100.7 5 500 1}]"},
	{"totals and deltas", one([]int{12, 4, 86, 1, 85, 1, 2, 1, 1, 1}, a4.AsSlice(), []byte{9, 9, 2, 80}, a4.AsSlice(), []byte{9, 9, 0, 0}), "[{198.51.100.7 2 80 1}]"},
	{"egress counters", one([]int{12, 4, 24, 1, 23, 1}, a4.AsSlice(), []byte{2, 80}), "[{198.51.100.7 2 80 1}]"},
	{"variable lengths", one([]int{82, 0xffff, 83, 0xffff, 4, 1, 12, 4}, []byte("\x02ab\xff\x00\x01c\x06"), a4.AsSlice()), "[{198.51.100.7 1 0 1}]"},
	{"a frame", one([]int{312, 2, 315, 0xffff}, ft.U16(1500), []byte{byte(len(frame4))}, frame4), "[{198.51.100.7 1 1500 1}]"},
	{"an IP header", one([]int{313, 40}, ft.Packet(a6)[:40]), "[{2001:db8::1 1 60 1}]"},
	{"a vendor's field", ft.IPFIX(0, ft.Set(2, ft.U16(300, 2, 0x800c, 4), ft.U32(9), ft.U16(12, 4)), ft.Set(300, ft.U32(1), a4.AsSlice())), "[{198.51.100.7 1 0 1}]"},
	{"two ways", twoWay, "[{198.51.100.7 3 0 1}]"},
	{"a rate in the record", one([]int{12, 4, 2, 1, 34, 2}, a4.AsSlice(), []byte{3}, ft.U16(50)), "[{198.51.100.7 150 0 50}]"},
}

func TestDatagrams(t *testing.T) {
	for _, c := range goodDatagrams {
		samples, err := newCollector(t, flow.Config{}).Decode(nil, router, c.datagram)
		assert.NoError(t, err, c.name)
		assert.Equal(t, c.want, fmt.Sprint(samples), c.name)
	}
}

var badDatagrams = map[string][]byte{
	"too short":               {0, 5},
	"not sFlow, NetFlow":      []byte("GET / HTTP/1.1"),
	"sFlow 4 is not read":     ft.U32(4, 1, 0),
	"NetFlow 7 is not read":   ft.U16(7, 0),
	"unknown type 3":          ft.U32(5, 3),
	"runs past the end":       ft.SFlowOf(ft.SFlow(1, a4)[28:], ft.Opaque(3, ft.U32(1, 0, 1, 7, 0, 0, 0, 1, 0, 2, -1))),
	"65535 NetFlow 5 records": cat(ft.U16(5, 0xffff), ft.NetFlow5(0, 1, a4)[4:]),
	"header is cut short":     ft.U16(10, 4),
	"claims 16 bytes":         ft.IPFIX(0)[:8],
	"something else follows":  cat(ft.IPFIX(0), []byte("x")),
	"set 256 claims 0 bytes":  ft.NetFlow9(0, ft.U16(256, 0)),
	"a template runs past":    ft.IPFIX(0, ft.Set(2, ft.U16(256, 0xffff, 12, 4))),
	"reserved number 5":       ft.IPFIX(0, ft.Set(2, ft.Template(5, 12, 4))),
	"records of no length":    one([]int{12, 0}, ft.U32(1)),
	"a record runs past":      one([]int{82, 0xffff, 12, 4}, []byte{9}, a4.AsSlice()),
	"no link carries":         one([]int{12, 4, 2, 8}, a4.AsSlice(), ft.U32(-1, -1)),
}

func TestMalformedDatagramsAreCountedAndChangeNothing(t *testing.T) {
	c := newCollector(t, flow.Config{})
	decode(t, c, router, ft.IPFIX(7, ft.Set(2, plainTemplate)))
	for want, datagram := range badDatagrams {
		samples, err := c.Decode(nil, router, datagram)
		assert.ErrorIs(t, err, flow.ErrMalformed)
		assert.ErrorContains(t, err, want)
		assert.Empty(t, samples, want)
	}
	assert.EqualValues(t, len(badDatagrams), c.Stats().Malformed)
	assert.Len(t, decode(t, c, router, ft.IPFIX(7, plainRecords)), 1)
}

func TestCutAnywhere(t *testing.T) {
	for _, whole := range [][]byte{ft.SFlow(1, a4, a6), ft.NetFlow5(0, 1, a4, a4), ft.IPFIX(0, ft.Set(2, plainTemplate), plainRecords)} {
		for size := range len(whole) {
			samples, err := newCollector(t, flow.Config{}).Decode(nil, router, whole[:size])
			require.ErrorIs(t, err, flow.ErrMalformed)
			require.Empty(t, samples)
		}
	}
}

// options states one IPFIX options record, whose first field is its scope.
func options(domain int, fields []int, values ...[]byte) []byte {
	return ft.IPFIX(domain, ft.Set(3, ft.U16(400, len(fields)/2, 1), ft.U16(fields...)), ft.Set(400, values...))
}

func TestWhereTheRateIs(t *testing.T) {
	// Two flows of one packet: sampler 1 on input 11, and sampler 2 on input 12.
	named := one([]int{12, 4, 48, 1, 10, 1}, a4.AsSlice(), []byte{1, 11}, a4.AsSlice(), []byte{2, 12})
	unnamed := one([]int{12, 4, 2, 1}, a4.AsSlice(), []byte{2})
	v9 := func(scope, id int) []byte {
		return ft.NetFlow9(0, ft.Set(1, ft.U16(400, 4, 4, scope, 4, 34, 4, 0)), ft.Set(400, ft.U32(id, 10)),
			ft.Set(0, ft.Template(300, 12, 4, 48, 1, 10, 1)), ft.Set(300, a4.AsSlice(), []byte{1, 11}, a4.AsSlice(), []byte{2, 12}))
	}
	for name, c := range map[string]struct {
		datagrams [][]byte
		want      []int64
	}{
		"nowhere":             {[][]byte{named}, []int64{5, 5}},
		"interval":            {[][]byte{options(0, []int{149, 4, 34, 4}, ft.U32(0, 10)), named}, []int64{10, 10}},
		"random interval":     {[][]byte{options(0, []int{149, 4, 50, 2}, ft.U32(0), ft.U16(10)), named}, []int64{10, 10}},
		"interval and space":  {[][]byte{options(0, []int{149, 4, 305, 4, 306, 4}, ft.U32(0, 2, 3)), unnamed}, []int64{5}},
		"interval, no space":  {[][]byte{options(0, []int{149, 4, 305, 4}, ft.U32(0, 10)), unnamed}, []int64{20}},
		"population":          {[][]byte{options(0, []int{149, 4, 309, 4, 310, 4}, ft.U32(0, 2, 20)), unnamed}, []int64{20}},
		"probability":         {[][]byte{options(0, []int{149, 4, 311, 8}, ft.U32(0), binary.BigEndian.AppendUint64(nil, math.Float64bits(0.1))), unnamed}, []int64{20}},
		"by sampler":          {[][]byte{options(0, []int{302, 4, 34, 4}, ft.U32(1, 10, 2, 20)), named}, []int64{10, 20}},
		"one sampler of two":  {[][]byte{options(0, []int{302, 4, 34, 4}, ft.U32(1, 10)), named}, []int64{10, 5}},
		"sampler elsewhere":   {[][]byte{options(6, []int{149, 4, 48, 4, 50, 4}, ft.U32(6, 2, 20)), named}, []int64{5, 20}},
		"sampler not named":   {[][]byte{options(0, []int{302, 4, 34, 4}, ft.U32(1, 10)), unnamed}, []int64{20}},
		"by input":            {[][]byte{options(0, []int{10, 4, 34, 4}, ft.U32(11, 10, 12, 20)), named}, []int64{10, 20}},
		"by template":         {[][]byte{options(0, []int{145, 4, 34, 4}, ft.U32(300, 10, 301, 20)), unnamed}, []int64{20}},
		"another domain":      {[][]byte{options(1, []int{149, 4, 34, 4}, ft.U32(1, 10)), unnamed}, []int64{10}},
		"changed":             {[][]byte{options(0, []int{149, 4, 34, 4}, ft.U32(0, 10)), unnamed, options(0, []int{149, 4, 34, 4}, ft.U32(0, 20)), unnamed}, []int64{20, 40}},
		"NetFlow 9 system":    {[][]byte{v9(1, 12)}, []int64{10, 10}},
		"NetFlow 9 interface": {[][]byte{v9(2, 12)}, []int64{5, 10}},
	} {
		var got []int64
		for _, sample := range decode(t, newCollector(t, flow.Config{DefaultRate: 5}), router, c.datagrams...) {
			got = append(got, sample.Packets)
		}
		assert.Equal(t, c.want, got, name)
	}
}

func TestWhatIsLeftOutIsCounted(t *testing.T) {
	c := newCollector(t, flow.Config{})
	arp := ft.SFlowOf(ft.FlowSample(20, ft.SampledHeader(1, ft.U16(0, 0, 0, 0, 0, 0, 0x0806))))
	decode(t, c, router, twoWay, arp, ft.SFlow(2, a4))
	samples, err := c.Decode(nil, router, ft.IPFIX(0, plainRecords, twoWay[16+len(reverseSet):]))
	assert.ErrorIs(t, err, flow.ErrNoTemplate)
	assert.Len(t, samples, 1)
	assert.Equal(t, flow.Stats{Datagrams: 4, NoTemplate: 1, Samples: 3, Unscaled: 2, NoDestination: 20, Reverse: 8, Exporters: 1, Templates: 1}, c.Stats())

	samples = decode(t, newCollector(t, flow.Config{Reverse: true}), router, twoWay)
	assert.Equal(t, "[{198.51.100.7 3 0 1} {192.0.2.1 4 0 1}]", fmt.Sprint(samples))
}

func TestSenders(t *testing.T) {
	c := newCollector(t, flow.Config{Senders: []netip.Prefix{netip.MustParsePrefix("::ffff:192.0.2.9/120"), netip.MustParsePrefix("fe80::/10")}})
	for from, want := range map[string]error{"192.0.2.1:1": nil, "[::ffff:192.0.2.1]:1": nil, "[fe80::1%e0]:1": nil, "198.51.100.1:1": flow.ErrSender} {
		_, err := c.Decode(nil, netip.MustParseAddrPort(from), ft.IPFIX(0, ft.Set(2, plainTemplate)))
		assert.ErrorIs(t, err, want, from)
	}
	assert.Equal(t, flow.Stats{Datagrams: 4, Refused: 1, Exporters: 2, Templates: 2}, c.Stats())

	for _, config := range []flow.Config{{Senders: make([]netip.Prefix, 1)}, {MaxTemplates: -1}} {
		_, err := flow.New(config)
		assert.Error(t, err)
	}
}

// Streams that differ in address, port, version or domain give one template
// number their own layout and rate, and change them at any time.
func TestStreamsDoNotMix(t *testing.T) {
	type stream struct {
		from   netip.AddrPort
		v9     bool
		domain int
	}
	type layout struct{ skip, rate int }
	rapid.Check(t, func(t *rapid.T) {
		c, model := newCollector(t, flow.Config{}), map[stream]layout{}
		for range 30 {
			n := rapid.IntRange(0, 15).Draw(t, "stream")
			s := stream{netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(n & 1)}), uint16(1+n&2)), n&4 != 0, n & 8}
			message, set, scopes := ft.IPFIX, 2, ft.U16(2, 1)
			if s.v9 {
				message, set, scopes = ft.NetFlow9, 0, ft.U16(4, 4)
			}
			l, known := model[s]
			if !known || rapid.Bool().Draw(t, "redefine") {
				l = layout{rapid.IntRange(1, 9).Draw(t, "skip"), rapid.IntRange(1, 9999).Draw(t, "rate")}
				model[s] = l
				decode(t, c, s.from, message(s.domain, ft.Set(set, ft.Template(256, 210, l.skip, 12, 4)),
					ft.Set(set+1, ft.U16(257), scopes, ft.U16(1, 4, 34, 4)), ft.Set(257, ft.U32(0, l.rate))))
			}
			samples := decode(t, c, s.from, message(s.domain, ft.Set(256, make([]byte, l.skip), a4.AsSlice())))
			require.Equal(t, []flow.Sample{{Addr: a4, Packets: int64(l.rate), Rate: int64(l.rate)}}, samples)
		}
	})
}

func TestNetFlow9MayChangeItsPort(t *testing.T) {
	c := newCollector(t, flow.Config{})
	decode(t, c, router, ft.NetFlow9(0, ft.Set(0, plainTemplate)))
	assert.Len(t, decode(t, c, netip.AddrPortFrom(router.Addr(), 1), ft.NetFlow9(0, plainRecords)), 1)
}

// The right results are tshark's.
func TestPublicSamples(t *testing.T) {
	for name, want := range map[string][3]int64{ // samples, destinations, packets
		"telegraf-sflow": {6, 6, 1200}, "sflow-print-v6": {13, 1, 13}, "sflow_expanded": {1, 1, 1000},
		"telegraf-netflow5": {8, 5, 175}, "telegraf-netflow9": {8, 5, 175}, "mx80-netflow5": {29, 2, 31_000},
		"mikrotik-ipfix": {46, 21, 253}, "telegraf-ipfix": {29, 15, 457},
	} {
		r, err := pcapgo.NewReader(testenv.Open(t, "formats/flows/"+name+".pcap"))
		require.NoError(t, err)
		c := newCollector(t, flow.Config{})
		var got [3]int64
		seen := map[netip.Addr]bool{}
		for frame, _, err := r.ReadPacketData(); err == nil; frame, _, err = r.ReadPacketData() {
			udp := gopacket.NewPacket(frame, r.LinkType(), gopacket.Default).Layer(layers.LayerTypeUDP)
			samples, err := c.Decode(nil, router, udp.LayerPayload())
			assert.NoError(t, err, name)
			for _, sample := range samples {
				seen[sample.Addr] = true
				got = [3]int64{got[0] + 1, int64(len(seen)), got[2] + sample.Packets}
			}
		}
		assert.Equal(t, want, got, name)
	}
}

// FuzzDecode sends two datagrams, so that one can define what the other uses.
func FuzzDecode(f *testing.F) {
	for _, c := range goodDatagrams {
		f.Add(options(0, []int{302, 4, 305, 4, 306, 4}, ft.U32(1, 1, 9)), c.datagram)
	}
	for _, datagram := range badDatagrams {
		f.Add(datagram, ft.IPFIX(0, plainRecords))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		c := newCollector(t, flow.Config{MaxTemplates: 8, Reverse: true})
		samples, _ := c.Decode(nil, router, first)
		samples, _ = c.Decode(samples, router, second)
		for _, s := range samples {
			require.True(t, s.Addr.IsValid() && !s.Addr.Is4In6() && s.Rate >= 1 && s.Packets >= s.Rate && s.Bytes >= 0, "%v", s)
		}
		require.LessOrEqual(t, len(samples), len(first)+len(second))
		require.EqualValues(t, len(samples), c.Stats().Samples)
		require.LessOrEqual(t, c.Stats().Templates, 8)
	})
}
