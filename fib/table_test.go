package fib_test

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/model"
)

var (
	prefix = netip.MustParsePrefix
	east   = fib.Via(fib.NextHop{Label: "east"})
	west   = fib.Via(fib.NextHop{Label: "west"})
)

func TestTableAndEventsAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		prefixes := rapid.SliceOfN(model.Prefixes(t), 1, 20).Draw(t, "prefixes")
		table, want, heard := new(fib.Table), model.Table[fib.Action]{}, model.Table[fib.Action]{}
		_, err := table.Watch(fib.Watcher{
			Before: func(e fib.Event) error {
				action, _ := table.Get(e.Prefix)
				require.True(t, action == e.Old && e.Old == heard[e.Prefix] && e.Old != e.New)
				return nil
			},
			After: func(e fib.Event) {
				if heard[e.Prefix], _ = table.Get(e.Prefix); e.New.IsZero() {
					delete(heard, e.Prefix)
				}
				require.True(t, heard[e.Prefix] == e.New && !e.Refused)
			},
		})
		require.NoError(t, err)
		for range 10 {
			batch := make([]fib.Change, rapid.IntRange(0, 6).Draw(t, "batch"))
			for i := range batch {
				c := fib.Change{
					Prefix: rapid.SampledFrom(prefixes).Draw(t, "prefix"),
					Action: rapid.SampledFrom([]fib.Action{east, west, fib.Local.Action(), {}}).Draw(t, "action"),
				}
				if batch[i], want[c.Prefix] = c, c.Action; c.Action.IsZero() {
					delete(want, c.Prefix)
				}
			}
			require.NoError(t, table.Apply(batch...))
		}
		require.Equal(t, want, heard)
		require.Equal(t, len(want), table.Len())
		for _, a := range model.Edges(prefixes...) {
			p, action, found := want.Lookup(a)
			route, ok := table.LookupRoute(a)
			require.True(t, route == fib.Route{Prefix: p, Action: action} && ok == found)
		}
	})
}

func TestInvalidChangeChangesNothing(t *testing.T) {
	var table fib.Table
	err := table.Apply(fib.Change{Prefix: prefix("10.0.0.0/8"), Action: east}, fib.Change{Action: west})
	require.ErrorIs(t, err, fib.ErrInvalidRoute)
	require.ErrorContains(t, err, "change 2 of 2")
	require.ErrorIs(t, table.Insert(prefix("10.0.0.0/8"), fib.Via()), fib.ErrInvalidRoute)
	require.ErrorIs(t, table.Delete(netip.Prefix{}), fib.ErrInvalidRoute)
	assert.Zero(t, table.Len())
}

func TestRefusal(t *testing.T) {
	var table fib.Table
	var log []string
	_, err := table.Watch(fib.Watcher{After: func(e fib.Event) { log = append(log, fmt.Sprint(e.Prefix, e.Refused)) }})
	require.NoError(t, err)
	no := errors.New("no")
	stop, err := table.Watch(fib.Watcher{Before: func(e fib.Event) error {
		if e.New == west {
			return no
		}
		return nil
	}})
	require.NoError(t, err)

	batch := []fib.Change{
		{Prefix: prefix("::ffff:10.1.1.1/104"), Action: east},
		{Prefix: prefix("11.0.0.0/8"), Action: west},
		{Prefix: prefix("12.0.0.0/8"), Action: east},
	}
	require.ErrorIs(t, table.Apply(batch...), no)
	assert.Equal(t, []string{"10.0.0.0/8 false", "11.0.0.0/8 true"}, log)
	assert.Equal(t, 1, table.Len())
	stop()
	stop()
	require.NoError(t, table.Apply(batch...))
	assert.Equal(t, 3, table.Len())
}

func TestSuspend(t *testing.T) {
	var table fib.Table
	lost, stuck := errors.New("lost"), errors.New("stuck")
	require.NoError(t, table.Suspend(lost))
	_, err := table.Watch(fib.Watcher{Suspend: func(error) error { return stuck }})
	require.ErrorIs(t, err, stuck)

	var heard []error
	_, err = table.Watch(fib.Watcher{Suspend: func(reason error) error {
		heard = append(heard, reason)
		return nil
	}})
	require.NoError(t, err)
	require.NoError(t, errors.Join(table.Resume(), table.Resume()))
	assert.Equal(t, []error{lost, nil}, heard)
}

func TestBatchWatcher(t *testing.T) {
	var table fib.Table
	var log []string
	var refusal error
	var stop func()
	stop, err := table.Watch(fib.Watcher{
		BeforeBatch: func(changes []fib.Change) error {
			log = append(log, fmt.Sprint(changes, table.Len()))
			return refusal
		},
		AfterBatch: func(changed int) {
			log = append(log, fmt.Sprint(changed, table.Len()))
			if table.Len() == 0 {
				stop()
			}
		},
	})
	require.NoError(t, err)
	ten, eleven := prefix("10.0.0.0/8"), prefix("11.0.0.0/8")
	require.NoError(t, table.Apply(fib.Change{Prefix: prefix("::ffff:10.1.1.1/104"), Action: east}, fib.Change{Prefix: eleven}))
	require.NoError(t, table.Insert(ten, east), "changes nothing")
	refusal = errors.New("no")
	require.ErrorIs(t, table.Insert(eleven, west), refusal)
	refusal = nil

	stopOther, err := table.Watch(fib.Watcher{Before: func(fib.Event) error { panic("oops") }})
	require.NoError(t, err)
	require.Panics(t, func() { _ = table.Insert(ten, west) })
	stopOther()
	require.NoError(t, table.Delete(ten))
	require.NoError(t, table.Insert(ten, west), "is not heard")
	assert.Equal(t, []string{
		"[{10.0.0.0/8 east} {11.0.0.0/8 none}] 0", "1 1",
		"[{11.0.0.0/8 west}] 1",
		"[{10.0.0.0/8 west}] 1", "0 1",
		"[{10.0.0.0/8 none}] 1", "1 0",
	}, log)
}

func TestLinkLocalGatewaysKeepTheirZones(t *testing.T) {
	hop := func(gateway string, index int) fib.NextHop {
		return fib.NextHop{Gateway: netip.MustParseAddr(gateway), Interface: index}
	}
	left, right := hop("fe80::1%eth0", 0), hop("fe80::1%eth1", 0)
	assert.False(t, fib.Via(left) == fib.Via(right))
	assert.Equal(t, "fe80::1%eth0,fe80::1%eth1", fib.Via(right, left).String())
	assert.True(t, fib.Via(hop("fe80::1%eth0", 2)) == fib.Via(hop("fe80::1", 2)))
	assert.True(t, fib.Via(hop("2001:db8::1%eth0", 0)) == fib.Via(hop("2001:db8::1", 0)))
}
