package fib

import (
	"math"
	"net/netip"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func gateway(addr string, weight uint32) NextHop {
	return NextHop{Gateway: netip.MustParseAddr(addr), Weight: weight}
}

func TestEqualActionsAreOneValue(t *testing.T) {
	classes := [][]Action{
		{{}, Via(), Kind(99).Action()},
		{Via(gateway("10.0.0.1", 0)), Via(gateway("::ffff:10.0.0.1", 7)), Via(gateway("10.0.0.1", math.MaxUint32), gateway("10.0.0.1", 1))},
		{Via(gateway("10.0.0.1", 2), gateway("2001:db8::1%eth0", 4)), Via(gateway("2001:db8::1", 1), gateway("10.0.0.1", 0), gateway("2001:db8::1", 1))},
		{Via(gateway("10.0.0.1", 1), gateway("fe80::1", 1))},
		{Via(gateway("::", 1))},
		{Via(NextHop{})},
		{Via(NextHop{Interface: 1})},
		{Via(NextHop{Label: "drop"})},
		{Connected.Action(NextHop{Interface: 1})},
		{Drop.Action(), Drop.Action(gateway("10.0.0.1", 0))},
		{Unnamed()},
		{Unnamed()},
	}
	for i, class := range classes {
		for j, other := range classes {
			for _, action := range class {
				assert.Equal(t, i == j, action == other[0], "%v and %v", action, other[0])
			}
		}
	}
}

func TestOnlyForwardAndDropAreCacheable(t *testing.T) {
	for kind := range Unsupported + 1 {
		assert.Equal(t, kind == Forward || kind == Drop, kind.Action(NextHop{Interface: 1}).Cacheable(), kind)
	}
}

func TestString(t *testing.T) {
	for want, action := range map[string]Action{
		"none":                        {},
		"unnamed":                     Unnamed(),
		"drop":                        Drop.Action(),
		"connected if2":               Connected.Action(NextHop{Interface: 2}),
		"10.0.0.1*3,fe80::1@core@if2": Via(NextHop{Gateway: netip.MustParseAddr("fe80::1"), Label: "core", Interface: 2}, gateway("10.0.0.1", 3)),
	} {
		assert.Equal(t, want, action.String())
	}
}

func TestFlowsSpreadByWeight(t *testing.T) {
	action := Via(gateway("10.0.0.1", 1), gateway("10.0.0.2", 2), gateway("10.0.0.3", 5))
	assert.Equal(t, action.NextHops()[0], action.Pick(1<<29-1))
	assert.Equal(t, action.NextHops()[1], action.Pick(1<<29))
	assert.Equal(t, action.NextHops()[2], action.Pick(math.MaxUint32))
	assert.Zero(t, Unnamed().Pick(0))

	const flows = 8000
	for name, next := range map[string]func(*Flow){
		"source":      func(f *Flow) { f.Source = f.Source.Next() },
		"destination": func(f *Flow) { f.Destination = f.Destination.Next() },
		"port":        func(f *Flow) { f.SourcePort++ },
	} {
		for _, addr := range []netip.Addr{netip.MustParseAddr("10.0.0.0"), netip.MustParseAddr("2001:db8::")} {
			flow, shares := Flow{Source: addr, Destination: addr}, map[uint32]float64{}
			for range flows {
				next(&flow)
				shares[action.Pick(flow.Hash()).Weight] += 8.0 / flows
			}
			assert.InDeltaMapValues(t, map[uint32]float64{1: 1, 2: 2, 5: 5}, shares, 0.15, "by %s from %v", name, addr)
		}
	}
}

func TestUnusedActionsAreForgotten(t *testing.T) {
	kept := Via(NextHop{Label: "kept"})
	for i := range 10_000 {
		Via(NextHop{Label: strconv.Itoa(i)})
	}
	assert.Eventually(t, func() bool {
		runtime.GC()
		interned.Lock()
		defer interned.Unlock()
		return len(interned.actions) < 100
	}, time.Minute, time.Millisecond)
	assert.True(t, kept == Via(NextHop{Label: "kept"}))
}
