package tcam_test

import (
	"fmt"
	"net/netip"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
	"github.com/hotfib/hotfib/tcam"
)

// fullBackend has a route of a synthetic table, of either family, in every slot.
func fullBackend(tb testing.TB, slots int) (*tcam.Backend, *synth.Traffic) {
	routes, backend := synth.Table(1, slots), newBackend(tb, plan.Capacity{Slots: slots})
	for _, r := range routes {
		_, err := backend.Put([]plan.Entry{plan.Entry(r)})
		require.NoError(tb, err)
	}
	return backend, synth.NewTraffic(1, routes, slots)
}

func liveBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestSizeFollowsSlots(t *testing.T) {
	for _, slots := range []int{16, 256, 4096} {
		backends := make([]*tcam.Backend, max(1024/slots, 1))
		before := liveBytes()
		for i := range backends {
			backends[i], _ = fullBackend(t, slots)
		}
		each := (liveBytes() - before) / len(backends)
		runtime.KeepAlive(backends)
		t.Logf("%d slots take %d bytes", slots, each)
		require.LessOrEqual(t, each, slots*2048)
	}
}

func TestSmallRouterFitsInAQuarterMebibyte(t *testing.T) {
	before := liveBytes()
	table := fibtest.Load(t, ruletext.Parse[fib.Route]("0.0.0.0/0=a 10.0.0.0/8=b 10.1.2.0/24=c ::/0=a 2001:db8::/32=b 2001:db8:1::/48=c"))
	c, err := cache.New(table, newBackend(t, plan.Capacity{Slots: 16}), cache.Config{})
	require.NoError(t, err)
	defer c.Close()
	require.NoError(t, c.Refresh(t.Context()))
	require.Len(t, c.Entries(), 6)
	size := liveBytes() - before
	t.Logf("%d bytes", size)
	require.LessOrEqual(t, size, 256<<10)
}

func BenchmarkMatch(b *testing.B) {
	for _, slots := range []int{16, 1000, 10_000, 64_000} {
		backend, traffic := fullBackend(b, slots)
		addrs := make([]netip.Addr, 1<<16)
		for i := range addrs {
			addrs[i] = traffic.Next()
		}
		b.Run(fmt.Sprint(slots), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				backend.Match(addrs[i%(1<<16)])
			}
		})
	}
}
