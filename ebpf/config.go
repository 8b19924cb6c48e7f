package ebpf

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/internal/xdp"
)

// Config is the settings of a [Backend]. It is a plain value. The zero Config
// is valid, and gives a table that holds nothing.
type Config struct {
	// Capacity is the size of the table, at most 4,000,000 slots.
	Capacity plan.Capacity
	// SampleRate is how many packets one sampled destination stands for, on
	// average. Zero means 100, and a negative rate turns sampling off. The
	// cache's own SampleRate applies only to lookups in Go.
	SampleRate int
	// Layout is how the entries are kept.
	Layout Layout
	// Miss is where misses and punts go.
	Miss MissMode
	// MissDevice names the interface for [MissRedirect], and is otherwise empty.
	MissDevice string
	// Lease is how long the program goes on forwarding without a call to
	// [Backend.RenewLease], which a running cache makes ten times a second.
	// Zero means 3 seconds, and a negative duration means for ever, which suits
	// a cache that is refreshed by hand and not run.
	Lease time.Duration
	// Waive names what hits may skip. By default the packets that the kernel
	// would filter, translate, encrypt or shape are left to it.
	Waive Waiver
	// Logger hears why an interface or a next hop is left to the slow path. With
	// nil, nothing is logged.
	Logger *slog.Logger
}

const (
	defaultSampleRate = 100
	defaultLease      = 3 * time.Second
)

func (c Config) options() (xdp.Options, error) {
	if err := errors.Join(layouts.check(c.Layout), misses.check(c.Miss)); err != nil {
		return xdp.Options{}, err
	}
	if (c.Miss == MissRedirect) != (c.MissDevice != "") {
		return xdp.Options{}, fmt.Errorf("ebpf: the miss mode %q and a miss device go together, but the mode is %q and the device %q",
			MissRedirect, c.Miss, c.MissDevice)
	}
	return xdp.Options{
		Capacity:   c.Capacity,
		Array:      c.Layout == LayoutArray,
		Miss:       xdpMisses[c.Miss],
		SampleRate: cmp.Or(c.SampleRate, defaultSampleRate),
		Lease:      cmp.Or(c.Lease, defaultLease),
	}, nil
}

// Layout is a way to keep entries in maps. The zero Layout is [LayoutLPM].
type Layout uint8

// The layouts, whose text forms are "lpm" and "array".
const (
	// LayoutLPM uses the kernel's LPM_TRIE maps. It takes memory only for the
	// entries present, and is a fair stand-in for a TCAM, but a lookup walks
	// the trie bit by bit.
	LayoutLPM Layout = iota
	// LayoutArray is a multibit trie in arrays shared with the program. It is
	// several times as fast, and takes 256 bytes of kernel memory for each slot
	// from the start, which is enough for any set of entries.
	LayoutArray
)

var layouts = enum[Layout]{"layout", []string{"lpm", "array"}}

// String returns the layout's text form.
func (l Layout) String() string { return layouts.name(l) }

// MarshalText returns the layout's text form.
func (l Layout) MarshalText() ([]byte, error) { return []byte(l.String()), layouts.check(l) }

// UnmarshalText reads a layout's text form.
func (l *Layout) UnmarshalText(text []byte) error { return layouts.parse(text, l) }

// MissMode says where the program sends a packet that it looks up but does not
// forward. The zero MissMode is [MissStack].
type MissMode uint8

// The miss modes, whose text forms are "stack", "fib" and "redirect".
const (
	// MissStack passes the packet to the kernel's stack.
	MissStack MissMode = iota
	// MissFIB asks the kernel's tables through bpf_fib_lookup, forwards the
	// packet like a hit if they name a known neighbour, and otherwise passes.
	// During a bypass all go to the stack.
	MissFIB
	// MissRedirect sends the frame, its headers unchanged, out of
	// [Config.MissDevice]: a TAP device that a slow path in Go reads, or a link
	// to a central engine. What the device cannot take goes to the stack.
	// Hits then choose among next hops by fib.Flow.Hash, and ICMP errors on such
	// a route are punted, for the slow path to send after the flow that they quote.
	MissRedirect
)

var (
	misses    = enum[MissMode]{"miss mode", []string{"stack", "fib", "redirect"}}
	xdpMisses = [...]xdp.Miss{MissStack: xdp.MissStack, MissFIB: xdp.MissFIB, MissRedirect: xdp.MissRedirect}
)

// String returns the miss mode's text form.
func (m MissMode) String() string { return misses.name(m) }

// MarshalText returns the miss mode's text form.
func (m MissMode) MarshalText() ([]byte, error) { return []byte(m.String()), misses.check(m) }

// UnmarshalText reads a miss mode's text form.
func (m *MissMode) UnmarshalText(text []byte) error { return misses.parse(text, m) }

// Mode says where on an interface the program runs. The zero Mode is [ModeAuto].
type Mode uint8

// The modes, whose text forms are "auto", "native", "generic" and "tc".
const (
	// ModeAuto is [ModeTC], with native XDP in front of it on a card whose
	// driver can redirect and shows VLAN tags. What XDP cannot send on, traffic
	// control does. On a kernel that has no hook there, it is [ModeGeneric].
	ModeAuto Mode = iota
	// ModeNative is XDP in the driver and nothing else, for the interface and
	// the VLANs on it. It is much the fastest on hardware.
	ModeNative
	// ModeGeneric is XDP at the start of the stack, with any driver. It cannot
	// see a VLAN tag that has been stripped, nor send to a bridge.
	ModeGeneric
	// ModeTC runs at the ingress of traffic control, on the interface and on
	// every VLAN, macvlan, bond and bridge above it. It works with any driver,
	// and leaves tags, checksums and segmentation to the kernel.
	ModeTC
)

var modes = enum[Mode]{"XDP mode", []string{"auto", "native", "generic", "tc"}}

func (m Mode) usesTC() bool { return m == ModeAuto || m == ModeTC }

// String returns the mode's text form.
func (m Mode) String() string { return modes.name(m) }

// MarshalText returns the mode's text form.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), modes.check(m) }

// UnmarshalText reads a mode's text form.
func (m *Mode) UnmarshalText(text []byte) error { return modes.parse(text, m) }

// An enum names the values of a type, from 0 up.
type enum[T ~uint8] struct {
	what  string
	names []string
}

func (e enum[T]) name(v T) string {
	if int(v) < len(e.names) {
		return e.names[v]
	}
	return fmt.Sprintf("%s(%d)", e.what, uint8(v))
}

func (e enum[T]) check(v T) error {
	if int(v) >= len(e.names) {
		return fmt.Errorf("ebpf: unknown %s %d", e.what, uint8(v))
	}
	return nil
}

func (e enum[T]) parse(text []byte, v *T) error {
	i := slices.Index(e.names, strings.ToLower(string(text)))
	if i < 0 {
		return fmt.Errorf("ebpf: unknown %s %q: choose from %s", e.what, text, strings.Join(e.names, ", "))
	}
	*v = T(i)
	return nil
}
