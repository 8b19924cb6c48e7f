package routefile_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib/routefile"
)

// showCase is a file under testdata/show: a router's output, and then under
// "=== TABLE" lines what each --table leaves of it. A warning begins with "! ".
type showCase struct {
	name, output string
	tables       map[string]string
}

func showCases(tb testing.TB, pattern string) (cases []showCase) {
	paths, err := filepath.Glob("testdata/show/" + pattern + ".txt")
	require.NoError(tb, err)
	require.NotEmpty(tb, paths)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(tb, err)
		parts := strings.Split(strings.ReplaceAll(string(text), "\r\n", "\n"), "===")
		c := showCase{filepath.Base(path), parts[0], map[string]string{}}
		for _, part := range parts[1:] {
			table, want, _ := strings.Cut(part, "\n")
			c.tables[strings.TrimSpace(table)] = want
		}
		require.Contains(tb, c.tables, "", path)
		cases = append(cases, c)
	}
	return cases
}

var warningLine = regexp.MustCompile(`(?m)^! .*\n`)

func TestShowOutput(t *testing.T) {
	for _, c := range showCases(t, "*") {
		for name, want := range c.tables {
			table, warned := read(t, c.output, routefile.Options{Table: name})
			assert.Equal(t, warningLine.ReplaceAllString(want, ""), table, "%s, table %q", c.name, name)
			if name == "" {
				assert.Equal(t, strings.Join(warningLine.FindAllString(want, -1), ""), strings.ReplaceAll(warned, "input: ", "! "), c.name)
			}
		}
	}
}

// eachLine changes every line of text, which it numbers from 0.
func eachLine(text string, change func(i int, line string) string) string {
	var out strings.Builder
	for i, line := range strings.Split(strings.TrimSuffix(text, "\n"), "\n") {
		out.WriteString(change(i, line) + "\n")
	}
	return out.String()
}

func TestShowOutputAsTerminalsSaveIt(t *testing.T) {
	paged := func(pager string) func(string) string {
		return func(text string) string {
			return eachLine(text, func(i int, line string) string {
				if i%3 == 2 && line != "" && !strings.ContainsAny(line, "#>") {
					return pager + line
				}
				return line
			})
		}
	}
	rub := strings.Repeat("\b", 9)
	for name, save := range map[string]func(string) string{
		"from a mail": func(s string) string { return strings.ReplaceAll(s, " ", "\u00a0") },
		"CRLF":        func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"indented":    func(s string) string { return eachLine(s, func(_ int, line string) string { return "    " + line }) },
		"not indented": func(s string) string {
			return eachLine(s, func(_ int, line string) string { return strings.TrimSpace(line) })
		},
		"in a session": func(s string) string {
			return "=~=~=~= PuTTY log 2026.01.01 =~=~=~=\nLast login: Thu Jan 1 from 192.0.2.9\nr1#terminal length 0\nr1#show clock\n10:00:00 UTC\nr1#cat saved\n" + s + "r1#\n"
		},
		"IOS's pager":    paged(" --More-- " + rub + "        " + rub),
		"a pasted pager": paged(" --More--         "),
		"NX-OS's pager":  paged("\x1b[7m--More--\x1b[m\r\x1b[K"),
		"Junos's pager":  paged("---(more 45%)---\r                \r"),
	} {
		for _, c := range showCases(t, "*") {
			if !strings.Contains(c.name, "json") {
				table, _ := read(t, save(c.output), routefile.Options{})
				assert.Equal(t, warningLine.ReplaceAllString(c.tables[""], ""), table, "%s, %s", c.name, name)
			}
		}
	}
}

// Wherever in a path the terminal's edge falls, the path is the same.
func TestLinesBrokenAtEightyColumns(t *testing.T) {
	for _, c := range []struct{ above, long, want string }{
		{"O 2001:db8::/32\n", "[110/20] via 2001:db8:1::123, 00:12:34, TenGigE0/0/0/15 (!)\n  [110/20] via 2001:db8:1::9, 1d, Te1", "2001:db8::/32 2001:db8:1::9\n"},
		{"Codes: C - connected\nC 198.51.100.0/24\n", "is directly connected, GigabitEthernet1/0/15", "198.51.100.0/24 connected(@GigabitEthernet1/0/15)\n"},
		{"::/0, ubest/mbest: 1/0\n", "*via 2001:db8::123, Eth1/15, [0/0], 3d04h, local", "::/0 local()\n"},
		{"::/0 *[Static/5] 1d 00:00:01\n", ">  to 2001:db8::123 via ge-0/0/15.0", "::/0 2001:db8::123\n"},
	} {
		long, below, _ := strings.Cut(c.long+"\n", "\n")
		for column := 4; column < len(long); column++ {
			file := c.above + strings.Repeat(" ", 80-column) + long[:column] + "\n" + long[column:] + "\n" + below
			routes, err := routefile.Read(strings.NewReader(file), routefile.Options{})
			if err == nil {
				assert.Equal(t, c.want, plain(t, routes), file)
			} else {
				assert.Less(t, column, 22, "%s%v", file, err) // nearer its start than any router's indent puts it
			}
		}
	}
}

func TestBadShowOutput(t *testing.T) {
	const (
		ios   = "Codes: C - connected\nS 10.0.0.0/8 [1/0] via 192.0.2.1\n"
		junos = "inet.0: 1 destinations, 1 routes (1 active, 0 holddown, 0 hidden)\n"
		bird  = "10.0.0.0/8 unicast [s 10:00:00] * (200)\n"
		cef   = "Prefix  Next Hop  Interface\n"
		route = "Destination Gateway Genmask Flags Metric Ref Use Iface\n"
	)
	for file, want := range map[string]string{
		ios + "B 10.1.0.0 [20/0] via 192.0.2.1\n":                           `f:3: "10.1.0.0" has no length`,
		ios + "B 10.1.0.256/32 [20/0] via 192.0.2.1\n":                      "f:3: \"B 10.1.0.256/32 [20/0] via 192.0.2.1\" might be a route",
		ios + "B 10.1.0.0/33 [20/0] via 192.0.2.1\n":                        "f:3: bad prefix",
		ios + "B 10.1.0.0/16 [20/0] via 192.0.2\n":                          "f:3: bad gateway",
		ios + "B 10.1.0.0/16 [20/0] vai 192.0.2.1\n":                        `has no "via" before it`,
		ios + "B 10.1.0.0/16 [20/0] (vrf a)\n":                              "neither a gateway nor an interface",
		ios + "B 10.1.0.0/16\nB 10.2.0.0/16 [20/0] via 192.0.2.1\n":         "f:4: no path follows 10.1.0.0/16",
		ios + "B 10.1.0.0/16\n":                                             "cut short after 1 whole route",
		strings.Repeat(ios, 101) + "B>* 10.1.0.0/16 [20/0] via 192.0.2.1\n": "FRR's mark",
		ios + "[1/0] via 192.0.2.2 via 192.0.2.3\n":                         "two gateways",
		"Codes: C - connected\n [1/0] via 192.0.2.1\n":                      "f:2: a path without a prefix",
		"VRF: a\n" + ios + "VRF: b\n" + ios:                                 `no routes in table "default"; the file has "a" (1 route), "b" (1 route)`,
		junos + "10.0.0.0/8 (1 entry, 1 announced)\n":                       "detail and extensive forms are not read",
		junos + "10.0.0.0/8 *[Static/5] 1d\n> to 192.0.2.1\n":               `no "via" follows`,
		bird + "\tvia 192.0.2.1 on e0 wieght 2\n":                           `"wieght" is not a word`,
		bird + "10.1.0.0/16 unicast [s 10:00:00] * (200)\n\tdev e0\n":       "f:2: no path follows 10.0.0.0/8",
		cef + "10.0.0.0/8  atached  Vlan1\n":                                `f:2: bad next hop "atached"`,
		route + "office 0.0.0.0 255.0.0.0 U 0 0 0 e0\n":                     "print the table with -n",
		route + "10.0.0.0 0.0.0.0 255.0.0.0 U 0 0\n":                        "the row has 6 cells",
		"{\"::/0\":[{\"vrfName\":\"\xff\"}]}":                               "not UTF-8",
		"Destination Gateway Flags Genmask\n10.0.0.0 ::1 U x\n":             "bad prefix",
		`{"routes":[]}`:                                "this is not the JSON of FRR",
		`{"10.0.0.0/8":[{"via":"x"}]}`:                 "this is not the JSON of FRR",
		`{"vrfs":{"default":{"routes":{}}}}`:           `without "| json"`,
		`{"10.0.0.0/8":[{"protocol":"bgp","nexthops"`:  "cut short",
		`[{"dst":"::/0","nexthop":"::1"}]`:             `not the JSON of "ip -j route"`,
		"Destination Type RtRef Next hop Type Index\n": `"show route forwarding-table"`,
	} {
		assert.ErrorContains(t, readError(file, routefile.Options{}), want, file)
	}
}

func TestShowOutputThatStopsEarly(t *testing.T) {
	const first = "Codes: C - connected\nS 10.0.0.0/8 [1/0] via 192.0.2.1\n"
	for _, cut := range []string{"B 10.1.0.0/16\n", "B 10.1.0.0/16 [20/0] via 192.0.2.1\n [20/0] via 192.0."} {
		require.ErrorIs(t, readError(first+cut, routefile.Options{}), routefile.ErrCut)
		table, _ := read(t, first+cut, routefile.Options{AcceptCut: true})
		assert.Equal(t, "10.0.0.0/8 192.0.2.1\n", table)
	}
	for _, end := range []string{" --More-- ", " --More-- \b\b\b   \b\b\b\nr1#\n"} {
		_, warned := read(t, first+end, routefile.Options{})
		assert.Contains(t, warned, "the table may be cut short")
	}
}

func fuzzShow(f *testing.F, pattern string) {
	var seeds []string
	for _, c := range showCases(f, pattern) {
		seeds = append(seeds, c.output)
	}
	fuzz(f, seeds...)
}

func FuzzShowIPRoute(f *testing.F) { fuzzShow(f, "ip-*") }
func FuzzJunos(f *testing.F)       { fuzzShow(f, "junos*") }
func FuzzBIRD(f *testing.F)        { fuzzShow(f, "bird*") }
func FuzzCEF(f *testing.F)         { fuzzShow(f, "cef*") }
func FuzzNetstat(f *testing.F)     { fuzzShow(f, "netstat*") }
func FuzzFRRJSON(f *testing.F)     { fuzzShow(f, "frr-json*") }
