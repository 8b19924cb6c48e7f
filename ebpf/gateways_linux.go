package ebpf

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/xdp"
)

// A hopAddr is an address on a link. In a next hop, the link may be 0.
type hopAddr struct {
	ifindex int
	addr    netip.Addr
}

// A gateway is a neighbour that entries use. All their actions share its
// adjacency, so that a change to it is one write.
type gateway struct {
	hopAddr
	adjacency xdp.Target
	actions   int
	egress    int // the link that it is on, or 0 if that has no port
	neighbor  neighbor
	obstacle  string // as last logged
}

// Bind gives the action an adjacency, or a group of them.
func (f *follower) Bind(action fib.Action) (xdp.Target, error) {
	if !supports(action) {
		return 0, fmt.Errorf("the program cannot carry out the action %q", action)
	}
	f.mu.Lock()
	defer f.unlock()
	if f.closed {
		return 0, os.ErrClosed
	}
	hops := action.NextHops()
	members := make([]xdp.Member, len(hops))
	for i, hop := range hops {
		g, err := f.acquire(hopAddr{hop.Interface, hop.Gateway})
		if err != nil {
			f.release(hops[:i])
			return 0, err
		}
		members[i] = xdp.Member{Adjacency: g.adjacency, Weight: hop.Weight}
	}
	if len(members) == 1 {
		return members[0].Adjacency, nil
	}
	group, err := f.path.NewGroup(members)
	if err != nil {
		f.release(hops)
	}
	return group, err
}

// Unbind undoes Bind.
func (f *follower) Unbind(action fib.Action, target xdp.Target) {
	f.mu.Lock()
	defer f.unlock()
	hops := action.NextHops()
	if len(hops) > 1 {
		f.path.Release(target)
	}
	f.release(hops)
}

func (f *follower) acquire(key hopAddr) (*gateway, error) {
	g := f.gateways[key]
	if g == nil {
		adjacency, err := f.path.NewAdjacency()
		if err != nil {
			return nil, err
		}
		g = &gateway{hopAddr: key, adjacency: adjacency}
		f.gateways[key] = g
		f.byAddr[key.addr] = append(f.byAddr[key.addr], g)
		f.locate(g)
	}
	g.actions++
	return g, nil
}

func (f *follower) release(hops []fib.NextHop) {
	for _, hop := range hops {
		g := f.gateways[hopAddr{hop.Interface, hop.Gateway}]
		if g.actions--; g.actions > 0 {
			continue
		}
		f.path.Release(g.adjacency)
		delete(f.gateways, g.hopAddr)
		f.byAddr[g.addr] = slices.DeleteFunc(f.byAddr[g.addr], func(o *gateway) bool { return o == g })
		if len(f.byAddr[g.addr]) == 0 {
			delete(f.byAddr, g.addr)
		}
	}
}

// deviceOf returns the link that a next hop is on, or nil.
func (f *follower) deviceOf(at hopAddr) *device {
	if at.ifindex == 0 {
		return f.devices[f.linkFor(at.addr)]
	}
	return f.devices[at.ifindex]
}

// locate finds the gateway's link, and starts on its neighbour if that is new.
func (f *follower) locate(g *gateway) {
	d, egress := f.deviceOf(g.hopAddr), 0
	if d != nil && f.path.HasPort(d.ifindex) {
		egress = d.ifindex
		f.watched[egress] = true
	}
	if egress != g.egress {
		g.egress = egress
		f.readNeighbor(g)
		f.probe(g)
	}
	obstacle := f.egressObstacle(d)
	if obstacle != "" && obstacle != g.obstacle {
		hop := f.describeHop(fib.NextHop{Gateway: g.addr, Interface: g.ifindex})
		f.log(slog.LevelWarn, "punting the packets for a next hop", "next_hop", hop, "reason", obstacle)
	}
	g.obstacle = obstacle
}

// egressObstacle says what is wrong with a link, if waiting will not mend it.
func (f *follower) egressObstacle(d *device) string {
	switch {
	case d == nil:
		return "it is not on exactly one Ethernet link"
	case !d.ethernet:
		return fmt.Sprintf("%s is not Ethernet, but of the kind %s", d.name, d.kind)
	case !d.takesTC():
		return fmt.Sprintf("no hit can leave by %s, a %s device", d.name, d.kind)
	}
	for _, r := range f.requests {
		switch {
		case r.mode.usesTC() || r.ifindex == d.ifindex:
		case !d.redirectable() && (d.trunk() == nil || d.setsTagBits):
			return fmt.Sprintf("XDP cannot redirect to %s, a %s device: use the mode auto or tc", d.name, d.kind)
		case r.mode == ModeNative && d.up && !f.takesNative(d):
			return d.name + " takes no frames from native XDP: use the mode auto or tc. Some cards do once they are attached too, and a veth if its peer has a program or GRO"
		}
	}
	return ""
}

func (f *follower) neighborChanged(addr netip.Addr) {
	for _, g := range f.byAddr[addr] {
		f.readNeighbor(g)
	}
}

// readNeighbor copies the kernel's entry for the gateway into its adjacency.
func (f *follower) readNeighbor(g *gateway) {
	g.neighbor = neighbor{}
	if g.egress != 0 {
		var err error
		if g.neighbor, err = f.kernel.neighbor(hopAddr{g.egress, g.addr}); err != nil {
			f.log(slog.LevelWarn, "cannot read a neighbour", "gateway", g.addr, "error", err)
		}
	}
	if g.neighbor.usable {
		f.path.SetAdjacency(g.adjacency, g.neighbor.mac, g.egress)
	} else {
		f.path.SetAdjacency(g.adjacency, [6]byte{}, 0)
	}
}

// probe has the kernel resolve or confirm the gateway, if that is due.
func (f *follower) probe(g *gateway) {
	if d := f.devices[g.egress]; d != nil && d.up && d.takesTC() && !g.neighbor.tended {
		f.use(hopAddr{g.egress, g.addr})
	}
}

func (f *follower) use(at hopAddr) {
	if err := f.kernel.useNeighbor(at); err != nil {
		f.log(slog.LevelDebug, "cannot have a neighbour probed", "gateway", at.addr, "error", err)
	}
}

// keepAlive does for the neighbours that hits use what their traffic would have
// done, had it gone through the kernel.
func (f *follower) keepAlive() {
	for _, g := range f.gateways {
		f.probe(g)
	}
	err := f.path.ReadUsedGateways(func(ifindex int, addr netip.Addr) { f.use(hopAddr{ifindex, addr}) })
	if err != nil {
		f.log(slog.LevelWarn, "cannot keep neighbours alive", "error", err)
	}
}
