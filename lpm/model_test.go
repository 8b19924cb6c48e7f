package lpm_test

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/lpm"
)

// The ways to store a value differ by its size, by whether it is a pointer, and
// by whether it can be compared.
func TestAgainstModel(t *testing.T) {
	type pointer struct{ p *int }
	t.Run("uint32", againstModel(func(i int) uint32 { return uint32(i) }))
	t.Run("few", againstModel(func(i int) int { return -i % 3 }))
	t.Run("nil pointers", againstModel(func(i int) *int { return []*int{nil, &i}[i%2] }))
	t.Run("pointer", againstModel(func(i int) pointer { return pointer{&i} }))
	t.Run("string", againstModel(func(i int) string { return fmt.Sprint(i % 5) }))
	t.Run("interface", againstModel(func(i int) fmt.Stringer { return []fmt.Stringer{nil, time.Duration(i)}[i%2] }))
	t.Run("empty", againstModel(func(int) struct{} { return struct{}{} }))
}

// A value the size of a word may be mostly padding, which copies do not keep.
func TestPaddedValues(t *testing.T) {
	type padded struct {
		_ [0]uintptr
		b byte
	}
	table, want := new(lpm.Table[padded]), model.Table[padded]{}
	for i := range byte(8) {
		p := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 2 * i, 0}), 24)
		want[p] = padded{b: i}
		require.NoError(t, table.Insert(p, want[p]))
	}
	requireEqual(t, table, want, want.Prefixes())
}

func againstModel[V comparable](value func(int) V) func(*testing.T) {
	return rapid.MakeCheck(func(t *rapid.T) {
		table, want := new(lpm.Table[V]), model.Table[V]{}
		prefixes := changeAtRandom(t, table, want, value, func([]netip.Addr) {})
		requireEqual(t, table, want, prefixes)
	})
}

// changeAtRandom makes the same changes to a table and its model, and returns
// the prefixes that it drew from. After each it checks the addresses around it.
func changeAtRandom[V comparable](t *rapid.T, table *lpm.Table[V], want model.Table[V], value func(int) V, check func([]netip.Addr)) []netip.Prefix {
	prefixes := rapid.SliceOfN(model.Prefixes(t), 1, 40).Draw(t, "prefixes")
	for step := range rapid.IntRange(1, 100).Draw(t, "steps") {
		p := rapid.SampledFrom(prefixes).Draw(t, "prefix")
		switch operation := rapid.IntRange(0, 15).Draw(t, "operation"); {
		case operation < 9:
			want[p] = value(step)
			require.NoError(t, table.Insert(p, want[p]))
		case operation < 15:
			wantOld, wantFound := want[p]
			old, found, err := table.Remove(p)
			require.True(t, old == wantOld && found == wantFound && err == nil, "Remove(%v) = %v, %v, %v", p, old, found, err)
			delete(want, p)
		default:
			loaded := rapid.SliceOfN(rapid.SampledFrom(prefixes), 0, 30).Draw(t, "loaded")
			require.NoError(t, table.Load(func(yield func(netip.Prefix, V) bool) {
				for i, p := range loaded {
					want[p] = value(step + i)
					yield(p, want[p])
				}
			}))
		}
		requireLookups(t, table, want, model.Edges(p))
		check(model.Edges(p))
	}
	return prefixes
}

// lookupAll returns the answers to addrs by each way to look them up.
func lookupAll[V any](table *lpm.Table[V], addrs []netip.Addr, stale V) map[string][]answer[V] {
	ways := map[string][]answer[V]{}
	for _, way := range lookupWays[V]() {
		// What the slices held before must not show.
		values, found := slices.Repeat([]V{stale}, len(addrs)), slices.Repeat([]bool{true, false}, len(addrs))
		way.lookup(table, addrs, values, found)
		for i := range addrs {
			ways[way.name] = append(ways[way.name], answer[V]{values[i], found[i]})
		}
	}
	return ways
}

type answer[V any] struct {
	value V
	found bool
}

type lookupWay[V any] struct {
	name   string
	lookup func(*lpm.Table[V], []netip.Addr, []V, []bool)
}

func lookupWays[V any]() []lookupWay[V] {
	return []lookupWay[V]{
		{"LookupBatch", (*lpm.Table[V]).LookupBatch},
		{"Lookup", func(table *lpm.Table[V], addrs []netip.Addr, values []V, found []bool) {
			for i, addr := range addrs {
				values[i], found[i] = table.Lookup(addr)
			}
		}},
		{"LookupPrefix", func(table *lpm.Table[V], addrs []netip.Addr, values []V, found []bool) {
			for i, addr := range addrs {
				_, values[i], found[i] = table.LookupPrefix(addr)
			}
		}},
		{"LookupBatch6, mapped too", func(table *lpm.Table[V], addrs []netip.Addr, values []V, found []bool) {
			raw := make([][16]byte, len(addrs))
			for i, addr := range addrs {
				raw[i] = addr.As16()
			}
			table.LookupBatch6(raw, values, found)
		}},
		{"LookupBatch4 for the IPv4 at the start", func(table *lpm.Table[V], addrs []netip.Addr, values []V, found []bool) {
			var raw [][4]byte
			for len(raw) < len(addrs) && addrs[len(raw)].Is4() {
				raw = append(raw, addrs[len(raw)].As4())
			}
			table.LookupBatch4(raw, values, found)
			table.LookupBatch(addrs[len(raw):], values[len(raw):], found[len(raw):])
		}},
	}
}

func requireLookups[V comparable](t require.TestingT, table *lpm.Table[V], want model.Table[V], addrs []netip.Addr) {
	var stale V
	for _, stale = range want {
		break
	}
	ways := lookupAll(table, addrs, stale)
	for i, addr := range addrs {
		wantPrefix, value, found := want.Lookup(addr)
		for name, answers := range ways {
			if answers[i] != (answer[V]{value, found}) {
				require.Failf(t, "wrong answer", "%s of %v = %v, want %v, %v", name, addr, answers[i], value, found)
			}
		}
		if prefix, _, _ := table.LookupPrefix(addr); prefix != wantPrefix {
			require.Failf(t, "wrong prefix", "LookupPrefix(%v) = %v, want %v", addr, prefix, wantPrefix)
		}
	}
}

// requireEqual compares every read operation around the given prefixes.
func requireEqual[V comparable](t require.TestingT, table *lpm.Table[V], want model.Table[V], prefixes []netip.Prefix) {
	keys := func(seq iter.Seq2[netip.Prefix, V]) (keys []netip.Prefix) {
		for p, v := range seq {
			require.True(t, want[p] == v, "value of %v", p)
			keys = append(keys, p)
		}
		for range seq {
			break // an iterator that goes on would panic
		}
		return keys
	}
	all := want.Prefixes()
	require.Equal(t, len(want), table.Len())
	require.Equal(t, all, keys(table.All()))
	requireLookups(t, table, want, model.Edges(prefixes...))
	for _, p := range prefixes {
		wantValue, wantOK := want[p]
		value, ok := table.Get(p)
		require.True(t, value == wantValue && ok == wantOK, "Get(%v) = %v, %v", p, value, ok)

		var subnets, supernets []netip.Prefix
		for _, q := range all {
			if cidr.Covers(p, q) {
				subnets = append(subnets, q)
			}
			if cidr.Covers(q, p) {
				supernets = slices.Insert(supernets, 0, q)
			}
		}
		require.Equal(t, subnets, keys(table.Subnets(p)), "subnets of %v", p)
		require.Equal(t, supernets, keys(table.Supernets(p)), "supernets of %v", p)
	}
}
