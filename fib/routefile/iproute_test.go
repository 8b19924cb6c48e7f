package routefile_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/hotfib/hotfib/fib/routefile"
)

const ipTables = `default via 192.0.2.1 dev e0 proto dhcp metric 200
default via 192.0.2.2 dev e0 metric 100 onlink
10.0.0.1 proto bgp
	nexthop via 169.254.0.1 dev e1 weight 2
	nexthop via 169.254.0.1 dev e2 weight 4
	nexthop via 192.0.2.9 dev e3 weight 1 dead linkdown
10.1.0.0/16 via 192.0.2.9 dev e3 dead linkdown
192.0.2.0/24 dev e0 proto kernel scope link src 192.0.2.7
default via inet6 fe80::1 dev e0 table blue
local 192.0.2.7 dev e0 table local proto kernel scope host src 192.0.2.7
2001:db8::/64 dev e0 table blue metric 256
unreachable default dev lo table blue metric -1 error -101
`

const ipJSON = `[{"dst":"10.0.0.0/8","encap":"ip","id":5,"src":"0.0.0.0","dst":"192.0.2.9","tos":0,"dev":"e0","flags":[]},
{"dst":"default","metric":1024,"flags":[],"pref":"medium","nexthops":[{"gateway":"fe80::1","dev":"e0","weight":1,"flags":[]},
{"via":{"family":"inet6","host":"fe80::1"},"dev":"e1","weight":3}],"metrics":[{"advmss":1200}]},{"type":"local","dst":"::1","table":255}]`

func TestIPRouteTables(t *testing.T) {
	table, warned := read(t, ipTables, routefile.Options{})
	assert.Equal(t, `0.0.0.0/0 192.0.2.2
10.0.0.1/32 via(169.254.0.1@e1,169.254.0.1@e2*2)
192.0.2.0/24 connected(@e0)
192.0.2.7/32 local()
`, table)
	assert.Contains(t, warned, `leaving out "blue" (3 routes)`)
	assert.Contains(t, warned, "behind another for the same prefix: 2")

	table, _ = read(t, ipTables, routefile.Options{Table: "blue"})
	assert.Equal(t, "0.0.0.0/0 fe80::1\n::/0 unreachable()\n2001:db8::/64 connected(@e0)\n", table)
	assert.ErrorContains(t, readError(ipTables, routefile.Options{Table: "red"}), `no routes in table "red"; the file has "blue"`)
}

func TestIPRouteJSON(t *testing.T) {
	table, _ := read(t, ipJSON, routefile.Options{})
	assert.Equal(t, "10.0.0.0/8 unsupported()\n::/0 via(fe80::1@e0,fe80::1@e1*3)\n::1/128 local()\n", table)
	for size := 2; size < len(ipJSON); size++ {
		assert.ErrorIs(t, readError(ipJSON[:size], routefile.Options{}), routefile.ErrCut, size)
	}
	table, _ = read(t, ipJSON[:150], routefile.Options{AcceptCut: true})
	assert.Equal(t, "10.0.0.0/8 unsupported()\n", table)
}

func TestBadIPRoutes(t *testing.T) {
	const good = "default via 192.0.2.1 dev e0\n"
	for file, want := range map[string]string{
		good + "10.0.0.0/8 vai 192.0.2.1 dev e0\n":                `f:2: "vai" is not a word`,
		good + "10.0.0.0/8 via 192.0.2 dev e0\n":                  "f:2: bad gateway",
		good + "10.0.0.0/33 dev e0\n":                             "f:2: bad prefix",
		good + "10.0.0.0/8 dev\n":                                 `f:2: no value after "dev"`,
		good + "10.0.0.0/8 dev e0 metric x\n":                     "f:2: bad metric",
		good + "10.0.0.0/8 via 192.0.2.1 via 192.0.2.2\n":         "f:2: two gateways",
		"\tnexthop via 192.0.2.1 dev e0\n":                        `f:1: "nexthop" without a route`,
		`[{"dst":"::/0","flags":[]},{"prefix":"::/1"}]`:           "f: route 2: the route has no destination",
		`[{"dst":"::/0","type":"odd"}]`:                           "unknown route type",
		`[{"dst":"::/0","flags":[]}] {}`:                          "want a JSON array",
		`[{"dst":"` + strings.Repeat("x", 9<<20) + `"}]`:          "over a limit",
		good + "::/0\n" + strings.Repeat("nexthop dev e\n", 1025): "more than 1024 paths",
	} {
		assert.ErrorContains(t, readError(file, routefile.Options{}), want)
	}
}

func FuzzIPRoute(f *testing.F) {
	fuzz(f, ipTables, "::/0 from ::/1 encap ip id 5 dev e0 mtu lock 9 \\ nexthop via inet6 ::1 dev e0 pref low\n")
}

func FuzzIPRouteJSON(f *testing.F) { fuzz(f, ipJSON, spellings["ip -j"]) }
