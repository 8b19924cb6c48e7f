package routefile_test

import (
	"compress/gzip"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func gunzip(t *testing.T, name string) []string {
	f := testenv.Open(t, name)
	r, err := gzip.NewReader(f)
	require.NoError(t, err)
	text, err := io.ReadAll(r)
	require.NoError(t, err)
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

func TestFullMRTTableEqualsItsText(t *testing.T) {
	routes, err := routefile.ReadFile(testenv.Data(t, "tables/pch-2015.mrt.gz"), routefile.Options{})
	require.NoError(t, err)
	got, want := strings.Split(strings.TrimSpace(plain(t, routes)), "\n"), gunzip(t, "tables/pch-2015.txt.gz")
	slices.Sort(got)
	slices.Sort(want)
	assert.Len(t, got, 577_703)
	assert.True(t, slices.Equal(want, got))
}

// Each peer's table is compared with a naive reading of bgpdump's output.
func TestSamplesAgreeWithBGPDump(t *testing.T) {
	for _, name := range []string{"bview.ipv4_unicast_add_path", "bview.ipv6_unicast_add_path", "updates.20100722.2015", "updates.long_withdrawal"} {
		name = "formats/mrt/" + name
		want := map[string]map[string]string{}
		for _, line := range gunzip(t, name+".expected.txt.gz") {
			f := strings.Split(line, "|")
			if want[f[3]] == nil && f[2] != "STATE" {
				want[f[3]] = map[string]string{}
			}
			switch f[2] {
			case "W":
				delete(want[f[3]], f[5])
			case "A", "B":
				hop, err := netip.ParseAddr(f[len(f)-7])
				require.NoError(t, err)
				want[f[3]][f[5]] = strings.Replace(hop.String(), "255.255.255.255", "unnamed", 1)
			}
		}
		for peer, table := range want {
			for _, suffix := range []string{".gz", ".expected.txt.gz"} {
				routes, err := routefile.ReadFile(testenv.Data(t, name+suffix), routefile.Options{Peer: netip.MustParseAddr(peer)})
				require.NoError(t, err)
				got := map[string]string{}
				for _, route := range routes {
					got[route.Prefix.String()] = route.Action.String()
				}
				assert.Equal(t, table, got, "%s, peer %s", name+suffix, peer)
			}
		}
	}
}

func TestOtherSamples(t *testing.T) {
	for name, want := range map[string]struct {
		routes int
		line   string
	}{
		"mrt/bird-mrtdump_rib":               {3, "172.17.2.0/24 192.168.0.10"},
		"mrt/bird6-mrtdump_rib":              {3, "fd01:1:2::/64"},
		"mrt/openbgpd_rib_table":             {11, "192.168.0.0/16 192.168.0.15"},
		"mrt/openbgpd_rib_table-v2":          {21, "2001:db8::/64 2001:db8:0:1::10"},
		"mrt/quagga_rib":                     {6, "172.17.0.0/24 192.168.0.10"},
		"mrt/rib6.20151101.0600_firstMB.bz2": {6321, "2001::/32 2607:fad8::1:9"},
		"mrt/bird_bgp":                       {4, "172.17.0.0/24 192.168.0.10"},
		"mrt/bird6_bgp":                      {4, "fd01:1::/64 fd02::10"},
		"show/junos_show_route_4.txt":        {236, "10.19.198.28/30 10.189.5.94\n10.19.198.239/32 10.19.198.26"},
		"show/junos_show_route_5.txt":        {7, "10.1.0.0/24 connected(@fxp0.0)\n10.1.0.101/32 local()"},
		"show/junos_show_route_6.txt":        {1, "10.36.255.252/32 10.169.14.158"},
		"show/route.out":                     {3, "0.0.0.0/0 gateway\n172.17.0.0/16 connected(@docker0)"},
		"show/route-6-n.out":                 {17, "::/0 fe80::feae:34ff:fea1:3a80\n::/96 unreachable()\n::1/128 local()"},
		"show/routes_bird1_ipv4.sample":      {2, "16.0.0.0/24 1.2.3.16\n200.0.0.0/24 1.2.3.15"},
		"show/routes_bird2_ipv4.sample":      {2, "16.0.0.0/24 1.2.3.16\n200.0.0.0/24 1.2.3.15"},
		"show/routes_bird3_ipv4.sample":      {2, "16.0.0.0/24 1.2.3.16\n200.0.0.0/24 1.2.3.15"},
		"show/routes_bird2_ipv6.sample":      {2, "2001:678:1e0::/48 fe80:ffff:ffff::2\n2001:4860::/32 fe80:ffff:ffff::1"},
		"ip-route/linkdown.txt":              {4, "192.168.88.0/24 connected(@br0)"},
		"ip-route/table-all.txt":             {62, "4::6/128 via(fe80::1,fe80::2)"},
		"ip-route/vrf.txt":                   {8, "0.0.0.0/0 10.0.0.4"},
	} {
		path, cut := testenv.Data(t, "formats/"+name), filepath.Ext(name) == ".bz2"
		routes, err := routefile.ReadFile(path, routefile.Options{AcceptCut: cut})
		require.NoError(t, err)
		assert.Len(t, routes, want.routes, name)
		assert.Contains(t, plain(t, routes), want.line+"\n", name)
		if cut {
			_, err := routefile.ReadFile(path, routefile.Options{})
			assert.ErrorIs(t, err, routefile.ErrCut)
		}
	}
}

func dataFile(t *testing.T, name string) string {
	file, err := os.ReadFile(testenv.Data(t, name))
	require.NoError(t, err)
	return string(file)
}

// Each sample has its parse by ntc-templates beside it, with a record for each path.
func TestShowSamplesAgreeWithTheirParses(t *testing.T) {
	field := func(record, names string) (values []string) {
		list := regexp.MustCompile(`(?m)^ *(?:` + names + `):((?:\s+(?:- )?"[^"]*")*)`).FindStringSubmatch(record)
		for _, value := range regexp.MustCompile(`"([^"]+)"`).FindAllStringSubmatch(strings.Join(list[min(1, len(list)):], ""), -1) {
			values = append(values, value[1])
		}
		return values
	}
	for _, name := range []string{"arista_eos_show_ip_route", "cisco_ios_show_ip_route", "cisco_nxos_show_ip_route", "cisco_xr_show_ip_route", "show_ip_cef_c3850_v1"} {
		raw := dataFile(t, "formats/show/"+name+".raw")
		want := map[netip.Prefix][]string{}
		for _, record := range strings.Split(dataFile(t, "formats/show/"+name+".yml"), "\n  - ")[1:] {
			prefix := netip.MustParsePrefix(field(record, "network|ip_address")[0] + "/" + field(record, "prefix_length")[0]).Masked()
			gateways := slices.DeleteFunc(field(record, "nexthop_ip|next_hop|nexthop"), func(hop string) bool {
				_, err := netip.ParseAddr(hop)
				backup := regexp.MustCompile(`via ` + hop + `,.*\(!\)`).MatchString(raw)
				own := name == "cisco_nxos_show_ip_route" && slices.Contains([]string{"local", "direct"}, field(record, "protocol")[0])
				return err != nil || backup || own
			})
			want[prefix] = slices.Sorted(slices.Values(append(want[prefix], gateways...)))
		}
		routes, err := routefile.Read(strings.NewReader(raw), routefile.Options{})
		require.NoError(t, err)
		got := map[netip.Prefix][]string{}
		for _, route := range routes {
			var gateways []string
			for _, hop := range route.Action.NextHops() {
				if route.Action.Kind() == fib.Forward {
					gateways = append(gateways, hop.String())
				}
			}
			slices.Sort(gateways)
			got[route.Prefix] = gateways
		}
		assert.Equal(t, want, got, name)
	}
}

func TestFilesThatWereMisread(t *testing.T) {
	const one, two = "198.51.100.0/24 192.0.2.1\n", "203.0.113.0/24 192.0.2.1\n"
	for _, c := range []struct {
		name           string
		opts           routefile.Options
		table, warning string
	}{
		{"mrt-own-router.mrt", routefile.Options{AllPeers: true}, dataFile(t, "faults/mrt-own-router.right.txt"), "behind a better one"},
		{name: "bird2-filter-nexthop.mrt", table: one + "203.0.113.0/24 192.0.2.2\n"},
		{name: "bird2-addpath.mrt", table: "198.51.100.0/24\n203.0.113.0/24\n", warning: "without a next hop"},
		{name: "mrt-flags0-nexthop.mrt", table: one},
		{"mrt-other-peer-bad.mrt", routefile.Options{Peer: netip.MustParseAddr(peerA)}, one + two, "other peers' bad records: 1"},
		{"mrt-other-peer-bad.mrt", routefile.Options{AllPeers: true}, one + two, "left out all routes of peer 192.0.2.2"},
		{name: "mrt-same-peer-twice.mrt", table: "198.51.100.0/24 192.0.2.11\n", warning: "the better path counts"},
		{name: "origin.csv", table: "198.51.100.0/25\n198.51.100.128/25\n", warning: "without a next hop"},
		{name: "vrf.csv", table: one, warning: `leaving out "mgmt"`},
		{"vrf.csv", routefile.Options{Table: "mgmt"}, "0.0.0.0/0 192.0.2.9\n", `leaving out "default"`},
		{name: "ecmp.csv", table: "198.51.100.0/25 via(192.0.2.1,192.0.2.2)\n198.51.100.128/25 192.0.2.2\n", warning: "multipath"},
		{name: "cisco-route.txt", table: "198.51.100.0/25 192.0.2.1\n198.51.100.128/25 via(192.0.2.1,192.0.2.2)\n203.0.113.0/24 drop\n"},
		{name: "frr.json", table: one},
		{name: "bird1.txt", table: one},
		{name: "next-hop-spaces.txt", table: one},
		{name: "route-default.txt", table: "0.0.0.0/0 192.0.2.1\n"},
		{name: "prompt.txt", table: "0.0.0.0/0 192.0.2.1\n198.51.100.0/24 192.0.2.2\n", warning: "prompt"},
		{name: "ip-oneline-ecmp.txt", table: "198.51.100.0/24 via(192.0.2.1,192.0.2.2)\n"},
		{name: "nhid-only.txt", table: "198.51.100.0/24 unsupported()\n203.0.113.0/24 unsupported()\n", warning: "no route can hit"},
	} {
		table, warned := read(t, dataFile(t, "faults/"+c.name), c.opts)
		assert.Equal(t, c.table, table, c.name)
		assert.Contains(t, warned, c.warning, c.name)
		assert.Equal(t, c.warning == "", warned == "", "%s: %s", c.name, warned)
	}
	for name, want := range map[string]string{
		"r32-peer-index.mrt":           "peer 2 is not in the peer index",
		"mrt-addpath-unmarked-id0.mrt": "add-path",
		"mrt-addpath-unmarked-id1.mrt": "add-path",
		"other.json":                   "not the JSON of",
		"escape-in-netmask.txt":        `%\x1b[7": the length must be`,
	} {
		assert.ErrorContains(t, readError(dataFile(t, "faults/"+name), routefile.Options{}), want)
	}
}

func BenchmarkReadFile(b *testing.B) {
	for _, name := range []string{"ris-2026.txt.gz", "pch-2015.txt.gz", "pch-2015.mrt.gz"} {
		b.Run(name, func(b *testing.B) {
			path := testenv.Data(b, "tables/"+name)
			b.ReportAllocs()
			for b.Loop() {
				_, err := routefile.ReadFile(path, routefile.Options{})
				require.NoError(b, err)
			}
		})
	}
}
