package xdp

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// A fixture is a datapath with ports 1 and 2, whose actions are numbered.
type fixture struct {
	*Datapath
	tb testing.TB
}

// action returns the action that leads to the MAC address n on port 2.
func action(n int) fib.Action { return fib.Via(fib.NextHop{Label: strconv.Itoa(n)}) }

func newFixture(tb testing.TB, options Options) *fixture {
	testenv.NeedRoot(tb)
	f := &fixture{tb: tb}
	var err error
	f.Datapath, err = New(options, f)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, f.Close()) })
	require.NoError(tb, f.SetPort(Port{Ifindex: 1, MTU4: 1500, MTU6: 1500, Flags: Receives}))
	require.NoError(tb, f.SetPort(Port{Ifindex: 2, MTU4: 1500, MTU6: 1500, Flags: TakesGeneric}))
	return f
}

func (f *fixture) Bind(a fib.Action) (Target, error) {
	n, err := strconv.Atoi(a.NextHops()[0].Label)
	if err != nil {
		return 0, err
	}
	adjacency, err := f.NewAdjacency()
	if err == nil {
		var mac [6]byte
		binary.BigEndian.PutUint32(mac[:], uint32(n))
		f.SetAdjacency(adjacency, mac, 2)
	}
	return adjacency, err
}

func (f *fixture) Unbind(_ fib.Action, t Target) { f.Release(t) }

func (f *fixture) put(p netip.Prefix, a fib.Action) {
	_, err := f.Put([]plan.Entry{{Prefix: p, Action: a}})
	require.NoError(f.tb, err)
}
