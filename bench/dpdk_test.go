//go:build dpdk

package bench

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
)

type rawTable[V any] interface {
	LookupBatch4([][4]byte, []V, []bool)
	LookupBatch6([][16]byte, []V, []bool)
}

// rawLookups is like dpdk.lookups for one of our tables.
func rawLookups[V any](table rawTable[V], addrs []netip.Addr, values []V) func() {
	found := make([]bool, len(values))
	if addrs[0].Is4() {
		keys := convert(addrs, netip.Addr.As4)
		return func() {
			for chunk := range slices.Chunk(keys, len(values)) {
				table.LookupBatch4(chunk, values, found)
			}
		}
	}
	keys := convert(addrs, netip.Addr.As16)
	return func() {
		for chunk := range slices.Chunk(keys, len(values)) {
			table.LookupBatch6(chunk, values, found)
		}
	}
}

// BenchmarkDPDK compares raw batches with the faster of DPDK's scalar and vector
// lookups. It needs Debian 12's librte-fib23 and librte-mempool-ring23.
func BenchmarkDPDK(b *testing.B) {
	routes, actions := realdata.Routes(b), synth.Actions(nextHops)
	peer, err := newDPDK()
	require.NoError(b, err)
	for i, r := range routes {
		routes[i].Action = actions[fewValues(i)-1]
		if err := peer.add(r.Prefix, fewValues(i)); err != nil {
			b.Fatal(err)
		}
	}
	// One table is made by single changes, as a router's is.
	ours, distinct, full := insertLPM(b, routes, fewValues), loadLPM(b, routes, distinctValues), fibtest.Load(b, routes)
	run := func(b *testing.B, addrs []netip.Addr) {
		want, got := make([]uint64, len(addrs)), make([]uint32, len(addrs))
		peer.lookups(addrs, want, false)()
		rawLookups(ours, addrs, got)()
		require.True(b, slices.EqualFunc(want, got, func(w uint64, g uint32) bool { return w == uint64(g) }), "the answers differ")

		ns := race(b,
			contender{"dpdk-default", len(addrs), peer.lookups(addrs, make([]uint64, batch), false)},
			contender{"dpdk-scalar", len(addrs), peer.lookups(addrs, make([]uint64, batch), true)},
			contender{"lpm", len(addrs), rawLookups(ours, addrs, make([]uint32, batch))},
			contender{"fib", len(addrs), rawLookups(full, addrs, make([]fib.Action, batch))},
			contender{"distinct", len(addrs), rawLookups(distinct, addrs, make([]uint32, batch))},
		)
		for _, name := range []string{"lpm", "fib", "distinct"} {
			b.ReportMetric(min(ns["dpdk-default"], ns["dpdk-scalar"])/ns[name], name+"-x")
		}
	}
	eachStream(b, routes, run)
	b.Run("IPv4/by-size", func(b *testing.B) { run(b, bySize(routes)) })
	b.Run("IPv4/anywhere", func(b *testing.B) { run(b, uniform([]fib.Route{{Prefix: all4}})) })
}
