package xdp

import (
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf/asm"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

var documentation = netip.MustParsePrefix("2001:db8::/32")

// lookUp runs the program on an empty packet within the documentation prefix.
func lookUp(t *testing.T, p *Probe) cache.Result {
	addr := documentation.Addr().AsSlice()
	frame := slices.Concat(make([]byte, 12), []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, 59, 64}, addr, addr)
	_, _, result, err := p.Run(frame)
	require.NoError(t, err)
	return result
}

func TestBarrierMakesLookupsUnderWayMiss(t *testing.T) {
	if runtime.GOMAXPROCS(0) < 2 {
		testenv.Skip(t, "needs two processors")
	}
	for _, array := range []bool{false, true} {
		f := newFixture(t, Options{Capacity: plan.Capacity{Slots: 1}, Array: array})
		probe, err := f.NewProbe(Ingress{Ifindex: 1}, false)
		require.NoError(t, err)
		defer probe.Close()
		for _, a := range []fib.Action{action(1), fib.Drop.Action()} {
			f.put(documentation, a)
			require.Equal(t, cache.Hit, lookUp(t, probe))
			var (
				done   atomic.Bool
				writer sync.WaitGroup
				missed bool
			)
			writer.Go(func() {
				for !done.Load() && f.Barrier() == nil {
					continue
				}
			})
			for start := time.Now(); !missed && time.Since(start) < 30*time.Second; {
				missed = lookUp(t, probe) == cache.Miss
			}
			done.Store(true)
			writer.Wait()
			require.True(t, missed)
		}
	}
}

// On most processors the program has fences, which this one may not need.
func TestProgramWithFences(t *testing.T) {
	for _, array := range []bool{false, true} {
		f := newFixture(t, Options{Capacity: plan.Capacity{Slots: 1}, Array: array})
		program, err := f.load(Ingress{Ifindex: 1}, []string{bpfVarReportResult, bpfVarWeakOrdering})
		require.NoError(t, err)
		probe := &Probe{program: program}
		defer probe.Close()
		f.put(documentation, action(1))
		require.Equal(t, cache.Hit, lookUp(t, probe))

		info, err := program.Info()
		require.NoError(t, err)
		code, err := info.Instructions()
		require.NoError(t, err)
		require.True(t, slices.ContainsFunc(code, func(i asm.Instruction) bool { return i.OpCode.AtomicOp() == asm.Xchg }))
	}
}

// The program must agree with fib.Action.Pick on each side of every threshold,
// which random flows would never find.
func TestGroupThresholds(t *testing.T) {
	f := newFixture(t, Options{Capacity: plan.Capacity{Slots: 1}})
	const most = 1<<32 - 1
	for _, weights := range [][]uint32{{1, 1}, {1, 1, 1}, {1, 3}, {7, 11, 13, 2}, {1, most}, {most, 1, 1, most}, {most, most, 1}} {
		var hops []fib.NextHop
		var members []Member
		for i, w := range weights {
			hops = append(hops, fib.NextHop{Interface: i, Weight: w})
			members = append(members, Member{Target(i), w})
		}
		target, err := f.NewGroup(members)
		require.NoError(t, err)
		var g bpfGroup
		require.NoError(t, f.maps[bpfMapGroups].Lookup(uint32(target.Index()), &g))
		for _, last := range g.LastHash {
			for _, hash := range []uint32{last - 1, last, last + 1} {
				i := slices.IndexFunc(g.LastHash[:], func(l uint32) bool { return l >= hash })
				require.EqualValues(t, fib.Via(hops...).Pick(hash).Interface, g.Adjacency[i], "hash %#x, weights %v", hash, weights)
			}
		}
	}
}

func TestFailedWriteChangesNothing(t *testing.T) {
	f := newFixture(t, Options{Capacity: plan.Capacity{Slots: 3, IPv6Slots: 2}})
	f.put(documentation, action(1))
	other := netip.MustParsePrefix("198.18.0.0/15")
	for want, e := range map[string]plan.Entry{
		"the table is full": {Prefix: netip.MustParsePrefix("2001:db8::/33"), Action: action(2)},
		"invalid prefix":    {Action: action(2)},
		"cannot be cached":  {Prefix: other, Action: fib.Local.Action()},
		"invalid syntax":    {Prefix: documentation, Action: fib.Via(fib.NextHop{Label: "refused by the binder"})},
	} {
		n, err := f.Put([]plan.Entry{{Prefix: documentation, Action: action(1)}, e, {Prefix: other}})
		require.ErrorContains(t, err, want)
		require.True(t, strings.HasPrefix(err.Error(), "ebpf: writing "))
		require.Equal(t, 1, n)
		require.Equal(t, map[netip.Prefix]fib.Action{documentation: action(1)}, f.entries)
		require.Len(t, f.bindings, 1)
		require.Equal(t, 2, f.slots)
	}
}
