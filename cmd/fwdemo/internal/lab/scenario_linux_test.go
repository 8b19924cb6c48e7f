package lab

import (
	"context"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func closeAtEnd(tb testing.TB, closer func() error) {
	tb.Cleanup(func() { assert.NoError(tb, closer()) })
}

func testNetwork(tb testing.TB) *network {
	tb.Helper()
	testenv.NeedRoot(tb)
	n, err := newNetwork()
	require.NoError(tb, err)
	closeAtEnd(tb, n.close)
	return n
}

// kernelScenario changes routes in the router's kernel, and waits for no cache.
func kernelScenario(t *testing.T, n *network) *scenario {
	t.Helper()
	traffic, err := newTraffic(n)
	require.NoError(t, err)
	closeAtEnd(t, traffic.close)
	return &scenario{traffic: traffic, network: n, change: func(_ context.Context, c fib.Change) error { return n.changeKernel(c) }}
}

func noRefresh(context.Context) error { return nil }

// The lab's model is checked against a router that has no part of ours.
func TestPlainKernelPassesTheScenario(t *testing.T) {
	s := kernelScenario(t, testNetwork(t))
	require.NoError(t, s.play(t.Context(), noRefresh))
	tally, err := s.result()
	require.NoError(t, err)
	assert.Greater(t, tally.Sent, 1000)
	assert.Equal(t, tally.Sent, tally.Delivered)
	assert.Positive(t, tally.Blackholed)
	assert.Positive(t, s.tcpBytes)
}

func TestEverySinkNoticesWhatIsNotMeantForIt(t *testing.T) {
	n := testNetwork(t)
	s := kernelScenario(t, n)
	require.NoError(t, s.apply(t.Context(), firstRoutes()...))
	wrong := func() int { tally, _ := s.result(); return tally.Wrong }
	noticed := func(what string, send func()) {
		before := wrong()
		send()
		require.Eventually(t, func() bool { return wrong() > before }, patience, time.Millisecond, what)
	}
	for sink := source + 1; sink <= sinks; sink++ {
		other := 1 + sink%sinks
		for _, f := range families {
			to := f.addr(streamAddr(sink))
			for _, flow := range []fib.Flow{pingFlow(to), udpFlow(to)} {
				noticed("another sink's probe", func() { require.NoError(t, s.send(t.Context(), flow, via(other))) })
				noticed("a blackholed probe", func() { require.NoError(t, s.send(t.Context(), flow, blackhole)) })
			}
			astray := n.changeFor(route{prefix: netip.PrefixFrom(streamAddr(other), 32), to: via(sink)}, f)
			require.NoError(t, n.changeKernel(astray))
			noticed("another sink's segment", func() {
				assert.ErrorContains(t, new(streams).connect(t.Context(), n, other, f), "refused")
			})
			require.NoError(t, n.changeKernel(fib.Change{Prefix: astray.Prefix}))
		}
	}
	tally, err := s.result()
	assert.ErrorContains(t, err, "for sink2 reached sink1")
	assert.Zero(t, tally.Delivered)
}

func TestScenarioCatchesEachStaleRoute(t *testing.T) {
	for i, stale := range changes {
		t.Run(stale.prefix.String(), func(t *testing.T) {
			n := testNetwork(t)
			s := kernelScenario(t, n)
			s.patience = time.Second // a stale blackhole loses packets
			require.NoError(t, s.apply(t.Context(), append(firstRoutes(), changes[:i]...)...))
			s.change = func(context.Context, fib.Change) error { return nil }
			require.NoError(t, s.apply(t.Context(), stale))
			if s.deliverRound(t.Context(), i+1) == nil {
				assert.Eventually(t, func() bool { _, err := s.result(); return err != nil }, patience, time.Millisecond)
			}
		})
	}
}
