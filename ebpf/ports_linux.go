package ebpf

import (
	"errors"
	"net/netip"

	"github.com/hotfib/hotfib/internal/guard"
	"github.com/hotfib/hotfib/internal/xdp"
)

func (f *follower) deviceNamed(name string) *device {
	for _, d := range f.devices {
		if d.named(name) {
			return d
		}
	}
	return nil
}

// readLinks reads the links and addresses, and brings the attachments and the
// program up to date.
func (f *follower) readLinks() error {
	devices, err := f.kernel.devices(ownSpace)
	if err != nil {
		return err
	}
	stack(devices)
	if err := errors.Join(f.kernel.readFeatures(devices), f.readAddresses()); err != nil {
		return err
	}
	old := f.devices
	f.devices, f.settings = devices, f.kernel.sysctls.read()
	f.planAttachments()
	if err := errors.Join(f.releasePorts(old), f.readGuests()); err != nil {
		return err
	}
	for _, d := range devices {
		d.peerRunsXDP = f.peerRunsXDP(d)
	}
	f.makeAttachments()
	f.blind = false
	return f.publish()
}

func (f *follower) readAddresses() error {
	addresses, err := f.kernel.addresses()
	if err != nil {
		return err
	}
	if f.localRoutesStale {
		if f.localRoutes, err = f.kernel.localRoutes(); err != nil {
			return err
		}
		f.localRoutesStale = false
	}
	locals := map[netip.Prefix]bool{}
	for _, p := range f.localRoutes {
		locals[p] = true
	}
	f.subnets = f.subnets[:0]
	for _, a := range addresses {
		f.subnets = append(f.subnets, a.subnet)
		for _, addr := range a.reserved() {
			locals[netip.PrefixFrom(addr, addr.BitLen())] = true
		}
	}
	return f.path.SetLocals(locals)
}

// readGuests looks into the other namespaces only if there is a cause, since
// they may be many.
func (f *follower) readGuests() error {
	if f.guestsStale && len(f.attachments) > 0 {
		guests, err := f.kernel.guests()
		if err != nil {
			return err
		}
		f.guests, f.guestsStale = guests, false
	}
	for ifindex, d := range f.devices {
		d.guests = f.guests[ifindex]
	}
	return nil
}

// peerRunsXDP is asked only where the answer is needed.
func (f *follower) peerRunsXDP(d *device) bool {
	return d.kind == "veth" && !d.featuresKnown && f.insistsOnNative() && f.kernel.peerRunsXDP(d)
}

// releasePorts frees the ports of the links that are gone.
func (f *follower) releasePorts(old map[int]*device) (err error) {
	released := false
	for ifindex, d := range old {
		if now := f.devices[ifindex]; now == nil || d.ethernet && !now.ethernet {
			released = released || f.path.HasPort(ifindex)
			err = errors.Join(err, f.path.RemovePort(ifindex))
			// It may have moved to another namespace, and its routes go with no event.
			f.guestsStale = f.guestsStale || d.lower != nil
			f.localRoutesStale = f.localRoutesStale || len(f.localRoutes) > 0
		}
	}
	if !released {
		return err
	}
	for _, g := range f.gateways {
		f.locate(g)
	}
	return errors.Join(err, f.path.Barrier())
}

// publish gives the program all that is known of the links.
func (f *follower) publish() error {
	f.path.SetKernel(f.settings.kernel)
	for _, d := range f.devices {
		if d.ethernet {
			if err := f.path.SetPort(f.port(d)); err != nil {
				return err
			}
		}
	}
	missIfindex := 0
	if d := f.deviceNamed(f.missDevice); d != nil {
		missIfindex = d.ifindex
	}
	f.path.SetMissDevice(missIfindex)
	clear(f.watched)
	for ifindex := range f.attachments {
		f.watched[ifindex] = true
	}
	for _, g := range f.gateways {
		f.locate(g)
	}
	return nil
}

// port returns the device as the program should see it.
func (f *follower) port(d *device) xdp.Port {
	p := xdp.Port{Ifindex: d.ifindex, MAC: d.mac, MTU4: d.mtu4, MTU6: d.mtu6}
	wire := d
	if trunk := d.trunk(); trunk != nil {
		wire, p.Trunk = trunk, d.tag
	}
	in := f.verdict.In(d.ifindex) | f.unforwarded(d)
	p.Flags = flag(xdp.Receives, f.xdpObstacle(d) == "" && (d.up || d == wire)) |
		flag(xdp.ReceivesTC, d.ingressObstacle() == "") |
		flag(xdp.TakesTC, d.up && d.takesTC()) |
		flag(xdp.TakesGeneric, d.up && wire.redirectable() && !d.setsTagBits) |
		flag(xdp.TakesNative, d.up && wire.up && f.takesNative(d)) |
		flag(xdp.TakesFrags, wire.takesFrags) |
		flag(xdp.Veth, wire.kind == "veth") |
		flag(xdp.Standby, d.standby) |
		flag(xdp.NoRedirects, !f.sendsRedirects(d)) |
		shut(in, xdp.ShutIn4, xdp.ShutIn6) |
		shut(f.verdict.Out(d.ifindex, false), xdp.ShutTC4, xdp.ShutTC6) |
		shut(f.verdict.Out(d.ifindex, true), xdp.ShutXDP4, xdp.ShutXDP6)
	return p
}

func shut(families guard.Families, v4, v6 xdp.PortFlags) xdp.PortFlags {
	return flag(v4, families&guard.IPv4 != 0) | flag(v6, families&guard.IPv6 != 0)
}

func (f *follower) sendsRedirects(d *device) bool {
	return d.sendsRedirects || f.settings.sendsRedirects
}

// unforwarded returns the families that the kernel does not forward from a
// device that nobody named. On one that was named, forwarding is the caller's
// decision, whose slow path may not be the kernel.
func (f *follower) unforwarded(d *device) (families guard.Families) {
	if a := f.attachments[d.ifindex]; a == nil || a.above == "" {
		return 0
	}
	if !d.forwards4 {
		families |= guard.IPv4
	}
	if f.settings.kernel&xdp.Forwards6 == 0 {
		families |= guard.IPv6
	}
	return families
}

// takesNative reports whether native XDP can send to the device when it is up.
func (f *follower) takesNative(d *device) bool {
	if trunk := d.trunk(); trunk != nil {
		// A packet's priority is not worked out before it has a socket buffer.
		return !d.setsTagBits && f.takesNative(trunk)
	}
	if d.featuresKnown {
		return d.takesFrames
	}
	a := f.attachments[d.ifindex]
	return d.redirectable() && (d.kind == "tuntap" || d.peerRunsXDP || d.takesFrames && a != nil && a.native())
}

// linkFor returns the link with the longest subnet that holds addr, or 0 if
// there is none or more than one.
func (f *follower) linkFor(addr netip.Addr) int {
	ifindex, longest := 0, -1
	for _, s := range f.subnets {
		switch bits := s.prefix.Bits(); {
		case !s.prefix.Contains(addr):
		case bits > longest:
			ifindex, longest = s.ifindex, bits
		case bits == longest && s.ifindex != ifindex:
			ifindex = 0
		}
	}
	return ifindex
}
