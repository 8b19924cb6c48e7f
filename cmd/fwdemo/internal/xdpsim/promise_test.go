package xdpsim_test

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/xdpsim"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/lpm"
)

// An auditor checks the promise after each write, wherever that write can have
// changed an answer: at every edge of a route or an entry under its prefix.
type auditor struct {
	*xdpsim.Backend
	t              *testing.T
	table          *fib.Table
	entries        lpm.Table[bool]
	writes, probes int
}

func (a *auditor) Put(entries []plan.Entry) (int, error) {
	for i, e := range entries {
		if _, err := a.Backend.Put(entries[i : i+1]); err != nil {
			return i, err
		}
		require.NoError(a.t, a.entries.Insert(e.Prefix, true))
		a.audit(e.Prefix)
	}
	return len(entries), nil
}

func (a *auditor) Delete(prefixes []netip.Prefix) (int, error) {
	for i, p := range prefixes {
		if _, err := a.Backend.Delete(prefixes[i : i+1]); err != nil {
			return i, err
		}
		require.NoError(a.t, a.entries.Delete(p))
		a.audit(p)
	}
	return len(prefixes), nil
}

func (a *auditor) audit(written netip.Prefix) {
	a.writes++
	prefixes := []netip.Prefix{written}
	for p := range a.entries.Subnets(written) {
		prefixes = append(prefixes, p)
	}
	for p := range a.table.Subnets(written) {
		// The addresses of a route that lies under a longer entry are that entry's.
		if entry, _, ok := a.entries.LookupPrefix(p.Addr()); !ok || entry.Bits() <= written.Bits() || !cidr.Covers(entry, p) {
			prefixes = append(prefixes, p)
		}
	}
	for _, addr := range model.Edges(prefixes...) {
		a.probes++
		if got, result := a.Match(addr); result == cache.Hit {
			if want, _ := a.table.Lookup(addr); got != want {
				a.t.Errorf("after write %d, to %v, %v hits with %v, but the table says %v", a.writes, written, addr, got, want)
				return
			}
		}
	}
}

func TestPromiseBetweenCompactPlans(t *testing.T) { testPromise(t, synth.Table(1, 5_000), 200) }

func testPromise(t *testing.T, routes []fib.Route, slots int) {
	table := fibtest.Load(t, routes)
	eachLayout(t, func(t *testing.T, layout ebpf.Layout) {
		a := &auditor{Backend: newBackend(t, layout, slots), t: t, table: table}
		c, err := cache.New(table, a, cache.Config{Planner: plan.Compact{}, Decay: 1, Inertia: -1})
		require.NoError(t, err)
		defer c.Close()
		traffic := synth.NewTraffic(1, routes, 20*slots)
		for range 2 {
			for range 30 * slots {
				c.Record(traffic.Next(), 1)
			}
			before := a.writes
			require.NoError(t, c.Refresh(t.Context()))
			require.Equal(t, slots, c.Stats().UsedSlots, "the table is full")
			require.Greater(t, a.writes-before, slots/2)
			traffic.Drift(1)
		}
		stats := c.Stats()
		require.NoError(t, stats.LastError)
		require.NoError(t, stats.Bypass)
		t.Logf("%d writes, %d probes", a.writes, a.probes)
	})
}
