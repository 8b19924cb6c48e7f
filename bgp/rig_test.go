package bgp

import (
	"context"
	"maps"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/bgptest"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix

	ourID       = addr("198.18.0.3")
	routerAddr  = addr("198.18.0.2")
	switchAddr  = addr("198.18.0.1")
	switch2Addr = addr("2001:db8::1")
	east, west  = addr("198.18.0.11"), addr("198.18.0.12")
	east6       = addr("2001:db8::11")
	west6       = addr("2001:db8::12")
	withdrawal  netip.Addr
)

type routes = map[netip.Prefix]fib.Action

func via(gateway netip.Addr) fib.Action { return fib.Via(fib.NextHop{Gateway: gateway}) }

func never(gateway netip.Addr) fib.Action {
	return fib.Unsupported.Action(fib.NextHop{Gateway: gateway})
}

func entry(p string, gateway netip.Addr) plan.Entry {
	return plan.Entry{Prefix: prefix(p), Action: via(gateway)}
}

// hosts returns n host routes from first on.
func hosts(first string, n int) (prefixes []netip.Prefix) {
	for a := addr(first); len(prefixes) < n; a = a.Next() {
		prefixes = append(prefixes, netip.PrefixFrom(a, a.BitLen()))
	}
	return prefixes
}

func entriesVia(gateway netip.Addr, prefixes []netip.Prefix) (entries []plan.Entry) {
	for _, p := range prefixes {
		entries = append(entries, plan.Entry{Prefix: p, Action: via(gateway)})
	}
	return entries
}

// pipes is a listener in memory.
type pipes struct {
	conns  chan net.Conn
	closed context.Context
	close  context.CancelFunc
}

func (l *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed.Done():
		return nil, net.ErrClosed
	}
}

func (l *pipes) Close() error   { l.close(); return nil }
func (l *pipes) Addr() net.Addr { return nil }

type pipeFrom struct {
	net.Conn
	from netip.Addr
}

func (p pipeFrom) RemoteAddr() net.Addr { return &net.TCPAddr{IP: p.from.AsSlice(), Port: 1} }

// rig is a running speaker with a router and two switches to expect.
type rig struct {
	*Speaker
	t     *testing.T
	pipes *pipes
	table *fib.Table
	halt  func()

	mu        sync.Mutex
	suspended error
}

func testConfig() Config {
	return Config{
		AS: bgptest.AS, RouterID: ourID, Router: routerAddr, Table: new(fib.Table),
		Switches: []netip.Addr{switchAddr, switch2Addr}, Capacity: plan.Capacity{Slots: 10_000},
	}
}

func newRig(t *testing.T, config Config) *rig {
	r := &rig{t: t, table: config.Table, pipes: &pipes{conns: make(chan net.Conn)}}
	r.pipes.closed, r.pipes.close = context.WithCancel(context.Background())
	config, err := config.resolved()
	require.NoError(t, err)
	r.Speaker, err = newSpeaker(r.pipes, config)
	require.NoError(t, err)
	_, err = r.table.Watch(fib.Watcher{Suspend: func(reason error) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.suspended = reason
		return nil
	}})
	require.NoError(t, err)

	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(t, r.Run(ctx)) })
	r.halt = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(r.halt)
	return r
}

// simulate runs a test in virtual time.
func simulate(t *testing.T, edit func(*Config), test func(t *testing.T, r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		config := testConfig()
		if edit != nil {
			edit(&config)
		}
		test(t, newRig(t, config))
	})
}

// settle lets everything happen that needs no long timer.
func settle() {
	time.Sleep(50 * time.Millisecond)
	synctest.Wait()
}

func (r *rig) dial(from netip.Addr) net.Conn {
	theirs, ours := net.Pipe()
	r.pipes.conns <- pipeFrom{ours, from}
	return theirs
}

func (r *rig) connect(from netip.Addr, options bgptest.Options) *bgptest.Peer {
	p := bgptest.Connect(r.t, r.dial(from), options)
	settle()
	return p
}

// loadedRouter has sent an empty table.
func (r *rig) loadedRouter() *bgptest.Peer {
	p := r.connect(routerAddr, bgptest.Options{})
	p.EndOfRIB()
	require.NoError(r.t, r.suspension())
	return p
}

func (r *rig) suspension() error {
	settle()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.suspended
}

func (r *rig) routes() routes {
	settle()
	return maps.Collect(r.table.All())
}

func (r *rig) entries() routes { return maps.Collect(r.backend.entries.All()) }

func (r *rig) put(entries ...plan.Entry) {
	r.t.Helper()
	_, err := r.backend.Put(entries)
	require.NoError(r.t, err)
}

func (r *rig) delete(prefixes ...netip.Prefix) {
	r.t.Helper()
	_, err := r.backend.Delete(prefixes)
	require.NoError(r.t, err)
}

func held(p *bgptest.Peer) routes {
	settle()
	return p.Routes()
}

func ended(p *bgptest.Peer) bool {
	settle()
	select {
	case <-p.Done:
		return true
	default:
		return false
	}
}

// requireNotified returns the data of the NOTIFICATION that ended the session.
func requireNotified(t *testing.T, p *bgptest.Peer, code, subcode uint8) []byte {
	t.Helper()
	require.True(t, ended(p), "the session is still up")
	n := p.Seen().Notification
	require.NotNil(t, n)
	require.Equal(t, [2]uint8{code, subcode}, [2]uint8{n.ErrorCode, n.ErrorSubcode})
	return n.Data
}
