package ebpf

import (
	"errors"
	"net/netip"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
)

func TestNextHopsAreForgotten(t *testing.T) {
	r := newRig(t, Config{Capacity: plan.Capacity{Slots: 1}})
	// Far more groups and gateways than there is room for at once.
	for i := range 3000 {
		gateway := netip.AddrFrom4([4]byte{198, 19, byte(i >> 8), byte(i)})
		r.put(far4, fib.Via(r.a.hop4(), fib.NextHop{Gateway: gateway}))
	}
	_, err := r.Put([]plan.Entry{{Prefix: far4, Action: fib.Unnamed()}})
	require.ErrorContains(t, err, "cannot carry out")
	require.NoError(t, r.Clear())
	r.follower.locked(func() {
		require.Empty(t, r.follower.gateways)
		require.Empty(t, r.follower.byAddr)
	})
}

func TestZeroConfigHoldsNothing(t *testing.T) {
	b := newIn(t, namespacetest.New(t), Config{})
	_, err := b.Put([]plan.Entry{{Prefix: far4}})
	require.ErrorContains(t, err, "full")
}

// resources returns the process's descriptors and mappings of maps.
func resources(t *testing.T) (descriptors, mappings int) {
	fds, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	maps, err := os.ReadFile("/proc/self/maps")
	require.NoError(t, err)
	return len(fds), strings.Count(string(maps), "bpf-map")
}

func TestNothingLeaks(t *testing.T) {
	r := newRig(t, Config{})
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // finalizers would hide a leak
	descriptors, mappings := resources(t)
	goroutines := runtime.NumGoroutine()

	b := newIn(t, r.router, Config{Capacity: plan.Capacity{Slots: 10}, Layout: LayoutArray})
	require.NoError(t, b.Attach("in", ModeNative))
	require.NoError(t, b.Attach("a", ModeTC))
	require.NoError(t, b.Close())
	for device, want := range map[string]string{"nowhere": "no such interface", "lo": "not an Ethernet device"} {
		err := r.router.Do(func() error {
			_, err := New(Config{Miss: MissRedirect, MissDevice: device})
			return err
		})
		require.ErrorContains(t, err, want)
	}

	descriptorsAfter, mappingsAfter := resources(t)
	require.LessOrEqual(t, descriptorsAfter, descriptors)
	require.LessOrEqual(t, mappingsAfter, mappings)
	await(t, "the goroutines to end", func() bool { return runtime.NumGoroutine() <= goroutines })
}

func TestCloseBesideUse(t *testing.T) {
	r := newRig(t, Config{Layout: LayoutArray})
	entries := []plan.Entry{{Prefix: far4, Action: fib.Via(r.a.hop4())}}
	var started, users sync.WaitGroup
	for _, use := range []func() error{
		func() error { _, err := r.Put(entries); return err },
		func() error { _, err := r.Delete([]netip.Prefix{far4}); return err },
		func() error { _, err := r.Counts(); return err },
		func() error { return r.ReadSamples(func(netip.Addr, uint64) {}) },
		func() error { return r.SetBypass(false) },
		r.Barrier, r.Clear, r.RenewLease,
	} {
		started.Add(1)
		users.Go(func() {
			err := use()
			started.Done()
			for ; err == nil; runtime.Gosched() {
				err = use()
			}
			assert.ErrorIs(t, err, os.ErrClosed)
		})
	}
	started.Wait()
	require.NoError(t, r.Close())
	users.Wait()
	require.ErrorIs(t, r.Attach("in", ModeAuto), os.ErrClosed)
}

// withOnly runs f on a thread that has only the given capabilities in effect.
func withOnly(capabilities []int, f func() error) (err error) {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var before [2]unix.CapUserData
	if err := unix.Capget(&header, &before[0]); err != nil {
		return err
	}
	fewer := before
	fewer[0].Effective, fewer[1].Effective = 0, 0
	for _, c := range capabilities {
		fewer[c/32].Effective |= 1 << (c % 32)
	}
	if err := unix.Capset(&header, &fewer[0]); err != nil {
		return err
	}
	defer func() { must(unix.Capset(&header, &before[0])) }()
	return f()
}

func TestCapabilities(t *testing.T) {
	r := newRig(t, Config{})
	start := func(capabilities ...int) error {
		return r.router.Do(func() error {
			return withOnly(capabilities, func() error {
				b, err := New(Config{Layout: LayoutArray, Miss: MissFIB})
				if err != nil {
					return err
				}
				defer b.Close()
				return errors.Join(b.Attach("in", ModeNative), b.Attach("a", ModeAuto))
			})
		})
	}
	all := []int{unix.CAP_BPF, unix.CAP_NET_ADMIN, unix.CAP_PERFMON}
	require.NoError(t, start(all...))
	require.NoError(t, start(unix.CAP_SYS_ADMIN, unix.CAP_NET_ADMIN))
	require.ErrorContains(t, start(), "missing CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON")
	for i, name := range []string{"CAP_BPF", "CAP_NET_ADMIN", "CAP_PERFMON"} {
		err := start(slices.Delete(slices.Clone(all), i, i+1)...)
		require.ErrorIs(t, err, os.ErrPermission)
		require.ErrorContains(t, err, "missing "+name+" (")
	}
}
