package plan

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

func TestBaselines(t *testing.T) {
	problem := Problem{
		Routes:   ruletext.Parse[fib.Route]("10.0.0.0/8=a 10.0.0.0/10=b 10.192.0.0/11=local ::fffe:0:0/95=c ::fffe:0:0/97=d"),
		Capacity: Capacity{Slots: 10},
	}
	for _, addr := range []string{"10.0.0.1", "10.64.0.1", "10.128.0.1", "10.192.0.1", "10.224.0.1", "11.0.0.1", "::fffe:8000:1"} {
		problem.Demand = append(problem.Demand, Demand{netip.MustParseAddr(addr), 1})
	}
	for name, want := range map[string]string{
		"leaves":  "10.0.0.0/10=b",
		"hosts":   "10.0.0.1/32=b 10.64.0.1/32=a 10.128.0.1/32=a 10.224.0.1/32=a ::fffe:8000:1/128=c",
		"expand":  "10.0.0.0/10=b 10.64.0.0/10=a 10.128.0.0/10=a 10.224.0.0/11=a ::fffe:8000:0/97=c",
		"partial": "10.0.0.0/10=b 10.64.0.0/10=a ::fffe:8000:0/97=c", // not the larger mapped block
	} {
		require.Equal(t, ruletext.Parse[Entry](want), planByName(t, name, Options{}, problem).Entries, name)
	}
}

// slowPiece returns the shortest prefix around addr that lies in its route and
// holds no other, if that route can be a hit.
func slowPiece(routes []fib.Route, addr netip.Addr) (piece netip.Prefix, ok bool) {
	for length := addr.BitLen(); length >= 0; length-- {
		wider := netip.PrefixFrom(addr, length).Masked()
		for _, r := range routes {
			if cidr.Covers(wider, r.Prefix) && r.Prefix != wider {
				return piece, ruletext.Scan(routes, addr).Cacheable()
			}
		}
		piece = wider
	}
	return piece, ruletext.Scan(routes, addr).Cacheable()
}

func TestExpandCutsTheLargestPieces(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		problem, err := normalize(drawRouteProblem(t))
		require.NoError(t, err)
		problem.Capacity.Slots = 1000
		want, got := map[netip.Prefix]bool{}, map[netip.Prefix]bool{}
		for _, d := range problem.Demand {
			if piece, ok := slowPiece(problem.Routes, d.Addr); ok {
				want[piece] = true
			}
		}
		for _, e := range planByName(t, "expand", Options{}, problem).Entries {
			got[e.Prefix] = true
		}
		require.Equal(t, want, got)
	})
}
