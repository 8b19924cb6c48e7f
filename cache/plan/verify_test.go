package plan

import (
	"math"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

func TestVerify(t *testing.T) {
	for _, c := range []struct{ name, routes, entries, want string }{
		{"nothing", "", "", ""},
		{"merged neighbours", "10.0.0.0/9=a 10.128.0.0/9=a", "10.0.0.0/8=a", ""},
		{"punt over a child", "10.0.0.0/8=a 10.1.2.0/24=b", "10.1.0.0/16 10.0.0.0/8=a", ""},
		{"later route counts", "10.0.0.1/8=a ::ffff:10.0.0.0/104=b", "10.0.0.0/8=b", ""},
		{"hidden child", "10.0.0.0/8=a 10.1.2.0/24=b", "10.0.0.0/8=a", `answers 10.1.2.0 with "a", but route 10.1.2.0/24 says "b"`},
		{"last address", "::/0=a ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128", "::/0=a", "answers ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"},
		{"unrouted", "10.0.0.0/9=a", "10.0.0.0/8=a", `10.128.0.0 with "a", but it has no route`},
		{"other family", "0.0.0.0/0=a", "::/0=a", "answers :: "},
		{"mapped block is free", "::fffe:0:0/96=a", "::fffe:0:0/95=a", ""},
		{"after the mapped block", "::/80=a", "::/79=a", "answers ::1:0:0:0 "},
		{"host bits", "10.0.0.0/8=a", "10.0.0.1/8=a", "must be written as 10.0.0.0/8"},
		{"mapped", "10.0.0.0/8=a", "::ffff:10.0.0.0/104=a", "must be written as 10.0.0.0/8"},
		{"duplicate", "", "10.0.0.0/8 9.0.0.0/8 10.0.0.0/8", "10.0.0.0/8 appears twice"},
		{"not cacheable", "10.0.0.0/8=local", "10.0.0.0/8=local", "not cacheable"},
		{"over capacity", "", "::/0 ::/1", "only 1 of 2 entries fit in 3 slots"},
	} {
		t.Run(c.name, func(t *testing.T) {
			problem := Problem{Routes: ruletext.Parse[fib.Route](c.routes), Capacity: Capacity{Slots: 3, IPv6Slots: 2}}
			err := Verify(problem, ruletext.Parse[Entry](c.entries))
			if c.want == "" {
				require.NoError(t, err)
				return
			}
			require.ErrorIs(t, err, ErrUnsafe)
			require.ErrorContains(t, err, c.want)
		})
	}
	require.ErrorIs(t, Verify(Problem{Capacity: Capacity{Slots: 1}}, []Entry{{}}), ErrUnsafe)
	require.ErrorIs(t, Verify(Problem{Routes: []fib.Route{{}}}, nil), ErrInvalidProblem)
}

// edgeRules draws distinct rules that nest and touch at the places where
// arithmetic on keys can go wrong.
func edgeRules[R rules.Rule](t *rapid.T, label string) []R {
	addrs := []string{"0.0.0.0", "127.255.255.255", "128.0.0.0", "255.255.255.255", "::", "::fffe:ffff:ffff", "::1:0:0:0",
		"::ffff:ffff:ffff:ffff", "0:0:0:1::", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"}
	one := rapid.Custom(func(t *rapid.T) R {
		addr := netip.MustParseAddr(rapid.SampledFrom(addrs).Draw(t, "addr"))
		bits := rapid.SampledFrom([]int{0, 1, 2, 31, 32, 63, 64, 65, 79, 80, 95, 96, 127, 128}).Draw(t, "bits")
		prefix := netip.PrefixFrom(addr, min(bits, addr.BitLen())).Masked()
		return ruletext.Parse[R](prefix.String() + "=" + rapid.SampledFrom([]string{"a", "", "b"}).Draw(t, "action"))[0]
	})
	return rapid.SliceOfNDistinct(one, 0, 8, func(r R) netip.Prefix { return fib.Route(r).Prefix }).Draw(t, label)
}

func TestVerifyAndScoreMatchScan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		routes, entries := edgeRules[fib.Route](t, "routes"), edgeRules[Entry](t, "entries")
		prefixes := []netip.Prefix{cidr.Mapped}
		for _, r := range routes {
			prefixes = append(prefixes, r.Prefix)
		}
		for _, e := range entries {
			prefixes = append(prefixes, e.Prefix)
		}
		for n := range len(entries) + 1 {
			entries, safe := entries[:n], true
			var demand []Demand
			var hit int64
			for _, p := range prefixes {
				for _, addr := range []netip.Addr{p.Addr().Prev(), p.Addr(), cidr.Last(p), cidr.Last(p).Next()} {
					demand = append(demand, Demand{addr, int64(len(demand))})
					if action := ruletext.Scan(entries, addr.Unmap()); !action.IsZero() {
						hit += demand[len(demand)-1].Weight
						safe = safe && action == ruletext.Scan(routes, addr.Unmap())
					}
				}
			}
			before := slices.Clone(entries)
			err := Verify(Problem{Routes: routes, Capacity: Capacity{Slots: n}}, entries)
			require.Equal(t, safe, err == nil, "%v", err)
			require.Equal(t, hit, Score(entries, demand))
			require.Equal(t, before, entries)
		}
	})
}

func TestScoreOddInput(t *testing.T) {
	entries := append(ruletext.Parse[Entry]("fe80::1/64 fe80::/64=a"), Entry{})
	addr := netip.MustParseAddr("fe80::1%eth0")
	require.EqualValues(t, 3, Score(entries, []Demand{{addr, 3}, {addr, -1}, {Weight: 5}}))
	require.EqualValues(t, int64(math.MaxInt64), Score(entries, []Demand{{addr, math.MaxInt64}, {addr, 1}}))
}
