//go:build long

package sim_test

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sim"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/xdpsim"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func TestDayOfRealUpdates(t *testing.T) {
	const slots = 10_000
	t.Run("tcam", func(t *testing.T) { replayDay(t, newTCAM(t, slots)) })
	t.Run("ebpf", func(t *testing.T) {
		testenv.NeedRoot(t)
		var backends []sim.Backend
		for _, layout := range []ebpf.Layout{ebpf.LayoutLPM, ebpf.LayoutArray} {
			backend, err := xdpsim.New(ebpf.Config{Capacity: plan.Capacity{Slots: slots}, Layout: layout})
			require.NoError(t, err)
			defer backend.Close()
			backends = append(backends, backend)
		}
		replayDay(t, backends...)
	})
}

// day is a replay under way.
type day struct {
	t       *testing.T
	table   *fib.Table
	updates []fib.Change
	applied atomic.Int64
	hits    atomic.Int64 // that were checked
}

// replayDay applies every update while each backend has a reader of its own and
// is refreshed every few seconds.
func replayDay(t *testing.T, backends ...sim.Backend) {
	routes := realdata.Routes(t)
	d := &day{t: t, table: fibtest.Load(t, routes), updates: realdata.Updates(t)}
	ctx, stop := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	var caches []*cache.Cache
	for _, backend := range backends {
		c, err := cache.New(d.table, backend, cache.Config{Interval: 5 * time.Second})
		require.NoError(t, err)
		caches = append(caches, c)
		traffic := synth.NewTraffic(1, routes, 50_000)
		workers.Go(func() { assert.NoError(t, c.Run(ctx)) })
		workers.Go(func() {
			for i := int64(0); ctx.Err() == nil && !t.Failed(); i++ {
				// Half the traffic goes to routes that are about to change.
				addr := traffic.Next()
				if i%2 == 0 {
					addr = d.updates[(d.applied.Load()+i%1000)%int64(len(d.updates))].Prefix.Addr()
				}
				c.Record(addr, 1)
				d.check(backend, addr)
				if i%100 == 0 { // readers that spin would starve the changes on few cores
					time.Sleep(time.Millisecond)
				}
			}
		})
	}
	defer workers.Wait()
	defer stop()

	for i, u := range d.updates {
		if i%400_000 == 0 { // however fast the machine, some refreshes fall in the day
			for _, c := range caches {
				require.NoError(t, c.Refresh(ctx))
			}
		}
		if err := d.table.Apply(u); err != nil || t.Failed() {
			t.Fatal("update", i, err)
		}
		d.applied.Add(1)
		d.checkNow(backends[i%len(backends)], cidr.Last(u.Prefix))
	}

	ipv4 := 0
	for range d.table.Subnets(netip.MustParsePrefix("0.0.0.0/0")) {
		ipv4++
	}
	assert.Equal(t, 1_043_392, ipv4)
	assert.Greater(t, d.hits.Load(), int64(100_000))
	var now []fib.Route
	for prefix, action := range d.table.All() {
		now = append(now, fib.Route{Prefix: prefix, Action: action})
	}
	for i, c := range caches {
		stats := c.Stats()
		require.NoError(t, stats.LastError)
		require.NoError(t, plan.Verify(plan.Problem{Routes: now, Capacity: backends[i].Capacity()}, c.Entries()))
		t.Logf("%d refreshes, %d writes, %d hits checked", stats.Refreshes, stats.Writes, d.hits.Load())
	}
}

// check compares a hit with the table, unless the address's route changed meanwhile.
func (d *day) check(backend sim.Backend, addr netip.Addr) {
	first := d.applied.Load()
	action, result := backend.Match(addr)
	want, _ := d.table.Lookup(addr)
	meanwhile := d.updates[first:min(d.applied.Load()+1, int64(len(d.updates)))]
	if result == cache.Hit && !slices.ContainsFunc(meanwhile, func(u fib.Change) bool { return u.Prefix.Contains(addr) }) {
		d.judge(addr, action, want)
	}
}

// checkNow is check for the goroutine that makes the changes.
func (d *day) checkNow(backend sim.Backend, addr netip.Addr) {
	if action, result := backend.Match(addr); result == cache.Hit {
		want, _ := d.table.Lookup(addr)
		d.judge(addr, action, want)
	}
}

func (d *day) judge(addr netip.Addr, got, want fib.Action) {
	if d.hits.Add(1); got != want {
		d.t.Errorf("%v hit with %v, but the table says %v", addr, got, want)
	}
}
