package bgp

import (
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/lpm"
)

// Backend is a [cache.Backend] on the switches of a [Speaker].
//
// A write only notes what the switches should hold, and never waits for one.
// Each switch is then sent the difference from what it has, withdrawals first,
// so that its entries never nest and never exceed the capacity. One that
// connects is sent them all.
//
// Get it from [Speaker.Backend]; the zero Backend is not usable. All methods
// are safe for concurrent use.
type Backend struct {
	config   Config
	capacity plan.Capacity
	holdDown time.Duration

	entries lpm.Table[fib.Action]
	serving atomic.Uint32 // the kinds of entry that some switch is being sent

	mu       sync.Mutex // never held while waiting for a switch
	used     [2]int     // slots, by poolOf
	feeds    []*feed
	bypassed bool
	lapsed   bool // the lease has run out
	expiry   time.Time
	lease    *time.Timer
}

var (
	_ cache.Backend = (*Backend)(nil)
	_ cache.Filter  = (*Backend)(nil)
	_ cache.Matcher = (*Backend)(nil)
	_ cache.Leaser  = (*Backend)(nil)
)

func newBackend(config Config) *Backend {
	b := &Backend{config: config, capacity: config.Capacity, holdDown: holdDownTime}
	b.capacity.Disjoint = true
	b.capacity.IPv4Lengths = withoutDefault(b.capacity.IPv4Lengths)
	b.capacity.IPv6Lengths = withoutDefault(b.capacity.IPv6Lengths)
	b.publish()
	return b
}

// withoutDefault leaves length 0 to the switch's own route to the slow path.
func withoutDefault(lengths plan.Lengths) plan.Lengths {
	rest := plan.LengthRange(1, 0)
	for bits := 1; bits <= 128; bits++ {
		if lengths.Has(bits) {
			rest = rest.Union(plan.LengthRange(bits, bits))
		}
	}
	return rest
}

// Capacity returns [Config.Capacity], made disjoint and without length 0.
func (b *Backend) Capacity() plan.Capacity { return b.capacity }

// Supports reports whether the action forwards to one gateway, without a label,
// that is neither the slow path, nor a switch, nor link-local in IPv6.
func (b *Backend) Supports(action fib.Action) bool {
	hops := action.NextHops()
	return action.Kind() == fib.Forward && len(hops) == 1 && hops[0].Label == "" && b.config.worthASlot(hops[0].Gateway)
}

// gatewayOf takes an action that the backend supports.
func gatewayOf(action fib.Action) netip.Addr { return action.Pick(0).Gateway }

func poolOf(prefix netip.Prefix) int { return prefix.Addr().BitLen() / 128 }

// Put implements [cache.Backend]. Whoever calls it, it refuses a default route,
// a punt, and an entry that would nest or not fit.
func (b *Backend) Put(entries []plan.Entry) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, e := range entries {
		if err := b.put(e); err != nil {
			return i, fmt.Errorf("bgp: cannot announce %v: %w", e.Prefix, err)
		}
	}
	return len(entries), nil
}

func (b *Backend) put(e plan.Entry) error {
	prefix, err := cidr.Prefix(e.Prefix)
	switch {
	case err != nil:
		return err
	case !b.capacity.Takes(prefix):
		return errors.New("the switches take no entry of that length")
	case e.Punt():
		return errors.New("BGP has no punts")
	case !b.Supports(e.Action):
		return fmt.Errorf("the switches cannot carry out %q", e.Action)
	}
	if _, replacing := b.entries.Get(prefix); !replacing {
		if err := b.reserve(prefix); err != nil {
			return err
		}
	}
	err = b.entries.Insert(prefix, e.Action)
	b.changed(prefix)
	return err
}

// reserve takes the slots for one more entry.
func (b *Backend) reserve(prefix netip.Prefix) error {
	for _, overlapping := range []iter.Seq2[netip.Prefix, fib.Action]{b.entries.Supernets(prefix), b.entries.Subnets(prefix)} {
		for other := range overlapping {
			return fmt.Errorf("it would nest with %v", other)
		}
	}
	slots, pool := b.capacity.SlotsFor(prefix), &b.used[poolOf(prefix)]
	if slots > b.capacity.Slots-b.used[0]-b.used[1] || slots > b.capacity.PoolFor(prefix)-*pool {
		return cache.ErrNoRoom
	}
	*pool += slots
	return nil
}

// Delete implements [cache.Backend].
func (b *Backend) Delete(prefixes []netip.Prefix) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, p := range prefixes {
		prefix, err := cidr.Prefix(p)
		if err != nil {
			return i, fmt.Errorf("bgp: cannot withdraw %v: %w", p, err)
		}
		b.remove(prefix)
	}
	return len(prefixes), nil
}

func (b *Backend) remove(prefix netip.Prefix) {
	if _, present, _ := b.entries.Remove(prefix); present { // it is valid
		b.used[poolOf(prefix)] -= b.capacity.SlotsFor(prefix)
		b.changed(prefix)
	}
}

// Clear implements [cache.Backend].
func (b *Backend) Clear() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for prefix := range b.entries.All() {
		b.remove(prefix)
	}
	return nil
}

// Barrier returns at once. BGP has none, and entries that do not nest need none
// among themselves. [PeerStats.Lag] says how far a switch is behind.
func (b *Backend) Barrier() error { return nil }

// SetBypass withdraws every entry from the switches, or announces them again.
func (b *Backend) SetBypass(on bool) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setState(on, b.lapsed)
	return nil
}

// RenewLease implements [cache.Leaser]. From the first call on, the entries are
// withdrawn if [Config.MaxLag] passes without another.
func (b *Backend) RenewLease() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.expiry = time.Now().Add(b.config.MaxLag)
	b.setState(b.bypassed, false)
	if b.lease == nil {
		b.lease = time.AfterFunc(b.config.MaxLag, b.checkLease)
	} else {
		b.lease.Reset(b.config.MaxLag)
	}
	return nil
}

func (b *Backend) checkLease() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setState(b.bypassed, !time.Now().Before(b.expiry))
}

// Match says what a switch does with addr once it has caught up. It misses if no
// switch that can take the entry is connected, unless there are to be none.
func (b *Backend) Match(addr netip.Addr) (fib.Action, cache.Result) {
	action, ok := b.entries.Lookup(addr)
	if !ok || kinds(b.serving.Load())&kindOfRoute(addr.Unmap(), gatewayOf(action)) == 0 {
		return fib.Action{}, cache.Miss
	}
	return action, cache.Hit
}

func (b *Backend) on() bool { return !b.bypassed && !b.lapsed }

func (b *Backend) setState(bypassed, lapsed bool) {
	was := b.on()
	b.bypassed, b.lapsed = bypassed, lapsed
	if b.on() == was {
		return
	}
	b.publish()
	for prefix := range b.entries.All() {
		b.changed(prefix)
	}
}

// publish tells Match, which takes no lock, of the state and the switches.
func (b *Backend) publish() {
	var serving kinds
	for _, f := range b.feeds {
		serving |= f.carries
	}
	if len(b.config.Switches) == 0 {
		serving = everyKind
	}
	if !b.on() {
		serving = 0
	}
	b.serving.Store(uint32(serving))
}

func (b *Backend) changed(prefix netip.Prefix) {
	for _, f := range b.feeds {
		f.reconsider(prefix)
	}
}

// attach starts the feed of a switch that holds nothing.
func (b *Backend) attach(carries kinds) *feed {
	b.mu.Lock()
	defer b.mu.Unlock()
	f := newFeed(b, carries)
	for prefix := range b.entries.All() {
		f.reconsider(prefix)
	}
	b.feeds = append(b.feeds, f)
	b.publish()
	return f
}

func (b *Backend) detach(f *feed) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.feeds = slices.DeleteFunc(b.feeds, func(other *feed) bool { return other == f })
	b.publish()
}
