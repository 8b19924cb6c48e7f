package ebpf

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/guard"
	"github.com/hotfib/hotfib/internal/xdp"
)

// Backend is a fast table in the kernel, at XDP or traffic control. It is a [cache.Backend], [cache.Filter],
// [cache.Counter], [cache.Sampler] and [cache.Leaser].
//
// Make one with [New]; the zero Backend is not usable. Its methods are safe for
// concurrent use. After Close, those that can fail wrap [os.ErrClosed].
type Backend struct {
	path     *xdp.Datapath
	follower *follower
	guard    *guard.Guard
	lease    lease
}

var _ interface {
	cache.Backend
	cache.Filter
	cache.Counter
	cache.Sampler
	cache.Leaser
} = (*Backend)(nil)

// New returns an empty table that is on no interface yet. It belongs to the
// network namespace of the calling thread, whichever thread uses it later.
//
// The error names any missing capability and wraps [os.ErrPermission]. On
// systems other than Linux it wraps [errors.ErrUnsupported].
func New(config Config) (*Backend, error) {
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	f := new(follower)
	path, err := xdp.New(options, f)
	if err != nil {
		return nil, err
	}
	b := &Backend{path: path, follower: f, lease: lease{extend: path.RenewLease, alive: f.alive, length: options.Lease}}
	if b.guard, err = f.start(path, config); err != nil {
		return nil, errors.Join(fmt.Errorf("ebpf: %w", err), b.Close())
	}
	return b, nil
}

// Attach starts forwarding the packets that arrive on an Ethernet interface.
// They may leave by any interface, attached or not. It lasts until Close: an
// interface that is deleted is attached again when another has its name.
//
// Attach never displaces an XDP program: if the interface has one, and the mode
// is not [ModeTC], the error wraps [os.ErrExist]. So it does if this or another
// backend is attached there.
func (b *Backend) Attach(interfaceName string, mode Mode) error {
	if err := modes.check(mode); err != nil {
		return err
	}
	if err := b.follower.attach(interfaceName, mode); err != nil {
		return fmt.Errorf("ebpf: attaching to %q: %w", interfaceName, err)
	}
	b.guard.Sync()
	return nil
}

// Close takes the program off every interface and frees the table. Close the
// cache first. A second call does nothing.
func (b *Backend) Close() error {
	b.lease.close()
	return errors.Join(b.follower.close(), b.path.Close())
}

// Capacity returns [Config.Capacity].
func (b *Backend) Capacity() plan.Capacity { return b.path.Capacity() }

// Supports reports whether the action is a drop, or forwards to at most 64 next
// hops that each have a unicast gateway and no label. A gateway without an
// interface is sought on the one link whose subnet holds it, so a link-local
// gateway needs its interface.
func (b *Backend) Supports(action fib.Action) bool { return supports(action) }

func supports(action fib.Action) bool {
	if action.Kind() != fib.Forward {
		return action.Kind() == fib.Drop
	}
	hops := action.NextHops()
	for _, hop := range hops {
		usable := hop.Gateway.IsGlobalUnicast() || hop.Gateway.IsLinkLocalUnicast() && hop.Interface != 0
		if !usable || hop.Label != "" || hop.Interface < 0 {
			return false
		}
	}
	return len(hops) > 0 && len(hops) <= xdp.MaxMembers
}

// Put adds or replaces entries in order, and returns how many it wrote. An
// entry whose neighbour the kernel knows forwards at once. For any other, the
// kernel is asked to resolve it, and packets are punted until it has.
func (b *Backend) Put(entries []plan.Entry) (int, error) { return b.path.Put(entries) }

// Delete removes entries in order, and returns how many prefixes it dealt with.
func (b *Backend) Delete(prefixes []netip.Prefix) (int, error) { return b.path.Delete(prefixes) }

// Barrier makes the lookups under way miss. It is one atomic addition.
func (b *Backend) Barrier() error { return b.path.Barrier() }

// SetBypass makes every lookup miss, or ends that. It makes no system call, and
// fails only after Close.
func (b *Backend) SetBypass(on bool) error { return b.path.SetBypass(on) }

// Clear removes every entry.
func (b *Backend) Clear() error { return b.path.Clear() }

// Counts returns exact totals of the packets that were looked up, which leaves
// out those that the package overview lists as passed on sight. A packet whose
// entry could not be carried out, as for want of a neighbour, counts as a punt.
// One that GRO has merged, or that is yet to be segmented, counts as its segments.
func (b *Backend) Counts() (cache.Counts, error) { return b.path.Counts() }

// ReadSamples passes to record the destinations sampled since the last call,
// from among the packets that Counts counts. Up to 174,762 can wait.
func (b *Backend) ReadSamples(record func(addr netip.Addr, weight uint64)) error {
	return b.path.ReadSamples(record)
}

// RenewLease starts [Config.Lease] afresh. While the lease has run out, every
// packet misses and goes to the kernel's stack, whatever the miss mode.
//
// If an earlier renewal has run out, the new one starts up to half a second
// later, so that a process that wakes from a hang can first catch up on routes.
// It does nothing while the backend has stalled in following links, neighbours
// and firewalls, as it does when its logger blocks.
func (b *Backend) RenewLease() error { return b.lease.renew() }
