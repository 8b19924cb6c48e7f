package xdpsim_test

import (
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/backendtest"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/xdpsim"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

var layouts = []ebpf.Layout{ebpf.LayoutLPM, ebpf.LayoutArray}

func eachLayout(t *testing.T, test func(*testing.T, ebpf.Layout)) {
	for _, layout := range layouts {
		t.Run(layout.String(), func(t *testing.T) { test(t, layout) })
	}
}

func newBackend(tb testing.TB, layout ebpf.Layout, slots int) *xdpsim.Backend {
	tb.Helper()
	testenv.NeedRoot(tb)
	b, err := xdpsim.New(ebpf.Config{Capacity: plan.Capacity{Slots: slots}, Layout: layout})
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, b.Close()) })
	return b
}

func TestAnyCacheableAction(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout ebpf.Layout) {
		b := newBackend(t, layout, 2)
		for _, action := range []fib.Action{
			fib.Unnamed(),
			fib.Drop.Action(),
			fib.Via(fib.NextHop{Label: "port 1"}),
			fib.Via(fib.NextHop{Interface: 1}, fib.NextHop{Interface: 2}),
		} {
			for _, p := range []netip.Prefix{netip.MustParsePrefix("198.18.7.0/24"), netip.MustParsePrefix("2001:db8:7::/77")} {
				_, err := b.Put([]plan.Entry{{Prefix: p, Action: action}})
				require.NoError(t, err)
				got, result := b.Match(p.Addr().Next())
				require.Equal(t, cache.Hit, result)
				require.True(t, got == action, "got %v, want %v", got, action)
				_, result = b.Match(p.Addr().Prev())
				require.Equal(t, cache.Miss, result)
			}
		}
	})
}

func TestConformance(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout ebpf.Layout) {
		backendtest.Run(t, func(t *testing.T, slots int) backendtest.Subject {
			return backendtest.Subject{Backend: newBackend(t, layout, slots)}
		})
	})
}

func TestAgainstModel(t *testing.T) {
	eachLayout(t, func(t *testing.T, layout ebpf.Layout) {
		b := newBackend(t, layout, 64)
		actions := rapid.SampledFrom(append(synth.Actions(4), fib.Drop.Action(), fib.Action{}))
		rapid.Check(t, func(t *rapid.T) {
			require.NoError(t, b.Clear())
			want := model.Table[fib.Action]{}
			prefixes := rapid.SliceOfN(model.Prefixes(t), 1, 12).Draw(t, "prefixes")
			for range rapid.IntRange(1, 30).Draw(t, "steps") {
				p := rapid.SampledFrom(prefixes).Draw(t, "prefix")
				var err error
				if _, present := want[p]; present && rapid.Bool().Draw(t, "delete") {
					delete(want, p)
					_, err = b.Delete([]netip.Prefix{p})
				} else {
					want[p] = actions.Draw(t, "action")
					_, err = b.Put([]plan.Entry{{Prefix: p, Action: want[p]}})
				}
				require.NoError(t, err)
				for _, addr := range model.Edges(prefixes...) {
					_, action, found := want.Lookup(addr.Unmap())
					got, result := b.Match(addr)
					if got != action || (result != cache.Miss) != found || (result == cache.Hit) == action.IsZero() {
						t.Fatalf("Match(%v) = %v, %v, from %v", addr, got, result, want)
					}
				}
			}
		})
	})
}

func TestOddAddresses(t *testing.T) {
	b := newBackend(t, ebpf.LayoutArray, 2)
	v4, v6 := fib.Unnamed(), fib.Unnamed()
	_, err := b.Put([]plan.Entry{{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Action: v4}, {Prefix: netip.MustParsePrefix("::/0"), Action: v6}})
	require.NoError(t, err)
	for text, want := range map[string]fib.Action{"::ffff:198.18.0.1": v4, "127.0.0.1": v4, "fe80::1%eth0": v6, "invalid": {}} {
		addr, _ := netip.ParseAddr(text)
		got, _ := b.Match(addr)
		require.True(t, got == want, text)
	}
	require.NoError(t, b.Close())
	_, result := b.Match(netip.IPv6Loopback())
	require.Equal(t, cache.Miss, result)
}

func TestManyActionsPassThrough(t *testing.T) { testManyActions(t, 40_000) }

// Every id is reused, with no barrier from the caller, while a reader checks
// that no address gets another's action.
func testManyActions(t *testing.T, total int) {
	const slots = 10_000
	actions := make([]fib.Action, total)
	for i := range actions {
		actions[i] = fib.Unnamed()
	}
	addr := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{240, byte(i >> 16), byte(i >> 8), byte(i)}) }
	eachLayout(t, func(t *testing.T, layout ebpf.Layout) {
		b := newBackend(t, layout, slots)
		var (
			oldest atomic.Int64
			done   atomic.Bool
			reader sync.WaitGroup
		)
		defer reader.Wait()
		defer done.Store(true)
		reader.Go(func() {
			for !done.Load() {
				i := int(oldest.Load())
				if got, result := b.Match(addr(i)); result == cache.Hit && got != actions[i] {
					t.Errorf("%v got the action of another address: %v", addr(i), got)
					return
				}
			}
		})
		for i := range total {
			if i >= slots {
				if _, err := b.Delete([]netip.Prefix{netip.PrefixFrom(addr(i-slots), 32)}); err != nil {
					t.Fatal(err)
				}
				oldest.Add(1)
			}
			if _, err := b.Put([]plan.Entry{{Prefix: netip.PrefixFrom(addr(i), 32), Action: actions[i]}}); err != nil {
				t.Fatal(err)
			}
		}
		for i := total - slots; i < total; i++ {
			got, _ := b.Match(addr(i))
			require.True(t, got == actions[i])
		}
	})
}

// benchLayouts runs a benchmark on a full table of 10,000 synthetic routes.
func benchLayouts(b *testing.B, bench func(*testing.B, *xdpsim.Backend, []fib.Route)) {
	routes := synth.Table(1, 10_000)
	for _, layout := range layouts {
		b.Run(layout.String(), func(b *testing.B) {
			backend := newBackend(b, layout, len(routes))
			for _, r := range routes {
				_, err := backend.Put([]plan.Entry{{Prefix: r.Prefix, Action: fib.Unnamed()}})
				require.NoError(b, err)
			}
			b.ReportAllocs()
			bench(b, backend, routes)
		})
	}
}

func BenchmarkMatch(b *testing.B) {
	benchLayouts(b, func(b *testing.B, backend *xdpsim.Backend, routes []fib.Route) {
		for i := 0; b.Loop(); i++ {
			if _, result := backend.Match(routes[i*7919%len(routes)].Prefix.Addr()); result != cache.Hit {
				b.Fatal(result)
			}
		}
	})
}

// BenchmarkRewrite deletes an entry and puts it back, with a barrier after each.
func BenchmarkRewrite(b *testing.B) {
	benchLayouts(b, func(b *testing.B, backend *xdpsim.Backend, routes []fib.Route) {
		for i := 0; b.Loop(); i++ {
			r := routes[i*7919%len(routes)]
			_, deleted := backend.Delete([]netip.Prefix{r.Prefix})
			barrier := backend.Barrier()
			_, put := backend.Put([]plan.Entry{plan.Entry(r)})
			if err := errors.Join(deleted, barrier, put, backend.Barrier()); err != nil {
				b.Fatal(err)
			}
		}
	})
}
