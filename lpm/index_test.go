package lpm_test

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/lpm"
)

// ballast returns enough routes to get each of the /8s into the index. They lie
// out of the way, where the second byte is 200 to 202.
func ballast[V any](value V, eights ...string) model.Table[V] {
	routes := model.Table[V]{}
	for _, eight := range eights {
		b := prefix(eight).Addr().AsSlice()
		for i := range 600 {
			b[1], b[2] = byte(200+i>>8), byte(i)
			a, _ := netip.AddrFromSlice(b)
			routes[netip.PrefixFrom(a, 24)] = value
		}
	}
	return routes
}

func TestIndexAgainstModel(t *testing.T) {
	t.Run("uint32", indexAgainstModel(func(i int) uint32 { return uint32(i) }))
	t.Run("pointer", indexAgainstModel(func(i int) *int { return []*int{nil, &i, &i}[i%3] }))
}

func indexAgainstModel[V comparable](value func(int) V) func(*testing.T) {
	// These are where the generated prefixes cluster.
	base := ballast(value(1), "10.0.0.0/8", "255.0.0.0/8", "a00::/8", "ff00::/8")
	return rapid.MakeCheck(func(t *rapid.T) {
		table, want := new(lpm.Table[V]), maps.Clone(base)
		require.NoError(t, table.Load(maps.All(want)))
		require.True(t, table.Indexed(addr("10.1.2.3")) && table.Indexed(addr("a01:200::")))
		edges := model.Edges(changeAtRandom(t, table, want, value, func(addrs []netip.Addr) {
			require.NoError(t, table.CompareTwins(addrs))
		})...)
		requireLookups(t, table, want, edges)
		require.NoError(t, table.CompareTwins(edges))
		// Changes leave an index that knows as much as a fresh one.
		fresh := table.Clone()
		require.Equal(t, fresh.Shape(false).Blocks, table.Shape(false).Blocks)
		for _, a := range edges {
			require.Equal(t, fresh.Indexed(a), table.Indexed(a), a)
		}
	})
}

// A table grows until its values overflow the narrow cells, and shrinks to nothing.
func TestLifeOfALargeTable(t *testing.T) {
	t.Run("words", lifeOfALargeTable(func(i int) int { return i }))
	if !testing.Short() {
		t.Run("boxes", lifeOfALargeTable(func(i int) [3]int { return [3]int{2: i} }))
	}
}

func lifeOfALargeTable[V comparable](value func(int) V) func(*testing.T) {
	return func(t *testing.T) {
		rng := rand.New(rand.NewPCG(1, 1))
		table, want := new(lpm.Table[V]), model.Table[V]{}
		var all []netip.Prefix
		grow := func(routes int) {
			for len(want) < routes {
				p := netip.PrefixFrom(synth.AddrIn(rng, prefix("8.0.0.0/6")), 26-rng.IntN(3)*rng.IntN(5)).Masked()
				if len(all)%8 == 0 {
					p = netip.PrefixFrom(synth.AddrIn(rng, prefix("2001:db8::/30")), 36+rng.IntN(3)*(1+rng.IntN(18))).Masked()
				}
				all, want[p] = append(all, p), value(len(all))
				require.NoError(t, table.Insert(p, want[p]))
			}
		}
		shrink := func(routes int) {
			for i := 0; len(want) > routes; i++ {
				delete(want, all[i])
				require.NoError(t, table.Delete(all[i]))
			}
		}
		// check returns the share of the routes that the index knows.
		check := func(table *lpm.Table[V]) (share float64) {
			addrs := make([]netip.Addr, 2000)
			for i := range addrs {
				addrs[i] = synth.AddrIn(rng, all[rng.IntN(len(all))])
				if table.Indexed(addrs[i]) {
					share += 1 / float64(len(addrs))
				}
			}
			slices.SortFunc(addrs, netip.Addr.Compare)
			requireLookups(t, table, want, addrs)
			require.NoError(t, table.CompareTwins(addrs))
			require.Equal(t, len(want), table.Len())
			return share
		}

		grow(400)
		assert.Zero(t, check(table))
		grow(20_000)
		assert.Greater(t, check(table), 0.4)
		assert.True(t, table.Shape(true).Narrow)
		grow(70_000)
		assert.Greater(t, check(table), 0.3)
		assert.Equal(t, lpm.Shape{Pages: 4}, table.Shape(true))
		assert.Greater(t, check(table.Clone()), 0.3)
		shrink(10_000)
		check(table)
		shrink(40)
		assert.Zero(t, check(table))
		shrink(0)
		grow(3000)
		check(table)
		assert.True(t, table.Shape(true).Narrow)
	}
}

// The index cannot afford scattered routes at first, and makes up for it later.
func TestPostponedBlocksAreMade(t *testing.T) {
	table, want := new(lpm.Table[int]), model.Table[int]{}
	insert := func(b [16]byte) {
		p := netip.PrefixFrom(netip.AddrFrom16(b), 48)
		want[p] = len(want)
		require.NoError(t, table.Insert(p, want[p]))
	}
	for i := range 600 {
		insert([16]byte{0x20, byte(i >> 8), byte(i)})
	}
	scattered := want.Prefixes()
	assert.LessOrEqual(t, table.Shape(false).Blocks, 150)
	assert.Positive(t, table.Shape(false).Postponed)
	for i := range 8000 {
		insert([16]byte{0x20, 9, 4: byte(i >> 8), 5: byte(i)})
	}
	for _, p := range scattered {
		require.True(t, table.Indexed(p.Addr()), p)
	}
	requireLookups(t, table, want, model.Edges(scattered...))
}
