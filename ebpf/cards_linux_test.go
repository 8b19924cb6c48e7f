package ebpf

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/vmtest"
)

// The tests in this file use real drivers, on the emulated cards of vmtest.

// useCards replaces a wire's veth pair by two cards with a cable between them.
func (r *rig) useCards(w *wire, number, cable int) {
	name := w.near.Attrs().Name
	ends := vmtest.Cable(r.t, cable)
	require.NoError(r.t, r.router.Netlink.LinkDel(w.near))
	take := func(ns *namespace.Namespace, mac net.HardwareAddr, name string) netlink.Link {
		links, err := netlink.LinkList()
		require.NoError(r.t, err)
		card := links[slices.IndexFunc(links, func(l netlink.Link) bool { return slices.Equal(l.Attrs().HardwareAddr, mac) })]
		require.NoError(r.t, netlink.LinkSetNsFd(card, fdOf(r.t, ns)))
		card = fresh(r.t, ns, card)
		require.NoError(r.t, ns.Netlink.LinkSetName(card, name))
		require.NoError(r.t, ns.Netlink.LinkSetUp(card))
		card.Attrs().Name = name
		r.t.Cleanup(func() {
			require.NoError(r.t, ns.Netlink.LinkSetDown(card))
			require.NoError(r.t, ns.Netlink.LinkSetName(card, fmt.Sprintf("card%x", mac[4:])))
			require.NoError(r.t, ns.Netlink.LinkSetNsPid(card, 1))
		})
		return card
	}
	near, far := take(r.router, ends[0], name), take(w.host, ends[1], "eth0")
	w.near, w.far = running(r.t, r.router, near), running(r.t, w.host, far)
	r.t.Cleanup(func() { require.NoError(r.t, r.Close()) })
	r.number(w, number)
	r.settle()
}

func (r *rig) modes() map[string]Mode {
	modes := map[string]Mode{}
	for _, i := range r.Interfaces() {
		modes[i.Name] = i.Mode
	}
	return modes
}

// withoutTC takes traffic control away, so that only XDP can hit.
func (r *rig) withoutTC(test func()) {
	array := r.follower.tc.trampoline.array
	require.NoError(r.t, array.Delete(uint32(0)))
	test()
	require.NoError(r.t, array.Put(uint32(0), r.follower.tc.program))
}

func TestMixedCards(t *testing.T) {
	r := newRig(t, Config{})
	r.useCards(r.in, 0, vmtest.Virtio1)
	r.useCards(r.a, 1, vmtest.E1000)
	r.sameRoutesTo(r.a)
	c := r.plain(r.a)
	r.compare(c, ModeAuto, "in", "a")
	require.Equal(t, map[string]Mode{"in": ModeNative, "a": ModeTC}, r.modes())
	require.Contains(t, r.Interfaces()[0].Note, "no native XDP")
	require.NotContains(t, r.log.String(), "WARN")

	// A miss passes both programs, and counts once.
	require.NoError(t, r.Clear())
	r.observe(c)
	require.EqualValues(t, 2, r.counts().Misses)
}

func TestNativeModeNeedsADriverThatRedirects(t *testing.T) {
	r := newRig(t, Config{})
	r.useCards(r.in, 0, vmtest.E1000)
	require.ErrorIs(t, r.Attach("in", ModeNative), errNoRedirect)
	require.Empty(t, r.Interfaces())

	// The card strips tags, which generic XDP then cannot see.
	r.raise(r.in, 0, vlan)
	r.sameRoutesTo(r.a)
	c := r.plain(r.a)
	c.hits, c.reason = 0, "interface"
	r.compare(c, ModeGeneric, "in")
	require.Contains(t, r.Interfaces()[0].Obstacle, "ethtool -K in rxvlan off")
}

func TestVLANsStayInXDPOnANativeCard(t *testing.T) {
	for name, layers := range map[string][2][]layer{"in": {{vlan}, nil}, "out": {nil, {vlan}}, "both": {{vlan}, {vlan}}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Config{})
			r.useCards(r.in, 0, vmtest.Virtio1)
			r.useCards(r.a, 1, vmtest.Virtio2)
			bareIn, bare := r.raise(r.in, 0, layers[0]...), r.raise(r.a, 1, layers[1]...)
			r.sameRoutesTo(r.a)
			c := r.plain(bare)
			unknown, plain := r.sends(bareIn, tagged(r.packet(to4).frame(), 77)), c.send
			c.send = func() { unknown(); plain() }
			want := r.observe(c)
			require.NoError(t, r.Attach("in", ModeAuto))
			require.NoError(t, r.Attach("a", ModeAuto))
			require.Equal(t, ModeNative, r.modes()[r.in.near.Attrs().Name])
			r.withoutTC(func() { r.expect(c, want) })
		})
	}
}

func TestVLANWithPrioritiesFallsToTrafficControl(t *testing.T) {
	r := newRig(t, Config{})
	r.useCards(r.in, 0, vmtest.Virtio1)
	r.useCards(r.a, 1, vmtest.Virtio2)
	bare := r.raise(r.a, 1, withPriorities)
	r.sameRoutesTo(r.a)
	r.compare(r.everyTOS(bare), ModeAuto, "in", "a")
}
