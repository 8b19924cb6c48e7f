package lpm_test

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/lpm"
)

var (
	prefix = netip.MustParsePrefix
	addr   = netip.MustParseAddr
)

// lookup returns -1 for a miss.
func lookup(table *lpm.Table[int], a string) int {
	if v, ok := table.Lookup(addr(a)); ok {
		return v
	}
	return -1
}

func TestEmptyTable(t *testing.T) {
	table := new(lpm.Table[int])
	require.NoError(t, table.Delete(prefix("10.0.0.0/8")))
	requireEqual(t, table, nil, []netip.Prefix{prefix("0.0.0.0/0"), prefix("::/0"), prefix("10.1.2.0/24")})
}

func TestDefaultRoute(t *testing.T) {
	for p, probes := range map[string][2]string{"0.0.0.0/0": {"255.255.255.255", "::"}, "::/0": {"ffff::1", "0.0.0.0"}} {
		table := new(lpm.Table[int])
		for value := range 2 {
			require.NoError(t, table.Insert(prefix(p), value))
			assert.Equal(t, value, lookup(table, probes[0]))
			assert.Equal(t, -1, lookup(table, probes[1]), "the other family")
			assert.Equal(t, 1, table.Len())
		}
		require.NoError(t, table.Delete(prefix(p)))
		assert.Equal(t, -1, lookup(table, probes[0]))
	}
}

func TestEveryLength(t *testing.T) {
	for _, base := range []string{"170.85.170.85", "0.0.0.0", "255.255.255.255", "aa55:aa55:aa55:aa55:aa55:aa55:aa55:aa55", "::"} {
		together, all := new(lpm.Table[int]), model.Table[int]{}
		for bits := range addr(base).BitLen() + 1 {
			withHostBits := netip.PrefixFrom(addr(base), bits)
			p := withHostBits.Masked()
			alone := new(lpm.Table[int])
			require.NoError(t, alone.Insert(withHostBits, bits))
			requireEqual(t, alone, model.Table[int]{p: bits}, []netip.Prefix{p})
			require.NoError(t, alone.Delete(withHostBits))
			requireEqual(t, alone, nil, []netip.Prefix{p})

			require.NoError(t, together.Insert(p, bits))
			all[p] = bits
		}
		requireEqual(t, together, all, all.Prefixes())
	}
}

func TestInputRules(t *testing.T) {
	table := new(lpm.Table[int])
	for i, p := range []string{"::ffff:10.1.2.3/120", "a01:200::/24", "fe80::/64", "::ffff:0:0/95"} {
		require.NoError(t, table.Insert(prefix(p), i))
	}
	want := model.Table[int]{prefix("10.1.2.0/24"): 0, prefix("a01:200::/24"): 1, prefix("fe80::/64"): 2, prefix("::fffe:0:0/95"): 3}
	requireEqual(t, table, want, want.Prefixes())
	requireLookups(t, table, want, []netip.Addr{addr("::ffff:10.1.2.9"), addr("::ffff:10.1.2.9%eth0"), addr("fe80::1%eth0"), addr("::ffff:9.9.9.9")})

	require.NoError(t, table.Insert(prefix("::/0"), 4))
	_, ok := table.Lookup(netip.Addr{})
	_, _, okPrefix := table.LookupPrefix(netip.Addr{})
	found := []bool{true}
	table.LookupBatch([]netip.Addr{{}}, []int{0}, found)
	assert.False(t, ok || okPrefix || found[0], "an invalid address matches no default route")
	for _, invalid := range []netip.Prefix{{}, netip.PrefixFrom(addr("10.0.0.0"), 33)} {
		require.ErrorIs(t, table.Insert(invalid, 1), lpm.ErrInvalidPrefix)
		require.ErrorIs(t, table.Delete(invalid), lpm.ErrInvalidPrefix)
		_, ok := table.Get(invalid)
		assert.False(t, ok)
		for p := range table.Supernets(invalid) {
			t.Errorf("%v covers an invalid prefix", p)
		}
	}
}

func TestDeletedThenCovered(t *testing.T) {
	table := new(lpm.Table[int])
	require.NoError(t, table.Insert(prefix("10.1.2.0/24"), 24))
	require.NoError(t, table.Delete(prefix("10.1.2.0/24")))
	require.NoError(t, table.Insert(prefix("10.0.0.0/8"), 8))
	assert.Equal(t, 8, lookup(table, "10.1.2.3"))
}

// One branch has all 510 routes and all 256 kids.
func TestFullNode(t *testing.T) {
	table, want := new(lpm.Table[int]), model.Table[int]{}
	for slot := range 256 {
		for bits := 17; bits <= 25; bits++ {
			want[netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 1, byte(slot)}), bits).Masked()] = slot*100 + bits
		}
	}
	prefixes := want.Prefixes()
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(prefixes), func(i, j int) { prefixes[i], prefixes[j] = prefixes[j], prefixes[i] })
	for _, p := range prefixes {
		require.NoError(t, table.Insert(p, want[p]))
	}
	requireEqual(t, table, want, prefixes)
	for _, p := range prefixes[:400] {
		require.NoError(t, table.Delete(p))
		delete(want, p)
	}
	requireEqual(t, table, want, prefixes)
}

func TestBatchStopsAtTheShortestSlice(t *testing.T) {
	table := new(lpm.Table[int])
	require.NoError(t, table.Insert(prefix("10.0.0.0/8"), 8))
	values, found := []int{-1, -1, -1}, []bool{false, true}
	table.LookupBatch([]netip.Addr{addr("10.0.0.1"), addr("11.0.0.1"), addr("10.0.0.1")}, values, found)
	assert.Equal(t, []int{8, 0, -1}, values)
	assert.Equal(t, []bool{true, false}, found)
}

func TestReadsAllocateNothing(t *testing.T) {
	table := new(lpm.Table[int])
	require.NoError(t, table.Load(maps.All(ballast(1, "10.0.0.0/8", "2000::/8"))))
	for _, p := range []string{"10.0.0.0/8", "10.1.2.0/25", "2001:db8::/32", "2001:db8::1/128"} {
		require.NoError(t, table.Insert(prefix(p), 1))
	}
	addrs := []netip.Addr{addr("10.1.2.3"), addr("10.9.9.9"), addr("2001:db8::1"), addr("::1")}
	raw4, raw6 := [][4]byte{addrs[0].As4(), addrs[1].As4()}, [][16]byte{addrs[2].As16(), addrs[3].As16()}
	values, found, p, seen := make([]int, 4), make([]bool, 4), prefix("10.1.0.0/16"), 0
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		for _, a := range addrs {
			table.Lookup(a)
			table.LookupPrefix(a)
		}
		table.LookupBatch(addrs, values, found)
		table.LookupBatch4(raw4, values, found)
		table.LookupBatch6(raw6, values, found)
		table.Get(p)
		for range table.All() {
			seen++
		}
		for range table.Subnets(p) {
			seen++
		}
		for range table.Supernets(p) {
			seen++
		}
	}))
	assert.Equal(t, 11*(table.Len()+1+1), seen)
}

func TestLoadRefusesAllForOneInvalidPrefix(t *testing.T) {
	table := new(lpm.Table[int])
	err := table.Load(func(yield func(netip.Prefix, int) bool) {
		_ = yield(prefix("10.0.0.0/8"), 1) && yield(netip.Prefix{}, 2) && yield(prefix("11.0.0.0/8"), 3)
	})
	require.ErrorIs(t, err, lpm.ErrInvalidPrefix)
	require.ErrorContains(t, err, "route 2")
	assert.Zero(t, table.Len())
}

func TestLoadFollowsTheInputRules(t *testing.T) {
	table := new(lpm.Table[int])
	require.NoError(t, table.Load(func(yield func(netip.Prefix, int) bool) {
		_ = yield(prefix("10.1.2.3/8"), 1) && yield(prefix("::ffff:10.9.9.9/104"), 2)
	}))
	require.NoError(t, table.Load(table.All()))
	assert.Equal(t, map[netip.Prefix]int{prefix("10.0.0.0/8"): 2}, maps.Collect(table.All()))
}

func TestClonesChangeIndependently(t *testing.T) {
	table, want := new(lpm.Table[int]), ballast(1, "10.0.0.0/8", "2000::/8")
	require.NoError(t, table.Load(maps.All(want)))
	clone, changed := table.Clone(), want.Prefixes()[:3]
	require.NoError(t, table.Delete(changed[0]))
	require.NoError(t, table.Insert(changed[1], 2))
	requireEqual(t, clone, want, changed)
	require.NoError(t, clone.Delete(changed[2]))
	delete(want, changed[0])
	want[changed[1]] = 2
	requireEqual(t, table, want, changed)
}

// The body deletes each route and adds one with another value, which takes its id.
func TestIterationBesideItsOwnChanges(t *testing.T) {
	table, want := new(lpm.Table[int]), ballast(0, "10.0.0.0/8")
	prefixes := want.Prefixes()
	for i, p := range prefixes {
		want[p] = i
		require.NoError(t, table.Insert(p, i))
	}
	seen := 0
	for p, value := range table.Subnets(prefix("10.0.0.0/8")) {
		require.Equal(t, want[p], value)
		if value%2 == 0 {
			require.Equal(t, prefixes[2*seen], p)
			seen++
			require.NoError(t, table.Delete(prefixes[len(prefixes)-1-value]))
			require.NoError(t, table.Insert(netip.PrefixFrom(netip.AddrFrom16([16]byte{1, byte(seen), byte(seen >> 8)}), 24), -seen))
		}
	}
	assert.Equal(t, len(prefixes)/2, seen)
}
