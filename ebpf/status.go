package ebpf

import (
	"net/netip"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/xdp"
)

// Interface is the state of a device whose incoming packets are to be
// forwarded. It is a plain value, and its texts are for people.
type Interface struct {
	Name string
	// Index is 0 for an interface that was named and is gone.
	Index int
	// Mode is the one in effect, or [ModeAuto] if no program sees its packets.
	Mode Mode
	// Above is empty for a device that was given to [Backend.Attach]. For any
	// other it names the one whose frames the kernel hands to it.
	Above string
	// Obstacle says why its packets are left to the kernel, or is empty. It does
	// not repeat what a [Waiver] can waive.
	Obstacle string
	// Note is a remark that costs no hits, such as why XDP is not used.
	Note string
}

// Interfaces returns the attached interfaces and the devices above them, sorted
// by name. Like the other methods that only report, it never waits for the log.
func (b *Backend) Interfaces() []Interface { return b.follower.interfaces() }

// Describe is [fib.Action.String] with the names of interfaces for their indexes.
func (b *Backend) Describe(action fib.Action) string { return b.follower.describe(action) }

// Obstacles says why packets for an address would not be hits, although an
// entry with the action covered it. With the zero action it judges the address
// alone, and with the zero address the action alone.
func (b *Backend) Obstacles(to netip.Addr, action fib.Action) []string {
	return b.follower.obstacles(to.Unmap().WithZone(""), action)
}

// Reason counts the packets that were not hits for one cause. It is a plain value.
type Reason struct {
	// Name is a word in snake case, fit for the label of a metric.
	Name string
	// Result is "punt" or "miss" for a packet in [Backend.Counts], and "pass"
	// for one that went to the kernel on sight.
	Result string
	// Transit is false for packets that were not the interface's to forward,
	// such as those for this host.
	Transit bool
	// Help explains the cause, and any cure.
	Help    string
	Packets uint64
}

// Reasons returns the totals for every cause, always in the same order.
func (b *Backend) Reasons() ([]Reason, error) {
	tally, err := b.path.Tally()
	if err != nil {
		return nil, err
	}
	var reasons []Reason
	for i, r := range xdp.Reasons {
		result := r.Result.String()
		if r.OnSight {
			result = "pass"
		}
		if r.Result != cache.Hit {
			reasons = append(reasons, Reason{Name: r.Name, Result: result, Transit: !r.Foreign, Help: r.Help, Packets: tally.Packets[i]})
		}
	}
	return reasons, nil
}
