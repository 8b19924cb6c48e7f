package ebpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hotfib/hotfib/internal/xdp"
)

var errNoInterface = errors.New("no such interface")

// A device is what the kernel says of a link.
type device struct {
	ifindex  int
	name     string
	altNames []string
	kind     string // as netlink.Link.Type has it, so "device" for a card
	ethernet bool
	mac      [6]byte
	mtu4     int
	quiet
	up          bool // with carrier
	promiscuous bool
	standby     bool   // its bond discards what arrives here
	programID   uint32 // of its XDP program
	hasProgram  bool

	// Its place among the others. The parent's index is one in the namespace
	// with the id parentSpace, or in its own if that is negative.
	masterIndex, parentIndex, parentSpace int
	master, lower                         *device
	members, uppers                       []*device

	tag         xdp.Trunk // if it is a VLAN
	setsTagBits bool      // it is a VLAN that maps priorities into its tags
	sharesLink  string    // if it takes frames that are addressed to its parent: as what
	guests      []*device // the devices on it in other namespaces

	// What its driver can do in native XDP. Before Linux 6.3 that goes by its name.
	featuresKnown, redirects, takesFrames, takesFrags bool
	// How it receives VLAN tags. Only a device that runs XDP is asked.
	tags tagHandling
}

// quiet is the settings of a link that change without an event.
type quiet struct {
	mtu6           int // 0 without IPv6
	forwards4      bool
	sendsRedirects bool
	peerRunsXDP    bool // read only where a veth cannot say that it takes frames
}

// A tagHandling is a card's VLAN offloads, for 802.1Q and 802.1ad.
type tagHandling struct {
	strips  bool // it takes some tags out of the frame, where XDP cannot see them
	filters bool // it drops those that no VLAN device has asked for
}

func (d *device) named(name string) bool { return d.name == name || slices.Contains(d.altNames, name) }

// redirectable reports the kinds of device that send a frame as it is given to
// them. Others add a tag or a header, or run a bridge, which XDP would skip.
func (d *device) redirectable() bool {
	return d.ethernet && slices.Contains([]string{"device", "veth", "tuntap", "bond"}, d.kind)
}

// takesTC reports the kinds of device that need nothing of a packet's route. A
// tunnel does: it records the path MTU there.
func (d *device) takesTC() bool {
	return d.redirectable() || d.ethernet && slices.Contains([]string{"vlan", "macvlan", "bridge", "team", "dsa", "dummy"}, d.kind)
}

// above returns the devices that the kernel hands d's frames to for routing.
func (d *device) above() []*device {
	above := slices.DeleteFunc(slices.Clone(d.uppers), func(u *device) bool { return u.kind != "vlan" && u.kind != "macvlan" })
	if d.feedsMaster() {
		above = append(above, d.master)
	}
	return above
}

func (d *device) feedsMaster() bool {
	return d.master != nil && slices.Contains([]string{"bridge", "bond", "team"}, d.master.kind)
}

// ingressObstacle says why the untagged packets that arrive cannot be forwarded
// on any hook, if so.
func (d *device) ingressObstacle() string {
	if d.master != nil {
		return fmt.Sprintf("it is a port of a bridge, bond or VRF (%s)", d.master.name)
	}
	for _, u := range slices.Concat(d.uppers, d.guests) {
		if u.sharesLink != "" {
			return fmt.Sprintf("it shares its frames with %s, %s: give that a link of its own", u.name, u.sharesLink)
		}
	}
	return ""
}

// hidesVLANs reports whether XDP would take the frames of a VLAN device for
// untagged ones.
func (d *device) hidesVLANs() bool {
	return d.tags.strips && slices.ContainsFunc(slices.Concat(d.uppers, d.guests), func(u *device) bool { return u.kind == "vlan" })
}

// hidesTags is hidesVLANs, or the same for frames of a VLAN without a device,
// which the kernel drops.
func (d *device) hidesTags() bool {
	return d.hidesVLANs() || d.tags.strips && (!d.tags.filters || d.promiscuous)
}

func (d *device) hiddenTags() string {
	if d.kind != "device" {
		return "it hides VLAN tags from XDP: use the mode auto or tc"
	}
	return fmt.Sprintf("it hides VLAN tags from XDP: run ethtool -K %s rxvlan off rx-vlan-stag-hw-parse off", d.name)
}

// trunk returns the device to which XDP can send a VLAN's frames, if any.
func (d *device) trunk() *device {
	if d.kind == "vlan" && d.lower != nil && d.lower.redirectable() {
		return d.lower
	}
	return nil
}

// stack joins devices to those above and below them.
func stack(devices map[int]*device) {
	for _, d := range devices {
		if d.master = devices[d.masterIndex]; d.master != nil {
			d.master.members = append(d.master.members, d)
		}
		if lower := devices[d.parentIndex]; lower != nil && d.parentSpace < 0 && d.sitsOnParent() {
			d.lower, lower.uppers = lower, append(lower.uppers, d)
		}
	}
	for _, d := range devices {
		slices.SortFunc(d.uppers, func(a, b *device) int { return a.ifindex - b.ifindex })
	}
}

// sitsOnParent is false where the parent is a peer, or the underlay of a tunnel.
func (d *device) sitsOnParent() bool {
	return d.sharesLink != "" || slices.Contains([]string{"vlan", "macvlan", "macvtap"}, d.kind)
}
