package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/tcam"
)

var (
	quiet = slog.New(slog.DiscardHandler)
	good  = fib.NextHop{Gateway: netip.MustParseAddr("198.18.1.2"), Interface: 1}
	bad   = fib.NextHop{Gateway: netip.MustParseAddr("198.18.2.2"), Interface: 1 << 30, Weight: 3}
)

// newInstance caches 240.n.0.0/16 for n up to 3. Beyond, nothing has had traffic.
func newInstance(t *testing.T) Instance {
	table := new(fib.Table)
	backend, err := tcam.NewBackend(plan.Capacity{Slots: 8})
	require.NoError(t, err)
	leaves, err := plan.Named("leaves", plan.Options{})
	require.NoError(t, err)
	c, err := cache.New(table, backend, cache.Config{Planner: leaves})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
	for n, action := range []fib.Action{fib.Via(good), fib.Via(bad), fib.Via(good, bad), fib.Drop.Action(), fib.Connected.Action(fib.NextHop{Interface: 1})} {
		addr := netip.AddrFrom4([4]byte{240, byte(n)})
		require.NoError(t, table.Insert(netip.PrefixFrom(addr, 16), action))
		c.Record(addr, 10)
	}
	require.NoError(t, c.Refresh(t.Context()))
	return Instance{Command: "test", Table: table, Cache: c, Obstacle: func(_ netip.Addr, hop fib.NextHop) string {
		if hop.Gateway == bad.Gateway {
			return "it is unplugged"
		}
		return ""
	}}
}

// socketPath is short, since that of t.TempDir can be too long for a socket.
func socketPath(t *testing.T) string {
	folder, err := os.MkdirTemp("", "s")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, os.RemoveAll(folder)) })
	return filepath.Join(folder, "s")
}

func start(t *testing.T, socket string, instance Instance) Client {
	server, err := Serve(socket, instance, quiet)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, server.Close()) })
	return Client{server.Addr()}
}

func printed(t *testing.T, report interface{ Print(io.Writer) error }) string {
	var text strings.Builder
	require.NoError(t, report.Print(&text))
	return text.String()
}

func TestEntriesAndExplain(t *testing.T) {
	c := start(t, socketPath(t), newInstance(t))
	loopback, err := net.InterfaceByIndex(1)
	require.NoError(t, err)
	lo := loopback.Name

	entries, err := c.Entries(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []Entry{
		{Prefix: netip.MustParsePrefix("240.0.0.0/16"), NextHop: "198.18.1.2@" + lo},
		{Prefix: netip.MustParsePrefix("240.1.0.0/16"), NextHop: "198.18.2.2@if1073741824", Obstacle: "it is unplugged"},
		{Prefix: netip.MustParsePrefix("240.2.0.0/16"), NextHop: "198.18.1.2@" + lo + ",198.18.2.2@if1073741824*3", Obstacle: "it is unplugged"},
		{Prefix: netip.MustParsePrefix("240.3.0.0/16"), NextHop: "drop"},
	}, entries.Entries)
	assert.Regexp(t, `(?m)^240.1.0.0/16 +\S+ +# it is unplugged$`, printed(t, entries))

	for addr, want := range map[string]string{
		"240.0.0.1":        `result +hit.*\nroute +240.0.0.0/16 198.18.1.2@` + lo,
		"::ffff:240.0.0.1": `address +240.0.0.1\nresult +hit`,
		"240.1.0.1":        `(?s)result +punt: .*no next hop.*198.18.2.2@if1073741824 +it is unplugged`,
		"240.2.0.1":        `result +hit: .*flows of a next hop`,
		"240.4.0.1":        `result +miss: connected.*\nroute +240.4.0.0/16 connected ` + lo + `\nentry +none`,
		"fe80::1%a/../b":   `address +fe80::1\nresult +miss: no route\nroute +none`,
	} {
		x, err := c.Explain(t.Context(), netip.MustParseAddr(addr))
		require.NoError(t, err)
		assert.Regexp(t, want, printed(t, x), addr)
	}
}

type curable struct{ error }

func (curable) Cure() string { return "turn it on" }

func TestStatus(t *testing.T) {
	instance := newInstance(t)
	instance.Status = func(s *Status) { s.Interfaces = []Interface{{Name: "a\x1b[2J\tb\n", Mode: "native"}} }
	c := start(t, socketPath(t), instance)
	s, err := c.Status(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []int{5, 4, 8, os.Getpid()}, []int{s.Routes, s.HitEntries, s.Slots, s.PID})
	assert.Equal(t, []NextHop{{Gateway: bad.Gateway, Device: "if1073741824", Obstacle: "it is unplugged"}}, s.NextHops)
	assert.Regexp(t, `(?s)cache +in use\n.*\na\\x1b\[2J\\tb\\n +native`, printed(t, s))

	require.NoError(t, instance.Table.Suspend(fmt.Errorf("wrapped: %w", curable{errors.New("it is off")})))
	s, err = c.Status(t.Context())
	require.NoError(t, err)
	assert.True(t, s.Bypassed)
	assert.Equal(t, []Bypass{{"all packets", "wrapped: it is off", "turn it on"}}, s.Bypasses)
	assert.Regexp(t, `(?s)cache +bypassed\n.*cure +turn it on`, printed(t, s))
}

func TestSocketFile(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("its files have no modes")
	}
	instance, path := newInstance(t), socketPath(t)
	require.NoError(t, os.WriteFile(path, []byte("precious"), 0o600))
	_, err := Serve(path, instance, quiet)
	require.Error(t, err)
	require.NoError(t, os.Remove(path), "a file that is no socket must stay")

	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	require.NoError(t, err)
	dead.SetUnlinkOnClose(false)
	require.NoError(t, dead.Close())
	server, err := Serve(path, instance, quiet)
	require.NoError(t, err, "the socket of a dead process")
	info, err := os.Stat(path)
	require.NoError(t, err)
	assert.Equal(t, os.FileMode(0o600), info.Mode().Perm())

	_, err = Serve(path, instance, quiet)
	assert.ErrorContains(t, err, "in use")
	_, err = Client{path}.Status(t.Context())
	assert.NoError(t, err, "the first instance keeps its socket")

	require.NoError(t, server.Close())
	assert.NoFileExists(t, path)
	_, err = Client{path}.Status(t.Context())
	assert.ErrorContains(t, err, path)
}

func TestInstanceThatDoesNotAnswer(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	instance := newInstance(t)
	instance.Explain = func(asking context.Context, _ *Explanation) {
		cancel()
		<-asking.Done()
	}
	_, err := start(t, socketPath(t), instance).Explain(ctx, good.Gateway)
	assert.ErrorIs(t, err, context.Canceled)
}
