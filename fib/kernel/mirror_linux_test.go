package kernel

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
)

func TestBadConfig(t *testing.T) {
	r := &router{tb: t, ns: namespacetest.New(t)}
	before := descriptors(t)
	for want, config := range map[string]Config{
		"unknown family 5":                           {Family: 5},
		"a receive buffer of -1 bytes":               {ReceiveBuffer: -1},
		`interface "eth9": no such device`:           {Interfaces: []string{"lo", "eth9"}},
		`interface "": no such device`:               {Interfaces: []string{""}},
		`interface "lo\x00x": no such device`:        {Interfaces: []string{"lo\x00x"}},
		`"much-too-long-for-a-name": no such device`: {Interfaces: []string{"much-too-long-for-a-name"}},
	} {
		assert.ErrorContains(t, r.ns.Do(func() error {
			_, err := NewMirror(new(fib.Table), config)
			return err
		}), want)
	}
	_, err := NewMirror(nil, Config{})
	assert.ErrorContains(t, err, "the table is nil")
	assert.LessOrEqual(t, descriptors(t), before)
}

func descriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	return len(entries)
}

func TestLifecycle(t *testing.T) {
	r := newRouter(t)
	r.ip("route add " + p4 + " via 198.18.1.2")
	fds := descriptors(t)

	var log strings.Builder
	w := r.newMirror(Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	require.ErrorIs(t, w.suspended(), errStarting)
	require.NoError(t, w.table.Insert(netip.MustParsePrefix(p6), fib.Drop.Action()))
	early, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, w.Sync(early), context.Canceled)

	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error)
	go func() { result <- w.Run(ctx) }()
	w.sync()
	assert.NoError(t, w.suspended())
	assert.Equal(t, "none", w.route(p6), "a route that the kernel lacks")
	assert.ErrorContains(t, w.Run(ctx), "already been run")
	r.ip("rule add pref 5 prohibit")
	w.sync()

	cancel()
	assert.NoError(t, <-result)
	assert.ErrorIs(t, w.suspended(), errStopped)
	assert.ErrorIs(t, w.Sync(t.Context()), errStopped)
	_, err := w.Explain(t.Context(), netip.MustParsePrefix(p4))
	assert.ErrorIs(t, err, errStopped)
	assert.Equal(t, a4, w.route(p4))
	assert.Regexp(t, `(?s)the table mirrors the kernel.*caches are bypassed.*IPv4 policy rules`, log.String())

	unused := r.newMirror(Config{})
	require.NoError(t, unused.Close())
	assert.ErrorContains(t, unused.Run(t.Context()), "or closed")

	// The sockets are all that a mirror holds of a namespace.
	assert.LessOrEqual(t, descriptors(t), fds)
	assert.EventuallyWithT(t, func(c *assert.CollectT) {
		stacks := make([]byte, 1<<20)
		assert.NotRegexp(c, `kernel\.\(\*(Mirror|follower)\)`, string(stacks[:runtime.Stack(stacks, true)]))
	}, patience, time.Millisecond)
}

func TestWatcherThatCannotSuspend(t *testing.T) {
	r := newRouter(t)
	stuck := errors.New("stuck")
	fail := fib.Watcher{Suspend: func(error) error { return stuck }}
	table := new(fib.Table)
	_, err := table.Watch(fail)
	require.NoError(t, err)
	assert.ErrorIs(t, r.ns.Do(func() error { _, err := NewMirror(table, Config{}); return err }), stuck)

	w := r.newMirror(Config{})
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan error)
	go func() { result <- w.Run(ctx) }()
	w.sync()
	_, err = w.table.Watch(fail)
	require.NoError(t, err)
	cancel()
	assert.ErrorIs(t, <-result, stuck)
}

func TestWithoutPrivilege(t *testing.T) {
	r := newRouter(t)
	table := new(fib.Table)
	var m *Mirror
	require.NoError(t, r.ns.Do(func() (err error) {
		// Capabilities belong to a thread, and this one must get them back.
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var all [2]unix.CapUserData
		if err := unix.Capget(&header, &all[0]); err != nil {
			return err
		}
		none := all
		none[0].Effective, none[1].Effective = 0, 0
		if err := unix.Capset(&header, &none[0]); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, unix.Capset(&header, &all[0])) }()
		m, err = NewMirror(table, Config{})
		return err
	}))
	w := &watched{Mirror: m, tb: t, table: table}
	w.start()
	r.ip("route add " + p4 + " via 198.18.1.2")
	w.sync()
	assert.Equal(t, a4, w.route(p4))
}

// logBook is a log that can be read while it is written, and be blocked.
type logBook struct {
	sync.Mutex
	text strings.Builder
}

func (l *logBook) Write(b []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.text.Write(b)
}

func (l *logBook) String() string {
	l.Lock()
	defer l.Unlock()
	return l.text.String()
}

func (l *logBook) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func TestBlockedLogMakesTheTableOverdue(t *testing.T) {
	r, log := newRouter(t), new(logBook)
	w := r.mirror(Config{Logger: log.logger()})
	log.Lock()
	release := sync.OnceFunc(log.Unlock)
	defer release()
	r.ip("route add default via 198.18.1.2 mtu 1400")
	require.Eventually(t, func() bool { return w.table.Overdue() || w.suspended() != nil }, patience, time.Millisecond)
	release()
	require.Eventually(t, func() bool { return !w.table.Overdue() && w.suspended() == nil }, patience, time.Millisecond)
}

func TestUncacheableDefaultIsReportedOnce(t *testing.T) {
	r, log := newRouter(t), new(logBook)
	w := r.mirror(Config{Logger: log.logger()})
	for _, command := range []string{"route add default via 198.18.1.2 mtu 1400", "route add ::/0 via 2001:db8:1::2 proto ra", "route add " + p4 + " via 198.18.1.2"} {
		r.ip(command)
		w.sync()
	}
	assert.Equal(t, 2, strings.Count(log.String(), "the default route cannot be cached"))
	assert.Regexp(t, `(?s)0.0.0.0/0 reason="it has an MTU.*::/0 reason="it comes from a router advertisement`, log.String())
}

func TestExplain(t *testing.T) {
	r := newRouter(t)
	w := r.mirror(Config{})
	const via = " via 198.18.1.2 "
	for n, c := range []struct {
		want   string
		routes []string
	}{
		{"^$", []string{"%s" + via}},
		{"MTU", []string{"%s" + via + "mtu 1400"}},
		{"realm", []string{"%s" + via + "realm 5"}},
		{"encapsulates", []string{"%s encap ip id 1 dst 198.18.9.9" + via}},
		{"throw", []string{"throw %s"}},
		{"types of service", []string{"%s" + via, "%s tos 0x10" + via}},
		{"have a gateway", []string{"%s nexthop" + via + "nexthop dev b"}},
		{"local table", []string{"%s" + via, "local 240.0.0.0/4 dev lo"}},
	} {
		for _, route := range c.routes {
			r.ip("route add " + strings.Replace(route, "%s", nth4(n).String(), 1))
		}
		w.sync()
		why, err := w.Explain(t.Context(), nth4(n))
		require.NoError(t, err)
		assert.Regexp(t, c.want, why)
	}
	_, err := w.Explain(t.Context(), netip.Prefix{})
	assert.Error(t, err)
}
