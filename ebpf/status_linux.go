package ebpf

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/guard"
	"github.com/hotfib/hotfib/internal/xdp"
)

func (f *follower) interfaces() (list []Interface) {
	f.locked(func() {
		for _, r := range f.requests {
			if r.ifindex == 0 {
				list = append(list, Interface{Name: r.name, Obstacle: "there is no such interface; it will be attached when it is back"})
			}
		}
		for ifindex, a := range f.attachments {
			d := f.devices[ifindex]
			i := Interface{Name: d.name, Index: ifindex, Mode: f.modeOf(a, d), Above: a.above, Obstacle: a.obstacle, Note: f.note(a, d)}
			switch {
			case f.blind:
				i.Obstacle = "the links cannot be read"
			case i.Obstacle == "" && !a.idle && f.unforwarded(d) == guard.Both:
				i.Obstacle = "the kernel forwards nothing from it"
			}
			list = append(list, i)
		}
	})
	slices.SortFunc(list, func(a, b Interface) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

// modeOf returns the first hook that can forward a device's packets.
func (f *follower) modeOf(a *attachment, d *device) Mode {
	card := a
	if trunk := d.trunk(); trunk != nil && a.xdp == nil {
		card = cmp.Or(f.attachments[trunk.ifindex], a)
	}
	switch {
	case card.native() && (!a.mode.usesTC() || f.xdpObstacle(d) == ""):
		return ModeNative
	case a.xdp != nil && !a.xdp.native:
		return ModeGeneric
	case a.tc != nil:
		return ModeTC
	}
	return ModeAuto
}

func (f *follower) note(a *attachment, d *device) string {
	switch {
	case a.idle && d.feedsMaster():
		return "its packets are forwarded on " + d.master.name
	case a.mode != ModeAuto || d.kind != "device":
		return ""
	case a.notNative != nil:
		return a.notNative.Error()
	case d.hidesTags():
		return d.hiddenTags()
	}
	return ""
}

func (f *follower) describe(action fib.Action) string {
	var hops []string
	f.locked(func() {
		for _, hop := range action.NextHops() {
			hops = append(hops, f.describeHop(hop))
		}
	})
	switch list := strings.Join(hops, ","); {
	case len(hops) == 0:
		return action.String()
	case action.Kind() != fib.Forward:
		return action.Kind().String() + " " + list
	default:
		return list
	}
}

func (f *follower) describeHop(hop fib.NextHop) string {
	if d := f.devices[hop.Interface]; d != nil {
		hop.Label, hop.Interface = strings.TrimPrefix(hop.Label+"@"+d.name, "@"), 0
	}
	return hop.String()
}

func (f *follower) obstacles(to netip.Addr, action fib.Action) (list []string) {
	f.locked(func() {
		if why := f.path.PassesOnSight(to); why != "" {
			list = append(list, why)
		}
		if action.Kind() != fib.Forward {
			return
		}
		if !supports(action) {
			list = append(list, fmt.Sprintf("a hit takes 1 to %d next hops, each with a unicast gateway and no label", xdp.MaxMembers))
			return
		}
		hops := action.NextHops()
		to = cmp.Or(to, hops[0].Gateway)
		if len(hops) > 1 && f.missDevice == "" && f.settings.kernel&(flag(xdp.PicksAlike4, to.Is4())|flag(xdp.PicksAlike6, to.Is6())) == 0 {
			list = append(list, "only the stack knows a flow's multipath member: that takes fib_multipath_hash_policy=0, and for IPv4 no Linux from 6.16 to 6.18.7")
		}
		for _, hop := range hops {
			for _, why := range f.hopObstacles(to, hopAddr{hop.Interface, hop.Gateway}) {
				list = append(list, f.describeHop(hop)+": "+why)
			}
		}
	})
	return list
}

func (f *follower) hopObstacles(to netip.Addr, at hopAddr) (list []string) {
	d := f.deviceOf(at)
	if why := f.egressObstacle(d); why != "" {
		return []string{why}
	}
	if !d.up {
		return []string{d.name + " is down"}
	}
	if n, err := f.kernel.neighbor(hopAddr{d.ifindex, at.addr}); err == nil && !n.usable {
		list = append(list, "the neighbour is not resolved")
	}
	family := guard.IPv6
	if to.Is4() {
		family = guard.IPv4
	}
	xdpAlone := slices.ContainsFunc(f.requests, func(r *request) bool { return !r.mode.usesTC() })
	if f.verdict.Out(d.ifindex, xdpAlone)&family != 0 {
		list = append(list, "the kernel filters or shapes what leaves by "+d.name)
	}
	if to.Is6() && d.mtu6 == 0 {
		list = append(list, d.name+" has IPv6 off")
	}
	// Where there are other ways in, little comes back by the link of its gateway.
	if a := f.attachments[d.ifindex]; a != nil && f.oneArmed() && to.Is4() && f.sendsRedirects(d) {
		list = append(list, fmt.Sprintf("packets come by %s too, and may be owed an ICMP redirect: set send_redirects to 0 for it and for all", d.name))
	}
	return list
}

func (f *follower) oneArmed() bool {
	arms := 0
	for _, a := range f.attachments {
		if !a.idle {
			arms++
		}
	}
	return arms == 1
}
