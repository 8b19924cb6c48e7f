package ebpf

import (
	"encoding"
	"fmt"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/xdp"
)

type text interface {
	encoding.TextMarshaler
	encoding.TextUnmarshaler
	fmt.Stringer
}

func testText[T ~uint8, P interface {
	*T
	text
}](t *testing.T, want map[string]T) {
	for name, value := range want {
		var got T
		require.NoError(t, P(&got).UnmarshalText([]byte(name)))
		require.Equal(t, value, got)
		back, err := P(&got).MarshalText()
		require.NoError(t, err)
		require.Equal(t, name, string(back))
		require.ErrorContains(t, P(&got).UnmarshalText([]byte("other")), name, "the error lists the choices")
		require.Equal(t, value, got)
	}
	unknown := T(len(want))
	_, err := P(&unknown).MarshalText()
	require.ErrorContains(t, err, "unknown")
	require.Contains(t, P(&unknown).String(), fmt.Sprintf("(%d)", len(want)))
}

func TestText(t *testing.T) {
	testText(t, map[string]Layout{"lpm": LayoutLPM, "array": LayoutArray})
	testText(t, map[string]MissMode{"stack": MissStack, "fib": MissFIB, "redirect": MissRedirect})
	testText(t, map[string]Mode{"auto": ModeAuto, "native": ModeNative, "generic": ModeGeneric, "tc": ModeTC})
}

func TestBadConfig(t *testing.T) {
	for want, config := range map[string]Config{
		"negative capacity":     {Capacity: plan.Capacity{Slots: -1}},
		"over the limit of 400": {Capacity: plan.Capacity{Slots: xdp.MaxSlots + 1}},
		"a sample rate of":      {SampleRate: xdp.MaxSampleRate + 1},
		"unknown layout 9":      {Layout: 9},
		"unknown miss mode 9":   {Miss: 9},
		`the device ""`:         {Miss: MissRedirect},
		`the mode is "stack"`:   {MissDevice: "tap0"},
	} {
		_, err := New(config)
		require.ErrorContains(t, err, want)
	}
}

func TestSupports(t *testing.T) {
	via := func(gateway string, ifindex int) fib.Action {
		return fib.Via(fib.NextHop{Gateway: netip.MustParseAddr(gateway), Interface: ifindex})
	}
	group := func(n int) fib.Action {
		var hops []fib.NextHop
		for i := range n {
			hops = append(hops, fib.NextHop{Gateway: netip.MustParseAddr("198.18.0.2"), Interface: i})
		}
		return fib.Via(hops...)
	}
	var b *Backend
	for _, action := range []fib.Action{
		fib.Drop.Action(), via("198.18.0.2", 0), via("240.0.0.2", 3), via("2001:db8::2", 0), via("fe80::2", 3), via("169.254.0.1", 3), group(64),
	} {
		require.True(t, b.Supports(action), action)
	}
	for _, action := range []fib.Action{
		{}, fib.Unnamed(), fib.Connected.Action(fib.NextHop{Interface: 3}), fib.Via(fib.NextHop{Interface: 3}),
		fib.Via(fib.NextHop{Gateway: netip.MustParseAddr("198.18.0.2"), Label: "tunnel"}),
		via("fe80::2", 0), via("0.0.0.0", 3), via("224.0.0.2", 3), via("127.0.0.1", 1), via("198.18.0.2", -1), group(65),
	} {
		require.False(t, b.Supports(action), action)
	}
}
