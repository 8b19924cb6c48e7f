package fib_test

import (
	"errors"
	"maps"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
)

func TestLoadRemoveAndClone(t *testing.T) {
	a, b := prefix("10.0.0.0/8"), prefix("2001:db8::/32")
	var table fib.Table
	require.ErrorIs(t, table.Load([]fib.Route{{Prefix: a, Action: east}, {Prefix: b}}), fib.ErrInvalidRoute)
	require.ErrorIs(t, table.Load([]fib.Route{{Prefix: a, Action: east}, {Action: east}}), fib.ErrInvalidRoute)
	assert.Zero(t, table.Len())
	require.NoError(t, table.Load([]fib.Route{{Prefix: a, Action: east}, {Prefix: b, Action: east}, {Prefix: a, Action: west}}))

	no := errors.New("no")
	stop, err := table.Watch(fib.Watcher{Before: func(fib.Event) error { return no }})
	require.NoError(t, err)
	_, found, err := table.Remove(a)
	require.ErrorIs(t, err, no)
	assert.False(t, found)
	clone := table.Clone()
	stop()

	for _, want := range []fib.Action{west, {}} {
		old, found, err := table.Remove(a)
		require.NoError(t, err)
		assert.True(t, old == want && found == !want.IsZero())
	}
	_, _, err = table.Remove(netip.Prefix{})
	require.ErrorIs(t, err, fib.ErrInvalidRoute)
	assert.Equal(t, map[netip.Prefix]fib.Action{a: west, b: east}, maps.Collect(clone.All()))

	actions, ok := make([]fib.Action, 2), make([]bool, 2)
	clone.LookupBatch4([][4]byte{{10, 1, 2, 3}, {11}}, actions, ok)
	assert.Equal(t, []fib.Action{west, {}}, actions)
	assert.Equal(t, []bool{true, false}, ok)
	clone.LookupBatch6([][16]byte{b.Addr().As16(), a.Addr().As16()}, actions, ok)
	assert.Equal(t, []fib.Action{east, west}, actions)
}
