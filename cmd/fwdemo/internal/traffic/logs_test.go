package traffic_test

import (
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	"github.com/hotfib/hotfib/internal/infile"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

const (
	nfdump = "ts,te,sa,da,ipkt,ibyt,opkt,obyt,dmk\n2024-01-02 03:04:05,2024-01-02 03:04:06,192.0.2.7,192.0.2.1,3,300,0,0,24\n" +
		"\nSummary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n1,300,3,0,0,100\n"
	awsRow = "2 123 eni-1 192.0.2.7 192.0.2.1 1 2 6 3 300 1700000000 1700000060 ACCEPT OK\n"
	zeek   = "#separator \\x09\n#path\tconn\n#fields\tts\tid.orig_h\tid.resp_h\tservice\torig_bytes\torig_pkts\torig_ip_bytes\tresp_pkts\tresp_ip_bytes\n" +
		"#types\ttime\taddr\n1700000000.5\t192.0.2.7\t192.0.2.1\t-\t9\t3\t300\t4\t400\n1700000001.5\t::7\t::1\tdns\t-\t-\t-\t-\t-\n#close\t2024\n"
	goflow2 = `{"type":"IPFIX","time_received_ns":1700000000000000000,"sampling_rate":10,"bytes":30,"packets":3,"dst_addr":"192.0.2.1","next_hop":"","as_path":[1,2]}` + "\n"
)

type logCase struct{ name, file, packets, bytes, warning string }

var csvLogs = []logCase{
	{"nfdump, joined", nfdump + nfdump, "192.0.2.1 6", "192.0.2.1 600", ""},
	{"nfdump -q", "2024-01-02 03:04:05,2024-01-02 03:04:06,1.000,::7,::1,1,2,TCP,...AP...,0,0,3,300" + strings.Repeat(",0", 35) + "\n", "::1 3", "::1 300", ""},
	{"nfdump -b", strings.Replace(nfdump, "0,0,24", "4,400,24", 1), "192.0.2.1 3", "192.0.2.1 300", "--reverse-flows"},
	{"AWS without a header", "2 123 eni-1 - - - - - - - 1700000000 1700000060 - SKIPDATA\n" + awsRow, "192.0.2.1 3", "192.0.2.1 300", "without a destination: 1"},
	{"AWS from CloudWatch", "2024-01-02T03:04:05.000Z " + awsRow, "192.0.2.1 3", "192.0.2.1 300", ""},
	{"AWS behind a gateway", "vpc-id interface-id dstaddr pkt-dstaddr packets bytes\nv e 192.0.2.9 192.0.2.1 3 300\nv e ::1 - 1 9\n", "192.0.2.1 3|::1 1", "192.0.2.1 300|::1 9", ""},
	{"Zeek, joined", zeek + zeek, "192.0.2.1 6|192.0.2.7 8", "192.0.2.1 600|192.0.2.7 800", ""},
	{"Zeek through a spreadsheet", strings.ReplaceAll(zeek, "\t", ";"), "192.0.2.1 3|192.0.2.7 4", "192.0.2.1 300|192.0.2.7 400", ""},
	{"Zeek without the responder's counts", "id.orig_h\tid.resp_h\torig_pkts\torig_ip_bytes\n::7\t::1\t3\t30\n", "::1 3", "::1 30", "originator is missing: 1"},
	{"Zeek without the originator", strings.Replace(zeek, "id.orig_h", "uid", 1), "192.0.2.1 3", "192.0.2.1 300", "originator is missing: 2"},
	{"a comment that is not Zeek's", "#fields address weight time\n::1 3\n", "::1 3", "::1 3", ""},
	{"tshark, both families", "frame.len\tip.dst\tipv6.dst\n60\t192.0.2.1\t\n42\t\t\n80\t\t::1\n", "192.0.2.1 1|::1 1", "192.0.2.1 60|::1 80", "without a destination: 1"},
	{"tshark, a tunnel", "ip.dst\tip.len\n192.0.2.1,192.0.2.9\t128,100\n", "192.0.2.1 1", "192.0.2.1 128", "several destinations"},
	{"Wireshark", "No.,Time,Source,Destination,Protocol,Length,Info\n1,0.0,a,::1,UDP,60,\"a, \"\"b\"\"\"\n2,1e-06,a,::1,UDP,0,x\n3,0.1,a,00:00:5e:00:53:01,ARP,42,x\n", "::1 2", "::1 60", "not IP: 1"},
	{"Wireshark with names", "No.,Destination,Length,Info\n1,::1,60,x\n2,www.example.com,60,x\n", "::1 1", "::1 60", "name resolution"},
	{"zeros for the other family", "IPV4_DST_ADDR|IPV6_DST_ADDR|IN_PKTS\n0.0.0.0|::1|3\n192.0.2.1|::|4\n", "192.0.2.1 4|::1 3", "", ""},
	{"rates", "dst,packets,Sampling Rate\n::1,2,100\n::2,2,1:1000\n::3,2,0.01\n::4,2,0\n::5,2,1 in 10\n", "::1 200|::2 2000|::3 200|::4 2|::5 20", "", ""},
	{"a rate alone", "dst,sample_rate\n::1,100\n::2,\n", "::1 100|::2 1", "", "empty sampling rate"},
	{"a likely count", "dst,Total Pkts,pkts per sec,total_octets\n::1,7,1,70\n", "::1 7", "::1 70", "took the column"},
	{"an unlikely count", "dst,total\n::1,7\n", "::1 1", "", "each row counts as one packet"},
	{"networks", "dst_ip,dst_mask,packets\n192.0.2.0,24,3\n192.0.2.8,31,5\n2001:db8::,32,2\n", "192.0.2.0 1|192.0.2.8 3|192.0.2.9 2|192.0.2.64 1|192.0.2.128 1|2001:db8:: 1|2001:db8:8000:: 1", "", "networks and not hosts"},
	{"lengths as people write them", "dst,mask\n192.0.2.0,/24\n192.0.2.4,255.255.255.252\n192.0.2.8,29.0\n192.0.2.16,x\n", "192.0.2.0 1|192.0.2.4 1|192.0.2.8 1|192.0.2.16 1", "", "usable prefix length, each taken as a host: 1"},
	{"hosts with their routes", "dst_ip,dst_mask,packets\n192.0.2.1,24,3\n192.0.2.0,24,3\n", "192.0.2.0 3|192.0.2.1 3", "", ""},
	{"times for weights", "::1 1700000000123\n::1 1700000001123\n", "::1 3400000001246", "::1 3400000001246", "look like times"},
	{"relative times", "::1 0.000000000\n::1 2.000000000\n", "::1 2", "::1 2", "look like times"},
	{"only large weights", "::1 1700000000\n::1 1200000000\n", "::1 2900000000", "::1 2900000000", ""},
}

var jsonLogs = []logCase{
	{"goflow2", goflow2 + strings.Replace(goflow2, "192.0.2.1", "", 1) + goflow2, "192.0.2.1 60", "192.0.2.1 600", "without a destination: 1"},
	{"goflow", `{"TimeReceived":1700000000,"SamplingRate":0,"Bytes":30,"Packets":3,"DstAddr":"::1"}` + "\n", "::1 3", "::1 30", ""},
	{"Zeek", `{"ts":1.5,"id.orig_h":"::7","id.resp_h":"::1","orig_pkts":3,"orig_ip_bytes":30,"resp_pkts":4,"resp_ip_bytes":40}` + "\n", "::1 3|::7 4", "::1 30|::7 40", ""},
	{"Zeek, one way", `{"id.resp_h":"::1","orig_pkts":3,"orig_ip_bytes":30}` + "\n", "::1 3", "::1 30", "originator is missing: 1"},
	{"nfdump", "[\n{\n\t\"in_packets\" : 3,\n\t\"dst4_addr\" : \"192.0.2.1\"\n},\n{\n\t\"dst6_addr\" : \"::1\", \"label\": \"}\\\"\\\\\",\n\t\"in_packets\" : 4\n}]\n", "192.0.2.1 3|::1 4", "", ""},
	{"tshark -T ek", `{"index":{"_index":"p"}}` + "\n" + `{"timestamp":"1700000000000","layers":{"ip_dst":["192.0.2.1","192.0.2.9"],"frame_len":["68"]}}` + "\n", "192.0.2.1 1", "192.0.2.1 68", ""},
	{"no counts", `[{"dst":"::1"},{"dst":"\u003a:1"}]` + "\n", "::1 2", "", "each object counts as one packet"},
	{"a count missing", `{"dst":"::1","packets":"3"} {"dst":"::1","packets":null}` + "\n", "::1 4", "", "empty weight"},
	{"an address in brackets", "[::1]:53 3\n", "::1 3", "::1 3", ""},
}

func TestFlowLogs(t *testing.T) {
	for _, c := range append(csvLogs, jsonLogs...) {
		t.Run(c.name, func(t *testing.T) {
			got := totals(t, c.file, traffic.Options{})
			assert.Equal(t, c.packets, got.sums)
			assert.Contains(t, got.warned, c.warning)
			assert.Equal(t, c.warning == "", got.warned == "", got.warned)
			if c.bytes != "" {
				assert.Equal(t, c.bytes, totals(t, c.file, traffic.Options{Bytes: true}).sums)
				return
			}
			_, _, err := read(c.file, traffic.Options{Bytes: true})
			assert.ErrorContains(t, err, "cannot weigh by bytes")
		})
	}
}

func TestShareOfALogLeftOut(t *testing.T) {
	assert.InDelta(t, 0.75, totals(t, "dst,packets,sampling_rate\n::1,10,1\n,3,10\n", traffic.Options{}).leftOut, 1e-9)
	twoWays := "sa,da,ipkt,opkt\n::7,::1,3,1\n"
	assert.InDelta(t, 0.25, totals(t, twoWays, traffic.Options{}).leftOut, 1e-9)
	assert.Equal(t, result{sums: "::1 3|::7 1"}, totals(t, twoWays, traffic.Options{Reverse: true}))
}

func TestTimesOfTshark(t *testing.T) {
	for _, zone := range []string{" UTC", " CEST", " W. Europe Standard Time", " +00", ""} {
		row := "Nov  4, 2023 22:13:20.250000000" + zone + "\t::1\n"
		records, _, err := read("frame.time\tipv6.dst\n"+row+row, traffic.Options{})
		require.NoError(t, err)
		assert.Equal(t, []string{"::1 1 2023-11-04T22:13:20.25Z", "::1 1 2023-11-04T22:13:20.25Z"}, records, zone)
	}
}

func TestBadLogs(t *testing.T) {
	for file, want := range map[string]string{
		"dst,packets,sampling_rate\n::1,1,often\n":                            "f:2: bad sampling rate",
		"dst,packets,sampling_rate\n::1,9000000000000000000,10\n":             "add up to more than",
		"dst,pkts_a,pkts_b\n::1,1,2\n":                                        "could be the weight",
		"dst,packets\n192.0.2.0/24,1\n":                                       "it is a network",
		"No.,Destination,Info\n1,192.0.2.256,x\n":                             "f:2: bad destination",
		zeek + "#fields\tts\tid.resp_h\tid.orig_h\n1\t::1\t::7\n":             "f:8: bad destination",
		goflow2 + `{"dst_addr":::1}` + "\n":                                   "f:2: bad JSON",
		goflow2 + "words\n":                                                   "f:2: bad JSON",
		goflow2 + goflow2[:30]:                                                "cut short",
		"[\n{\n\"dst\":\"::1\"\n":                                             "cut short",
		`{"source":{"ip":"::7"},"destination":{"ip":"::1"}}` + "\n":           "no row has an IP address",
		"{\n" + strings.Repeat(`"a":"`+strings.Repeat("b", 1<<20)+"\",\n", 5): "over a limit",
	} {
		_, _, err := read(file, traffic.Options{})
		assert.ErrorContains(t, err, want)
	}
	assert.Equal(t, "192.0.2.1 30", totals(t, goflow2+goflow2[:15], traffic.Options{AcceptCut: true}).sums)
}

func TestRoutesAreNoTraffic(t *testing.T) {
	for _, file := range []string{
		"192.0.2.0/24 198.51.100.1\n",
		"default via 192.0.2.1 dev eth0\n",
		`[{"dst":"192.0.2.1","gateway":"192.0.2.9"}]` + "\n",
		"Destination Gateway Genmask Flags Metric Ref Use Iface\n192.0.2.0 0.0.0.0 255.255.255.0 U 0 0 0 eth0\n",
		"address,length,next_hop\n192.0.2.0,24,198.51.100.1\n",
		"192.0.2.0\t24\t64500\n198.51.100.0\t25\t64501\n",
		"192.0.2.0 255.255.255.0 198.51.100.1\n",
		"\x65\x53\xf1\x00\x00\x0d\x00\x01\x00\x00\x00\x08" + zeros(8),
	} {
		_, _, err := read(file, traffic.Options{})
		assert.ErrorIs(t, err, infile.ErrHoldsRoutes, file)
	}
	assert.Equal(t, "192.0.2.0 24", totals(t, "192.0.2.0 24 1700000000\n", traffic.Options{}).sums)
}

func data(t *testing.T, name string) string {
	file, err := io.ReadAll(testenv.Open(t, name))
	require.NoError(t, err)
	return string(file)
}

// The right results are those of the folder's README.
func TestKnownFaults(t *testing.T) {
	abc := func(a, b, c string) string { return "198.51.100.7 " + a + "|198.51.100.200 " + b + "|203.0.113.9 " + c }
	for name, want := range map[string]struct{ sums, warning string }{
		"sflow5.pcap": {abc("4000", "4000", "16000"), ""}, "netflow5.pcap": {abc("4000", "8000", "12000"), ""}, "ipfix.pcap": {abc("40", "80", "120"), ""},
		"erspan2.pcap": {abc("4", "4", "4"), ""}, "vxlan-mirror.pcap": {abc("4", "4", "4"), ""}, "mpls.pcap": {"192.0.2.2 2|" + abc("4", "4", "4"), ""},
		"any-forwarded.pcap":   {abc("1", "1", "1"), "counted once: 3"},
		"caplen-over-len.pcap": {abc("1", "1", "1"), ""}, "modified.pcap": {abc("1", "1", "1"), ""},
		"nfdump.csv": {abc("4", "4", "4"), ""}, "tshark-time.txt": {abc("4", "4", "4"), ""}, "tshark-dst-len.txt": {abc("256", "256", "256"), ""},
		"aws.log":             {"198.51.100.7 20|203.0.113.9 5", "without a destination: 1"},
		"zeek-conn.log":       {"192.0.2.7 30|198.51.100.7 20", ""},
		"goflow2.jsonl":       {"198.51.100.7 1000", ""},
		"wireshark.csv":       {"198.51.100.7 1", "not IP: 1"},
		"sampled.csv":         {"198.51.100.7 1000|203.0.113.9 20000", ""},
		"unknown-count.csv":   {"198.51.100.7 1000000|203.0.113.9 1", ""},
		"tshark-dst-time.txt": {abc("6800000018", "6800000022", "6800000026"), "look like times"},
	} {
		got := totals(t, data(t, "faults/"+name), traffic.Options{Decap: []string{"vxlan"}})
		assert.Equal(t, want.sums, got.sums, name)
		assert.Contains(t, got.warned, want.warning, name)
		assert.Equal(t, want.warning == "", got.warned == "", "%s: %s", name, got.warned)
	}
	assert.Equal(t, abc("200", "200", "200"), totals(t, data(t, "faults/nfdump.csv"), traffic.Options{Bytes: true}).sums)

	for name, want := range map[string]string{"tsresol-seconds.pcapng": "22:14:00Z", "tshark-time.txt": "22:13:21Z"} {
		records, _, err := read(data(t, "faults/"+name), traffic.Options{})
		require.NoError(t, err)
		assert.Equal(t, []string{"198.51.100.7 1 2023-11-14T22:13:20Z", "198.51.100.200 1 2023-11-14T" + want}, records[:2])
	}
	_, _, err := read(data(t, "faults/nfcapd.bin"), traffic.Options{})
	assert.ErrorContains(t, err, "nfcapd file of nfdump, which is not read; use: nfdump -r FILE -o csv")
}

// The right results are tshark's.
func TestPublicExportsAndMirrors(t *testing.T) {
	for name, want := range map[string][2]int64{ // destinations, packets
		"flows/telegraf-sflow": {6, 1200}, "flows/sflow-print-v6": {1, 13}, "flows/sflow_expanded": {1, 1000},
		"flows/telegraf-netflow5": {5, 175}, "flows/telegraf-netflow9": {5, 175}, "flows/mx80-netflow5": {2, 31_000},
		"flows/mikrotik-ipfix": {21, 253}, "flows/telegraf-ipfix": {15, 457}, "pcap/erspan-type-ii-2": {2, 16},
	} {
		demand, err := traffic.Sum(traffic.Records(testenv.Open(t, "formats/"+name+".pcap"), traffic.Options{}))
		require.NoError(t, err)
		got := [2]int64{int64(len(demand)), 0}
		for _, d := range demand {
			got[1] += d.Weight
		}
		assert.Equal(t, want, got, name)
	}
}

func fuzzLogs(f *testing.F, cases []logCase) {
	var seeds []string
	for _, c := range cases {
		seeds = append(seeds, c.file)
	}
	fuzz(f, seeds...)
}

func FuzzFlowLogs(f *testing.F) { fuzzLogs(f, csvLogs) }
func FuzzJSON(f *testing.F)     { fuzzLogs(f, jsonLogs) }
