package lpm_test

import (
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/lpm"
)

// roundTrip stores the values in a table with an index, and returns what each way
// of looking up gives back, and how many ids they took.
func roundTrip[V any](t *testing.T, values ...V) (ways [][]V, ids int) {
	table := new(lpm.Table[V])
	require.NoError(t, table.Load(maps.All(ballast(values[0], "10.0.0.0/8"))))
	var addrs []netip.Addr
	for i, value := range values {
		addrs = append(addrs, netip.AddrFrom4([4]byte{10, 0, byte(i)}))
		require.NoError(t, table.Insert(netip.PrefixFrom(addrs[i], 24), value))
	}
	for _, answers := range lookupAll(table, addrs, values[0]) {
		var got []V
		for _, a := range answers {
			require.True(t, a.found)
			got = append(got, a.value)
		}
		ways = append(ways, got)
	}
	_, ids = table.IDs()
	return ways, ids
}

func requireRoundTrip[V any](t *testing.T, shared bool, values ...V) {
	t.Helper()
	ways, ids := roundTrip(t, values...)
	for _, got := range ways {
		require.Equal(t, values, got)
	}
	require.Equal(t, shared, ids == len(values))
}

func TestEveryKindOfValue(t *testing.T) {
	requireRoundTrip(t, true, uint16(0), 1)
	requireRoundTrip(t, true, int64(-1), math.MinInt64)
	requireRoundTrip(t, true, [4]byte{1}, [4]byte{3: 1})
	requireRoundTrip(t, true, addr("192.0.2.1"), addr("fe80::1%eth0"))
	requireRoundTrip(t, true, [100]*int{99: new(1)}, [100]*int{})
	requireRoundTrip(t, true, make(chan int), nil)
	requireRoundTrip(t, false, []int{1}, nil)
	requireRoundTrip(t, false, map[int]int{1: 2}, nil)
	requireRoundTrip[any](t, false, []int{1}, 1, nil)
	requireRoundTrip(t, false, struct{ any }{[]int{1}}, struct{ any }{})

	calls, _ := roundTrip(t, func() int { return 1 }, func() int { return 2 })
	for _, got := range calls {
		assert.Equal(t, []int{1, 2}, []int{got[0](), got[1]()})
	}
	floats, _ := roundTrip(t, 0, math.Copysign(0, -1), math.NaN())
	for _, got := range floats {
		assert.True(t, !math.Signbit(got[0]) && math.Signbit(got[1]) && math.IsNaN(got[2]))
	}
}

func TestDeadValuesAreLetGo(t *testing.T) {
	table := new(lpm.Table[*[64]byte])
	var dead []weak.Pointer[[64]byte]
	for _, p := range []string{"10.0.0.0/8", "10.0.0.0/8", "::/0"} {
		value := new([64]byte)
		dead = append(dead, weak.Make(value))
		require.NoError(t, table.Insert(prefix(p), value))
	}
	require.NoError(t, table.Delete(prefix("::/0")))
	runtime.GC()
	assert.True(t, dead[0].Value() == nil && dead[1].Value() != nil && dead[2].Value() == nil)
	runtime.KeepAlive(table)
}

func heap() int64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestSixRoutesAreSmall(t *testing.T) {
	tables, before := make([]*lpm.Table[*int], 200), heap()
	for i := range tables {
		tables[i] = new(lpm.Table[*int])
		for _, p := range []string{"0.0.0.0/0", "10.1.2.0/24", "10.1.2.3/32", "::/0", "2001:db8::/48", "2001:db8::1/128"} {
			require.NoError(t, tables[i].Insert(prefix(p), new(i)))
		}
	}
	assert.Less(t, (heap()-before)/int64(len(tables)), int64(2<<10))
	runtime.KeepAlive(tables)
}

// Routes come and go with ever new values, in an IPv6 index whose blocks they take.
func TestMemoryIsReused(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	table, live := new(lpm.Table[int]), make([]netip.Prefix, 1000)
	before := heap()
	for step := range 20 * len(live) {
		if step >= len(live) {
			require.NoError(t, table.Delete(live[step%len(live)]))
		}
		live[step%len(live)] = netip.PrefixFrom(synth.AddrIn(rng, prefix("2000::/8")), 128)
		require.NoError(t, table.Insert(live[step%len(live)], step))
	}
	assert.Less(t, heap()-before, int64(4<<20))
	assert.LessOrEqual(t, table.Shape(false).Postponed, len(live))
	made, _ := table.IDs()
	assert.Less(t, made, 1100)
	assert.Positive(t, table.Shape(false).Blocks)
	assert.Equal(t, len(live), table.Len())
}
