package routefile_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile"
	"github.com/hotfib/hotfib/internal/testkit/model"
)

// warnings is a log handler that keeps the messages.
type warnings struct {
	slog.Handler
	text string
}

func (w *warnings) Enabled(context.Context, slog.Level) bool { return true }

func (w *warnings) Handle(_ context.Context, r slog.Record) error {
	w.text += r.Message + "\n"
	return nil
}

func plain(t require.TestingT, routes []fib.Route) string {
	var out strings.Builder
	require.NoError(t, routefile.Write(&out, routes))
	return out.String()
}

// read returns a file's table in the plain format, and the warnings.
func read(t require.TestingT, file string, opts routefile.Options) (table, warned string) {
	var log warnings
	opts.Logger = slog.New(&log)
	routes, err := routefile.Read(strings.NewReader(file), opts)
	require.NoError(t, err, "%.200q", file)
	return plain(t, routes), log.text
}

func readError(file string, opts routefile.Options) error {
	opts.Name = "f"
	_, err := routefile.Read(strings.NewReader(file), opts)
	return err
}

func gzipped(t testing.TB, s string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write([]byte(s))
	require.NoError(t, errors.Join(err, w.Close()))
	return out.String()
}

const smallTable = "10.0.0.0/8 192.0.2.1\n10.1.0.0/16 drop\n2001:db8::/32 192.0.2.7\n"

// spellings are all smallTable.
var spellings = map[string]string{
	"plain":       smallTable,
	"untidy":      "# table\n\n  2001:DB8::1/32\t::ffff:192.0.2.7  # mapped\n::ffff:10.1.0.0/112 DROP\n10.9.9.9/8\u00a0192.0.2.1\n",
	"netmasks":    "10.0.0.0/255.0.0.0 192.0.2.1\n10.1.0.0 255.255.0.0 drop\n2001:db8:: 32 192.0.2.7\n",
	"updates":     "A 10.0.0.0/8 old\na 10.1.0.0/16 drop\nA 10.2.0.0/16\nw 10.2.0.0/16\nW 10.3.0.0/16\nA 2001:db8::/32 192.0.2.7\nA 10.0.0.0/8 192.0.2.1\n",
	"no header":   "10.0.0.0/8,192.0.2.1\n\"10.1.0.0/16\" ; \"drop\"\n,,\n2001:db8::/32, 192.0.2.7,\n",
	"csv":         "prefix,next_hop\n10.0.0.0/8,192.0.2.1\n10.1.0.0/16,drop\nprefix,next_hop\n2001:db8::/32,192.0.2.7\n",
	"titled":      "Prefix list of 192.0.2.9;;\nRoute export\n;;\nNext Hop ; Note; NETWORK\n192.0.2.1;\"a;\"\"b\"\"\nc\";10.0.0.0/8\ndrop;;10.1.0.0/16\n192.0.2.7;;2001:db8::/32\n",
	"tsv":         "\tnetwork\tnetmask\tgateway\n\t10.0.0.0\t255.0.0.0\t192.0.2.1\n1\t10.1.0.0\t/16\tdrop\n2\t2001:db8::\t32.0\t192.0.2.7\n",
	"metrics":     "prefix,via,metric,type\n10.0.0.0/8,192.0.2.1,5,bgp\n10.0.0.0/8,192.0.2.2,6,bgp\n10.1.0.0/16,,,blackhole\n2001:db8::/32,x,9\n2001:db8::/32,192.0.2.7,1\n",
	"csv updates": "action,prefix,nexthop\nA,10.0.0.0/8,192.0.2.1\nA,10.1.0.0/16,drop\nA,10.2.0.0/16,x\nwithdraw,10.2.0.0/16,x\nA,2001:db8::/32,192.0.2.7\n",
	"ip":          "10.0.0.0/8 via 192.0.2.1 dev e0\nblackhole 10.1.0.0/16\n2001:db8::/32 via inet 192.0.2.7 dev e0\n",
	"prompts":     "op@r1:~$ ip route\n10.0.0.0/8 via 192.0.2.1 dev e0\nblackhole 10.1.0.0/16\n[op@r1 ~]$ ip -6 route\n2001:db8::/32 via inet 192.0.2.7 dev e0\n$\n",
	"ip -o":       "10.0.0.0/8 \\\tnexthop via 192.0.2.1 dev e0 weight 1\nblackhole 10.1.0.0/16\n2001:db8::/32 via inet 192.0.2.7 dev e0\n",
	"aligned":     "Network   Next Hop\n10.0.0.0/8   192.0.2.1\n10.1.0.0/16  drop\n2001:db8::/32 192.0.2.7\n",
	"distances":   "prefix,via,distance,metric\n10.0.0.0/8,x,110,1\n10.0.0.0/8,192.0.2.1,20,9\n10.1.0.0/16,drop,[1/0]\n10.1.0.0/16,x,[1/5]\n2001:db8::/32,192.0.2.7\n",
	"vrfs":        "vrf,prefix,via,active\nred,::/0,x\n,10.0.0.0/8,192.0.2.1\nGlobal,10.1.0.0/16,drop,yes\n,10.1.0.0/16,x,FALSE\ndefault,2001:db8::/32,192.0.2.7\n",
	"show":        "B 10.0.0.0/8 [20/0] via 192.0.2.1, 1d\nS 10.1.0.0/16 is directly connected, Null0\nB 2001:db8::/32 [200/0]\n via 192.0.2.7\n",
	"ip -c":       "\x1b[35m10.0.0.0/8 \x1b[0mvia \x1b[1;35m192.0.2.1\x1b[0m\nblackhole 10.1.0.0/16\n2001:db8::/32 via inet 192.0.2.7\n",
	"ip -j":       "[ {\"dst\":\"10.0.0.0/8\",\"gateway\":\"192.0.2.1\"},\n{\"type\":\"blackhole\",\"dst\":\"10.1.0.0/16\"}]\n[{\"dst\":\"2001:db8::/32\",\"gateway\":\"192.0.2.7\"}]\n",
}

func TestEverySpellingInEveryEncoding(t *testing.T) {
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) func(string) string {
		return func(s string) string {
			s, err := unicode.UTF16(order, mark).NewEncoder().String(s)
			require.NoError(t, err)
			return s
		}
	}
	encodings := map[string]func(string) string{
		"as is":       func(s string) string { return s },
		"CRLF":        func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"CR":          func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"no last LF":  func(s string) string { return s[:len(s)-1] },
		"mark":        func(s string) string { return "\ufeff" + s },
		"UTF-16LE":    utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":    utf16(unicode.BigEndian, unicode.UseBOM),
		"bare UTF-16": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"like MRT":    func(s string) string { return utf16(unicode.BigEndian, unicode.UseBOM)(" \r\n" + s) },
		"gzip":        func(s string) string { return gzipped(t, s[:9]) + gzipped(t, s[9:]) },
	}
	for name, file := range spellings {
		for encoding, encode := range encodings {
			t.Run(name+"/"+encoding, func(t *testing.T) {
				routes, err := routefile.Read(iotest.OneByteReader(strings.NewReader(encode(file))), routefile.Options{})
				require.NoError(t, err)
				assert.Equal(t, smallTable, plain(t, routes))
			})
		}
	}
}

func TestTextWarnings(t *testing.T) {
	for _, c := range []struct{ file, table, warning string }{
		{"", "", "no routes"},
		{"10.0.0.0/8\n10.0.0.0/8\n", "10.0.0.0/8\n", ""},
		{"10.0.0.0/8 a\n10.0.0.0/8 b\n", "10.0.0.0/8 b\n", "replaced by a later line for the same prefix: 1"},
		{"10.0.0.1 a\n", "10.0.0.1/32 a\n", "taken as host routes: 1"},
		{"10.0.0.0/8 a", "10.0.0.0/8 a\n", "line 1 has no line end"},
		{"10.0.0.0\t8\t64500\n10.1.0.0\t16\t64501_64502,64503\n", "10.0.0.0/8 64500\n10.1.0.0/16 64501_64502,64503\n", "origin AS numbers"},
		{"\"BGP4MP\";1;A;::1;1;::/0;1;IGP;\"::2\";0;0;;NAG;;\n|||\n", "::/0 ::2\n", ""},
		{"10.0.0.0\t8.0\t64500\n", "10.0.0.0/8 64500\n", "origin AS numbers"},
		{"::/0 Z\xfcrich\n", "::/0 via(@Z%FCrich)\n", "line 1 is not UTF-8"},
		{"prefix,peer\n10.0.0.0/8,a\n", "10.0.0.0/8\n", `columns not used: "peer"`},
		{"prefix,gateway\n10.0.0.0/8,N/A\n10.1.0.0/16,Port 1\n", "10.0.0.0/8\n10.1.0.0/16 via(@Port%201)\n", ""},
		{"prefix,via\n::/0,::1\n::/1,::1\n::/0,::2\n::/0,::1\n", "::/0 via(::1,::2)\n::/1 ::1\n", "a further path of a multipath route: 1"},
		{"prefix,via\n::/0,::1\n::/0,drop\n", "::/0 drop\n", "replaced by a later line"},
		{"prefix,via,op\n::/0,::1,A\n::/0,::2,A\n", "::/0 ::2\n", ""},
		{"prefix,via,vrf\ndefault,::1,red\n", "::/0 ::1\n", `using table "red", the only one`},
		{"prefix,origin\n::/0,IGP\n::/1,64500\n", "::/0\n::/1 64500\n", `"origin" says how the route arose: 1`},
		{"10.0.0.0/8 nhid 7 proto bgp\n", "10.0.0.0/8 unsupported()\n", "no route can hit"},
		{"$ cat routes\nfe80::/64#link\n", "fe80::/64\n", "lines that look like a prompt: 1"},
		{"prefix,gateway,dev\n::/0,fe80::1,e0\n::/1,,e1\n", "::/0 via(fe80::1@e0)\n::/1 e1\n", ""},
		{
			"Kernel IP routing table\nDestination Gateway Genmask Metric Iface\n0.0.0.0 10.0.0.1 0.0.0.0 0 e0\n10.0.0.0 0.0.0.0 255.0.0.0 0 e0\n",
			"0.0.0.0/0 10.0.0.1\n10.0.0.0/8 connected(@e0)\n", "took line 2 as the header",
		},
	} {
		table, warned := read(t, c.file, routefile.Options{})
		assert.Equal(t, c.table, table)
		assert.Contains(t, warned, c.warning)
		assert.Equal(t, c.warning == "", warned == "", warned)
	}
}

func TestBadLinesNameFileLineAndCause(t *testing.T) {
	for file, want := range map[string]string{
		"# c\r\n\r\n10.0.0.0/33\r\n":               `f:3: bad prefix "10.0.0.0/33": the length must be 0 to 32`,
		"oops\n10.0.0.0/8\n":                       `f:1: bad prefix "oops": not an IP address`,
		"10.0.0.0/8\n10.0.0.256/32\n":              "f:2: bad prefix \"10.0.0.256/32\": IPv4 field has value >255",
		"010.0.0.0/8\n":                            "leading zero",
		"10.0.0.0/8 a b\n":                         `f:1: "b" follows the next hop`,
		"W 10.0.0.0/8 a\n":                         `f:1: "a" follows a withdrawal`,
		"bad route\n10.0.0.0/8 192.0.2.1\n":        `f:1: bad prefix "bad": not an IP address; a header must`,
		"A ::/0\nprefix\nA ::/1\n":                 "f:2: bad prefix",
		"net,len\n10.0.0.0,\n":                     "f:2: \"10.0.0.0\" has no length",
		"A\n":                                      "f:1: no prefix",
		"10.0.0.0 0.255.255.255\n":                 "not ones followed by zeros",
		"10.0.0.0/255.0.255.0\n":                   "not ones followed by zeros",
		"192.0.2.7 20\n":                           "is this a traffic file",
		"10.0.0.0/8 via()\n":                       "no hops",
		"10.0.0.0/8 via(@a\n":                      `must end in ")"`,
		"10.0.0.0/8 via(@a*0)\n":                   "bad weight",
		"10.0.0.0/8\n\x00\x01\n":                   "f: line 2: binary data",
		"prefix,via\n10.0.0.0/8,a,b\n":             "f:2: the row has 3 cells",
		"prefix,via\n,a\n":                         "f:2: no prefix",
		"prefix,via\n10.0.0.0/8,\"a\n::/0,b\n":     "f:2: a quote is never closed",
		"prefix,via,Via\n10.0.0.0/8,a,b\n":         `f:1: two columns are called "via"`,
		"prefix,len\n10.0.0.0/8,9\n":               "f:2: the prefix \"10.0.0.0/8\" disagrees",
		"prefix,via,op\n10.0.0.0/8,a,x\n":          "f:2: bad operation",
		"dst,packets\n192.0.2.7,9\n":               "it holds traffic, not routes",
		"::/ffff::%\x1b[7\n":                       `"::/ffff::%\x1b[7": the length must be`,
		"::/0 fe80::1%a,fe80::1%b\n":               "write several as via(A,B)",
		"vrf,prefix\na,::/0\nb,::/0\n":             `no routes in table "default"; the file has "a" (1 route), "b"`,
		"\x28\xb5\x2f\xfd....":                     "this is zstd",
		"10.0.0.0/8 " + strings.Repeat("x", 5<<20): "f: line 1: over a limit",
	} {
		assert.ErrorContains(t, readError(file, routefile.Options{}), want)
	}
}

func TestMistypedAddressesAreNotLabels(t *testing.T) {
	for _, word := range []string{
		"192.0.2.256", "192.0.2", "192.0.2.1.", "192.0.2.1.1", "192.0.2.1O", "192..2.1", "192.0.2,1", "192.0.2.01", "192.0.2.1/24",
		"192.0.2.1:179", "192.0.2.1,192.0.2.2", "2001:db8::g", "2001:db8:::1", "2001:db8:1", "fe80::1::2", "[2001:db8::1]", "2001:db8::12345",
	} {
		assert.ErrorContains(t, readError("::/0 "+word+"\n", routefile.Options{}), "looks like an address", word)
	}
	for _, word := range []string{
		"local", "connected", "unreachable", "via", "dev", "7", "1.10", "eth0.100", "xe-0/0/0:1.0", "Gi0/0/1", "a,b", "user@host", "r1.example.net",
		"00:00:5e:00:53:01", "0000.5e00.5301", "64500:100", "192.0.2.1-backup", "peer(1)", "Zürich", "port::7", "100%",
	} {
		routes, err := routefile.Read(strings.NewReader("::/0 "+word+"\n"), routefile.Options{})
		require.NoError(t, err)
		assert.True(t, fib.Via(fib.NextHop{Label: word}) == routes[0].Action, word)
	}
}

func TestLinkLocalGatewaysOnDifferentLinksDiffer(t *testing.T) {
	const dump = "BGP4MP|1|A|::9|1|::/1|1|IGP|fe80::1%a|0|0||NAG||\nBGP4MP|1|A|::9|1|8000::/1|1|IGP|fe80::1%b|0|0||NAG||\n"
	for _, file := range []string{
		"::/1 fe80::1%a\n8000::/1 fe80::1%b\n",
		"::/1 via(fe80::1%a@x)\n8000::/1 via(fe80::1%b@x)\n",
		"prefix,via\n::/1,fe80::1%a\n8000::/1,fe80::1%b\n",
		"prefix,via,dev\n::/1,fe80::1%a,x\n8000::/1,fe80::1%b,x\n",
		"::/1 via fe80::1%a metric 1\n8000::/1 via fe80::1%b metric 1\n",
		`[{"dst":"::/1","gateway":"fe80::1%a"},{"dst":"8000::/1","gateway":"fe80::1%b"}]`,
		"S ::/1 [1/0] via fe80::1%a\nS 8000::/1 [1/0] via fe80::1%b\n",
		"Internet6:\nDestination Gateway Flags Netif\n::/1 fe80::1%a UG x\n8000::/1 fe80::1%b UG x\n",
		dump,
		peerIndex + ribRecord(4, nlri("::/1"), entry(0, reach(ip("fe80::1"), ""))) + ribRecord(4, nlri("8000::/1"), entry(1, reach(ip("fe80::1"), ""))),
	} {
		table, _ := read(t, file, routefile.Options{AllPeers: true})
		routes, err := routefile.Read(strings.NewReader(table), routefile.Options{})
		require.NoError(t, err)
		require.Len(t, routes, 2, file)
		assert.True(t, routes[0].Action != routes[1].Action, "%q gives %s", file, table)
	}
}

// What the first release printed must read back whole for ever.
func TestPlainFileOfVersion1(t *testing.T) {
	file, err := os.ReadFile("testdata/version1.txt")
	require.NoError(t, err)
	text := strings.ReplaceAll(string(file), "\r\n", "\n")
	table, warned := read(t, text, routefile.Options{})
	assert.Equal(t, text, table)
	assert.Empty(t, warned)
	for line := range strings.Lines(text) { // none is taken for another format when it comes first
		table, _ := read(t, line, routefile.Options{})
		assert.Equal(t, line, table)
	}
}

func TestRoutesWithoutNextHopsDiffer(t *testing.T) {
	routes, err := routefile.Read(strings.NewReader("10.0.0.0/9\n10.128.0.0/9\n"), routefile.Options{})
	require.NoError(t, err)
	assert.True(t, routes[0].Action.Cacheable() && routes[0].Action != routes[1].Action)
}

func TestWriteReadsBack(t *testing.T) {
	hops := rapid.Custom(func(t *rapid.T) fib.NextHop {
		gateway, _ := netip.ParseAddr(rapid.SampledFrom([]string{"", "", "192.0.2.1", "fe80::1", "fe80::1%e0", "fe80::1%a@b %,(", "255.0.0.0"}).Draw(t, "gateway"))
		return fib.NextHop{
			Gateway:   gateway,
			Interface: rapid.SampledFrom([]int{0, 0, 0, 7, -1}).Draw(t, "interface"),
			Weight:    rapid.Uint32Range(0, 3).Draw(t, "weight"),
			Label: rapid.OneOf(
				rapid.SampledFrom([]string{"", "drop", "192.0.2.1", "1.2.3", "local()", "unnamed", "dev", "\xff"}),
				rapid.StringMatching(`[a1 #%,;@^*()"|\\\x00\n\x{feff}é]{0,3}`)).Draw(t, "label"),
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		var table fib.Table
		for _, prefix := range rapid.SliceOf(model.Prefixes(t)).Draw(t, "prefixes") {
			kind := fib.Kind(rapid.SampledFrom([]int{1, 1, 1, 1, 2, 3, 4, 5, 6, 7}).Draw(t, "kind"))
			require.NoError(t, table.Apply(fib.Change{Prefix: prefix, Action: kind.Action(rapid.SliceOfN(hops, 0, 3).Draw(t, "hops")...)}))
		}
		routes := routesOf(&table)
		back, err := routefile.Read(strings.NewReader(plain(t, routes)), routefile.Options{})
		require.NoError(t, err)
		require.True(t, slices.Equal(routes, back), "%v\n%v", routes, back)
	})
}

func routesOf(table *fib.Table) (routes []fib.Route) {
	for prefix, action := range table.All() {
		routes = append(routes, fib.Route{Prefix: prefix, Action: action})
	}
	return routes
}

func TestWriteRefusesInvalidRoutes(t *testing.T) {
	var out strings.Builder
	err := routefile.Write(&out, []fib.Route{{Prefix: netip.MustParsePrefix("::/0"), Action: fib.Unnamed()}, {}})
	assert.ErrorIs(t, err, fib.ErrInvalidRoute)
	assert.Empty(t, out.String())
}

func TestReadLeavesWhatUpdatesLeave(t *testing.T) {
	lines := 2_200_000 // enough to settle on the way
	if testing.Short() {
		lines = 20_000
	}
	var file strings.Builder
	want := map[int]int{}
	for i := range lines {
		n := i * 7919 % 10007
		if want[n] = i % 5; i%3 == 0 && n > 5000 {
			delete(want, n)
			fmt.Fprintf(&file, "W 10.%d.%d.0/24\n", n>>8, n&255)
		} else {
			fmt.Fprintf(&file, "A 10.%d.%d.0/24 h%d\n", n>>8, n&255, i%5)
		}
	}
	var table strings.Builder
	for n := range 10007 {
		if hop, ok := want[n]; ok {
			fmt.Fprintf(&table, "10.%d.%d.0/24 h%d\n", n>>8, n&255, hop)
		}
	}
	got, warned := read(t, file.String(), routefile.Options{})
	assert.Equal(t, table.String(), got)
	assert.Empty(t, warned)
}

func TestUpdatesStream(t *testing.T) {
	var seen []string
	for change, err := range routefile.Updates(strings.NewReader("A ::/0 a\nW ::/0\nbad\nW ::/1\n"), routefile.Options{}) {
		seen = append(seen, fmt.Sprint(change.Prefix, " ", change.Action, " ", err))
	}
	assert.Equal(t, []string{"::/0 a <nil>", "::/0 none <nil>", `invalid Prefix none input:3: bad prefix "bad": not an IP address`}, seen)

	for name, file := range spellings {
		for _, err := range routefile.Updates(strings.NewReader(file), routefile.Options{}) {
			assert.NoError(t, err, name)
			break // a yield after this would panic
		}
	}
}

func TestCutText(t *testing.T) {
	var lines strings.Builder
	for i := range 256 {
		fmt.Fprintf(&lines, "10.%d.0.0/16 192.0.2.%d\n", i, 255-i)
	}
	file := gzipped(t, lines.String())
	for size := 10; size < len(file); size += 3 {
		require.ErrorIs(t, readError(file[:size], routefile.Options{}), routefile.ErrCut, size)
		table, warned := read(t, file[:size], routefile.Options{AcceptCut: true})
		require.True(t, strings.HasPrefix(lines.String(), table), size)
		require.Contains(t, warned, fmt.Sprintf("cut short after %d whole line", strings.Count(table, "\n")))
	}

	const cut = "10.0.0.0/8 a\n10.1.0"
	assert.ErrorIs(t, readError(cut, routefile.Options{}), routefile.ErrCut)
	table, _ := read(t, cut, routefile.Options{AcceptCut: true})
	assert.Equal(t, "10.0.0.0/8 a\n", table)
	assert.Error(t, readError(cut+"\n", routefile.Options{AcceptCut: true}), "a whole bad line is no cut")
}

// checkFuzzed holds for any input: an error, or a canonical table that reads back.
func checkFuzzed(t *testing.T, file []byte, opts routefile.Options) {
	opts.MaxBytes = 1 << 20
	routes, err := routefile.Read(bytes.NewReader(file), opts)
	if err != nil {
		return
	}
	var table fib.Table
	for change, err := range routefile.Updates(bytes.NewReader(file), opts) {
		require.NoError(t, err)
		require.NoError(t, table.Apply(change))
	}
	text := plain(t, routes)
	require.Equal(t, text, plain(t, routesOf(&table)))
	back, _ := read(t, text, routefile.Options{})
	require.Equal(t, text, back)
}

func fuzz(f *testing.F, seeds ...string) {
	for _, seed := range seeds {
		f.Add([]byte(seed), false)
	}
	f.Fuzz(func(t *testing.T, file []byte, acceptCut bool) {
		checkFuzzed(t, file, routefile.Options{AcceptCut: acceptCut, AllPeers: len(file)%2 == 0})
	})
}

func FuzzPlain(f *testing.F) {
	fuzz(f, smallTable, spellings["untidy"], spellings["netmasks"], spellings["updates"], spellings["no header"], gzipped(f, smallTable),
		"10.0.0.0\t8\t64500_1\n", "::/0 via(fe80::1@a%20b^2*3,@c)\n::/1 local()\n", "\xff\xfe:\x00:\x00/\x000\x00")
}

func FuzzCSV(f *testing.F) {
	fuzz(f, spellings["csv"], spellings["titled"], spellings["tsv"], spellings["metrics"], spellings["csv updates"], spellings["distances"], spellings["vrfs"], "net gw dev\n::/0 fe80::1 e0\n")
}
