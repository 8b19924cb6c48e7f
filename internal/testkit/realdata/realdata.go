// Package realdata loads the public tables and traffic for tests and benchmarks,
// which skip without them.
package realdata

import (
	"bufio"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/infile"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// Table returns the routes of "pch-2015" or "ris-2026" as the file has them, in order.
func Table(tb testing.TB, name string) []fib.Route {
	routes, err := routefile.ReadFile(testenv.Data(tb, "tables/"+name+".txt.gz"), routefile.Options{})
	require.NoError(tb, err)
	return routes
}

// Demand returns the synthetic traffic that goes with "pch-2015".
func Demand(tb testing.TB) (demand []plan.Demand) {
	file, err := infile.Open(testenv.Open(tb, "traffic/pch-2015-zipf.txt.gz"), infile.Options{})
	require.NoError(tb, err)
	lines := bufio.NewScanner(file)
	for lines.Scan() {
		if strings.HasPrefix(lines.Text(), "#") {
			continue
		}
		addr, count, _ := strings.Cut(lines.Text(), " ")
		weight, err := strconv.ParseInt(count, 10, 64)
		require.NoError(tb, err)
		demand = append(demand, plan.Demand{Addr: netip.MustParseAddr(addr), Weight: weight})
	}
	require.NoError(tb, lines.Err())
	return demand
}

// Routes returns "ris-2026", in order. The file has no next hops, so it gives
// the routes seeded ones.
func Routes(tb testing.TB) []fib.Route {
	routes := Table(tb, "ris-2026")
	draw := nextHops(1)
	for i := range routes {
		routes[i].Action = draw(routes[i].Prefix)
	}
	return routes
}

// Updates returns the 24 hours of IPv4 updates that followed.
func Updates(tb testing.TB) (updates []fib.Change) {
	draw := nextHops(2)
	for u, err := range routefile.Updates(testenv.Open(tb, "tables/ris-2026-updates.txt.gz"), routefile.Options{}) {
		if err != nil {
			tb.Fatal(err)
		}
		if !u.Action.IsZero() {
			u.Action = draw(u.Prefix)
		}
		updates = append(updates, u)
	}
	return updates
}

// nextHops draws from 64 actions. Half the time, a prefix gets the usual one of
// its /16 or, in IPv6, its /32, so that neighbours can merge.
func nextHops(seed uint64) func(netip.Prefix) fib.Action {
	actions, rng := synth.Actions(64), rand.New(rand.NewPCG(seed, 0))
	return func(p netip.Prefix) fib.Action {
		if rng.IntN(2) == 0 {
			return actions[rng.IntN(len(actions))]
		}
		block := cidr.KeyOf(p.Addr()).Hi >> (64 - min(p.Addr().BitLen()/2, 32))
		return actions[block*0x9e3779b97f4a7c15>>58]
	}
}
