package ebpf

import (
	"net"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
)

// The tests in this file compare with the kernel on devices that sit on others.

// A layer puts a device on the router's end of a wire, and returns the two
// devices that are then to have the addresses.
type layer func(r *rig, w wire) (near, far netlink.Link)

func vlan(r *rig, w wire) (near, far netlink.Link) {
	return add(r.t, r.router, &netlink.Vlan{LinkAttrs: on(w.near, w.near.Attrs().Name+".6"), VlanId: 6}),
		add(r.t, w.host, &netlink.Vlan{LinkAttrs: on(w.far, w.far.Attrs().Name+".6"), VlanId: 6})
}

func enslave(r *rig, w wire, master netlink.Link) (near, far netlink.Link) {
	master = add(r.t, r.router, master)
	require.NoError(r.t, r.router.Netlink.LinkSetDown(w.near))
	require.NoError(r.t, r.router.Netlink.LinkSetMaster(w.near, master))
	require.NoError(r.t, r.router.Netlink.LinkSetUp(w.near))
	running(r.t, r.router, w.near)
	return master, w.far
}

func bridge(r *rig, w wire) (near, far netlink.Link) {
	return enslave(r, w, &netlink.Bridge{LinkAttrs: on(nil, "br-"+w.near.Attrs().Name)})
}

func bond(r *rig, w wire) (near, far netlink.Link) {
	b := netlink.NewLinkBond(on(nil, "bo-"+w.near.Attrs().Name))
	b.Mode = netlink.BOND_MODE_ACTIVE_BACKUP
	return enslave(r, w, b)
}

// virtualMAC is what keepalived makes for VRRP.
func virtualMAC(r *rig, w wire) (near, far netlink.Link) {
	attrs := on(w.near, "vr-"+w.near.Attrs().Name)
	attrs.HardwareAddr = net.HardwareAddr{0, 0, 0x5e, 0, 1, byte(attrs.ParentIndex)}
	return add(r.t, r.router, &netlink.Macvlan{LinkAttrs: attrs, Mode: netlink.MACVLAN_MODE_BRIDGE}), w.far
}

// raise moves a wire's addresses up through layers, and returns the bare wire.
func (r *rig) raise(w *wire, number int, layers ...layer) *wire {
	bare := *w
	unnumber(r.t, r.router, w.near)
	unnumber(r.t, w.host, w.far)
	require.NoError(r.t, r.router.Sysctl("ipv4/conf/all/arp_ignore", "1"))
	for _, l := range layers {
		near, far := l(r, *w)
		w.near, w.far = running(r.t, r.router, near), running(r.t, w.host, far)
	}
	r.number(w, number)
	r.settle()
	return &bare
}

func TestStackedDevicesHit(t *testing.T) {
	for name, layers := range map[string][]layer{
		"bridge":            {bridge},
		"virtual MAC":       {virtualMAC},
		"bridge, then VRRP": {bridge, virtualMAC},
		"VLAN":              {vlan},
		"bond":              {bond},
		"bond, then 2 tags": {bond, vlan, vlan},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, Config{})
			r.raise(r.in, 0, layers...)
			bare := r.raise(r.a, 1, layers...)
			r.sameRoutesTo(r.a)
			c := r.plain(bare)
			want := r.observe(c)
			require.NoError(t, r.Attach("in", ModeAuto))
			r.expect(c, want)
			top := Interface{Name: r.in.near.Attrs().Name, Index: r.in.ifindex(), Mode: ModeTC, Above: "in"}
			require.Contains(t, r.Interfaces(), top)
			require.NotContains(t, r.log.String(), "WARN")

			require.NoError(t, r.Attach(top.Name, ModeAuto), "naming it as well")
			r.expect(c, want)
		})
	}
}

func TestDeviceAboveIsFoundLater(t *testing.T) {
	r := newRig(t, Config{})
	r.sameRoutesTo(r.a)
	r.compare(r.plain(r.a), ModeAuto, "in")
	r.raise(r.in, 0, virtualMAC)
	await(t, "the program", func() bool { return len(r.Interfaces()) == 2 })
	r.settle()
	c := r.plain(r.a)
	r.expect(c, r.observe(c))

	// Nobody named it, so the kernel's word on forwarding stands.
	require.NoError(t, r.router.Sysctl("ipv4/conf/vr-in/forwarding", "0"))
	r.settle()
	c.arrivals, c.hits, c.reason = 1, 1, "guard_in"
	r.expect(c, r.observe(c))
}

func TestVLANPriorityIsTheKernels(t *testing.T) {
	r := newRig(t, Config{})
	bare := r.raise(r.a, 1, withPriorities)
	r.sameRoutesTo(r.a)
	r.compare(r.everyTOS(bare), ModeAuto, "in")
}

func TestGenericXDPSendsToAVLAN(t *testing.T) {
	r := newRig(t, Config{})
	bare := r.raise(r.a, 1, vlan)
	r.sameRoutesTo(r.a)
	r.compare(r.plain(bare), ModeGeneric, "in")
}

func withPriorities(r *rig, w wire) (near, far netlink.Link) {
	mapping := map[uint32]uint32{0: 1, 2: 3, 4: 5, 6: 7}
	return add(r.t, r.router, &netlink.Vlan{LinkAttrs: on(w.near, "qos"), VlanId: 9, EgressQosMap: mapping}),
		add(r.t, w.host, &netlink.Vlan{LinkAttrs: on(w.far, "qos"), VlanId: 9})
}

func (r *rig) everyTOS(at *wire) trial {
	var frames [][]byte
	for tos := range 32 {
		frame := r.packet(to4).frame()
		frame[ethernetHeader+1] = byte(tos)
		frames = append(frames, resum(frame))
	}
	return trial{send: r.sends(r.in, frames...), at: []*wire{at}, arrivals: 32, hits: 32}
}

func TestFrameOfAnUnknownVLANIsDropped(t *testing.T) {
	r := newRig(t, Config{})
	r.sameRoutesTo(r.a)
	frames := r.bothFamilies(nil)
	send := r.sends(r.in, tagged(frames[0], 77), tagged(frames[1], 77), tagged(frames[0], 0xa000), frames[0])
	r.compare(trial{send: send, at: []*wire{r.a}, arrivals: 2, hits: 1, reason: "tagged"}, ModeAuto, "in")
}

func TestGuestsKeepTheirFrames(t *testing.T) {
	passthru := func(a netlink.LinkAttrs) netlink.Link {
		return &netlink.Macvlan{LinkAttrs: a, Mode: netlink.MACVLAN_MODE_PASSTHRU}
	}
	ipvlan := func(a netlink.LinkAttrs) netlink.Link {
		return &netlink.IPVlan{LinkAttrs: a, Mode: netlink.IPVLAN_MODE_L2}
	}
	for name, guest := range map[string]func(netlink.LinkAttrs) netlink.Link{"passthru": passthru, "ipvlan": ipvlan} {
		for _, mode := range []Mode{ModeAuto, ModeGeneric} {
			t.Run(name+","+mode.String(), func(t *testing.T) {
				t.Parallel()
				r := newRig(t, Config{})
				r.sameRoutesTo(r.a)
				g := &wire{host: namespacetest.New(t), far: add(t, r.router, guest(on(r.in.near, "guest")))}
				require.NoError(t, r.router.Netlink.LinkSetNsFd(g.far, fdOf(t, g.host)))
				g.far = fresh(t, g.host, g.far)
				require.NoError(t, g.host.Netlink.LinkSetUp(g.far))
				require.NoError(t, g.host.AddAddress(g.far, prefix(to4.String()+"/32"), prefix(to6.String()+"/128")))
				r.compare(trial{send: r.plain(g).send, at: []*wire{r.a, g}, arrivals: 2, reason: "interface"}, mode, "in")
				require.Contains(t, r.Interfaces()[0].Obstacle, "shares its frames with guest of another namespace")

				require.NoError(t, g.host.Netlink.LinkDel(g.far))
				await(t, "the guest to be forgotten", func() bool { return r.Interfaces()[0].Obstacle == "" })
			})
		}
	}
}

// Container networks make the device straight in the guest, which leaves no trace.
func TestGuestThatIsMadeElsewhereIsFound(t *testing.T) {
	r := newRig(t, Config{})
	require.NoError(t, r.Attach("in", ModeAuto))
	guest := namespacetest.New(t)
	process := exec.Command("sleep", "600")
	require.NoError(t, guest.Start(process))
	defer func() { _, _ = process.Process.Kill(), process.Wait() }()
	makeGuest := func(lower *wire, mode netlink.MacvlanMode) {
		attrs := on(lower.near, "on-"+lower.near.Attrs().Name)
		attrs.Namespace = netlink.NsFd(fdOf(t, guest))
		require.NoError(t, r.router.Netlink.LinkAdd(&netlink.Macvlan{LinkAttrs: attrs, Mode: mode}))
	}
	makeGuest(r.in, netlink.MACVLAN_MODE_PASSTHRU)
	r.awaitLog("on-in of another namespace, a macvlan in passthru mode")

	makeGuest(r.a, netlink.MACVLAN_MODE_BRIDGE)
	require.NoError(t, r.Attach("a", ModeAuto))
	require.Equal(t, Interface{Name: "a", Index: r.a.ifindex(), Mode: ModeTC}, r.Interfaces()[0], "it has an address of its own")
}

func TestOneArmedRouter(t *testing.T) {
	r := newRig(t, Config{})
	r.sameRoutesTo(r.in)
	c := r.plain(r.in)
	c.hits, c.reason = 0, "same_link"
	r.compare(c, ModeAuto, "in")
	require.Contains(t, r.Obstacles(to4, fib.Via(r.in.hop4()))[0], "send_redirects")

	// IPv6 always redirects a neighbour, and never a source behind another router.
	require.NoError(t, r.router.Sysctl("ipv4/conf/all/send_redirects", "0"))
	require.NoError(t, r.router.Sysctl("ipv4/conf/in/send_redirects", "0"))
	await(t, "the settings to be noticed", func() bool { return len(r.Obstacles(to4, fib.Via(r.in.hop4()))) == 0 })
	want := r.observe(c)
	c.hits = 1
	r.expect(c, want)
	p := r.packet(to6)
	p.Source = to6.Next()
	c = trial{send: r.sends(r.in, p.frame()), at: c.at, arrivals: 1, hits: 1}
	require.NoError(t, r.SetBypass(true))
	want = r.observe(c)
	require.NoError(t, r.SetBypass(false))
	r.expect(c, want)
}

func TestInterfacesWhoseIndexesCollide(t *testing.T) {
	r := newRig(t, Config{})
	for i, w := range []*wire{r.in, r.a} {
		attrs := on(nil, "twin-"+w.near.Attrs().Name)
		attrs.Index = []int{r.b.ifindex() + 1<<16, 2 << 16}[i]
		require.NoError(t, r.router.Netlink.LinkDel(w.near))
		twin := netlink.NewVeth(attrs)
		twin.PeerName, twin.PeerNamespace = "eth0", netlink.NsFd(fdOf(t, w.host))
		w.near, w.far = add(t, r.router, twin), fresh(t, w.host, w.far)
		require.NoError(t, w.host.Netlink.LinkSetUp(w.far))
		running(t, r.router, w.near)
		running(t, w.host, w.far)
		r.number(w, i)
	}
	r.sameRoutesTo(r.a)
	r.compare(r.plain(r.a), ModeAuto, "twin-in", "b")
}

func TestInterfaceThatIsMadeAgainIsAttachedAgain(t *testing.T) {
	eachMode(t, func(t *testing.T, mode Mode) {
		r := newRig(t, Config{})
		r.a.acceptNative(t)
		r.sameRoutesTo(r.a)
		r.compare(r.plain(r.a), mode, "in")
		require.NoError(t, r.router.Netlink.LinkDel(r.in.near))
		await(t, "it to be missed", func() bool { return r.Interfaces()[0].Index == 0 })
		require.Contains(t, r.Interfaces()[0].Obstacle, "no such interface")

		var err error
		r.in.near, r.in.far, err = namespace.Veth(r.router, "in", r.in.host, "eth0")
		require.NoError(t, err)
		r.number(r.in, 0)
		await(t, "the program", func() bool { return r.Interfaces()[0] == Interface{Name: "in", Index: r.in.ifindex(), Mode: mode} })
		r.expect(r.plain(r.a), r.observe(r.plain(r.a)))
	})
}

func TestStandbyMemberOfABondIsNotHeard(t *testing.T) {
	r := newRig(t, Config{})
	r.raise(r.in, 0, bond)
	unnumber(t, r.router, r.b.near)
	require.NoError(t, r.router.Netlink.LinkSetDown(r.b.near))
	require.NoError(t, r.router.Netlink.LinkSetMaster(r.b.near, r.in.near))
	running(t, r.router, r.b.near)
	running(t, r.b.host, r.b.far)
	r.a.acceptNative(t)
	r.sameRoutesTo(r.a)
	c := r.plain(r.a)
	standby, active := r.sends(r.b, r.bothFamilies(func(p *packet) { p.Protocol = unix.IPPROTO_TCP })...), c.send
	c.send = func() { standby(); active() }
	r.compare(c, ModeNative, "bo-in")
}
