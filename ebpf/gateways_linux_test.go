package ebpf

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
)

var mac1, mac2 = net.HardwareAddr{2, 0x11, 0x11, 0x11, 0x11, 0x11}, net.HardwareAddr{6, 0x22, 0x22, 0x22, 0x22, 0x22}

func (r *rig) neighborEntry(w *wire, gateway netip.Addr) netlink.Neigh {
	list, err := r.router.Netlink.NeighList(w.ifindex(), netlink.FAMILY_ALL)
	require.NoError(r.t, err)
	for _, n := range list {
		if addrOf(n.IP) == gateway {
			return n
		}
	}
	return netlink.Neigh{}
}

func (r *rig) neighborState(w *wire, gateway netip.Addr) int {
	return r.neighborEntry(w, gateway).State
}

func TestNeighborIsFollowed(t *testing.T) {
	r := newRig(t, Config{})
	for to, gateway := range map[netip.Addr]netip.Addr{to4: addr("198.18.1.99"), to6: addr("fe80::99")} {
		r.setNeighbor(r.a, gateway, mac1, netlink.NUD_PERMANENT)
		r.setNeighbor(r.b, gateway, mac2, netlink.NUD_PERMANENT)
		r.put(netip.PrefixFrom(to, to.BitLen()), fib.Via(fib.NextHop{Gateway: gateway, Interface: r.a.ifindex()}))
		require.Equal(t, []byte(mac1), r.try(r.packet(to)).frame[:6], "a known neighbour works at once")

		r.setNeighbor(r.a, gateway, mac2, netlink.NUD_PERMANENT)
		r.awaitHit(to, mac2)
		require.NoError(t, r.router.Netlink.NeighDel(&netlink.Neigh{LinkIndex: r.a.ifindex(), IP: gateway.AsSlice()}))
		r.awaitResult(r.packet(to), cache.Punt)
	}
}

func TestNeighborThatComesLateIsResolved(t *testing.T) {
	t.Parallel()
	r := newRig(t, Config{})
	require.NoError(t, r.router.Sysctl("ipv4/neigh/a/retrans_time_ms", "20"))
	late := prefix("198.18.1.99/24")
	r.put(far4, fib.Via(fib.NextHop{Gateway: late.Addr(), Interface: r.a.ifindex()}))
	await(t, "resolution to fail", func() bool { return r.neighborState(r.a, late.Addr()) == netlink.NUD_FAILED })
	require.Equal(t, cache.Punt, r.try(r.packet(to4)).result)
	require.NoError(t, r.a.host.AddAddress(r.a.far, late))
	r.awaitHit(to4, r.a.farMAC())
}

// No packet goes through the kernel here, so nothing else would make it notice
// that a neighbour has changed its address in silence.
func TestNeighborIsKeptAlive(t *testing.T) {
	t.Parallel()
	r := newRig(t, Config{})
	for _, family := range []string{"ipv4", "ipv6"} {
		require.NoError(t, r.router.Sysctl(family+"/neigh/a/delay_first_probe_time", "0"))
		require.NoError(t, r.router.Sysctl(family+"/neigh/a/retrans_time_ms", "20"))
	}
	r.routeTo(r.a)
	r.setNeighbor(r.a, r.a.host4, r.a.farMAC(), netlink.NUD_STALE)
	await(t, "the neighbour to be confirmed", func() bool {
		require.Equal(t, cache.Hit, r.try(r.packet(to4)).result)
		return r.neighborState(r.a, r.a.host4) == netlink.NUD_REACHABLE
	})
	for to, gateway := range map[netip.Addr]netip.Addr{to4: r.a.host4, to6: r.a.host6} {
		r.follower.locked(func() {
			r.setNeighbor(r.a, gateway, mac1, netlink.NUD_STALE)
			r.follower.neighborChanged(gateway)
			require.Equal(t, []byte(mac1), r.try(r.packet(to)).frame[:6])
		})
		r.awaitHit(to, r.a.farMAC())
	}
}

func TestOtherPeoplesNeighborsAreNotTouched(t *testing.T) {
	const externallyValid = 1 << 2 // NTF_EXT_EXT_VALIDATED
	r := newRig(t, Config{})
	for i, n := range []netlink.Neigh{
		{State: netlink.NUD_PERMANENT},
		{State: netlink.NUD_NOARP},
		{State: netlink.NUD_STALE, Flags: netlink.NTF_EXT_LEARNED},
		{State: netlink.NUD_STALE, FlagsExt: externallyValid},
	} {
		gateway := netip.AddrFrom4([4]byte{198, 18, 1, byte(90 + i)})
		n.LinkIndex, n.IP, n.HardwareAddr = r.a.ifindex(), gateway.AsSlice(), mac1
		err := r.router.Netlink.NeighSet(&n)
		if n.FlagsExt != 0 && errors.Is(err, unix.EINVAL) {
			continue // the flag came with Linux 6.17
		}
		require.NoError(t, err)
		r.put(far4, fib.Via(fib.NextHop{Gateway: gateway}))
		r.follower.locked(func() { r.follower.use(hopAddr{r.a.ifindex(), gateway}) })
		after := r.neighborEntry(r.a, gateway)
		require.Equal(t, []int{n.State, n.Flags, n.FlagsExt}, []int{after.State, after.Flags, after.FlagsExt})
		require.Equal(t, cache.Hit, r.try(r.packet(to4)).result)
	}
}

func TestNeighborChangeIsNeverTorn(t *testing.T) {
	r := newRig(t, Config{})
	r.routeTo(r.a)
	r.follower.mu.Lock()
	defer r.follower.mu.Unlock()
	adjacency := r.follower.gateways[hopAddr{r.a.ifindex(), r.a.host4}].adjacency
	r.path.SetAdjacency(adjacency, [6]byte(mac1), r.a.ifindex())
	stop := make(chan struct{})
	var writer sync.WaitGroup
	defer writer.Wait()
	defer close(stop)
	writer.Go(func() {
		for {
			select {
			case <-stop:
				return
			default:
				r.path.SetAdjacency(adjacency, [6]byte(mac2), r.b.ifindex())
				r.path.SetAdjacency(adjacency, [6]byte(mac1), r.a.ifindex())
			}
		}
	})
	either := []string{string(mac1) + string(r.a.nearMAC()), string(mac2) + string(r.b.nearMAC())}
	frame := r.packet(to4).frame()
	for range 20_000 {
		require.Contains(t, either, string(run(t, r.probe(), frame).frame[:12]))
	}
}

func TestLostEvents(t *testing.T) {
	r := newRig(t, Config{})
	r.routeTo(r.a)
	r.follower.locked(func() {
		require.NoError(t, r.follower.kernel.events[0].SetReceiveBufferSize(1, true))
		// The first event holds the listener up, and the last are lost.
		for i := range 200 {
			r.setNeighbor(r.a, r.a.host4, net.HardwareAddr{2, 0, 0, 0, 0, byte(i)}, netlink.NUD_PERMANENT)
		}
		r.setNeighbor(r.a, r.a.host6, mac2, netlink.NUD_PERMANENT)
	})
	r.awaitLog("events were lost")
	r.awaitHit(to6, mac2)
	r.setNeighbor(r.a, r.a.host6, mac1, netlink.NUD_PERMANENT)
	r.awaitHit(to6, mac1)
}

func TestGatewayWithoutInterface(t *testing.T) {
	r := newRig(t, Config{})
	gateway := addr("198.19.0.2")
	r.setNeighbor(r.a, gateway, mac1, netlink.NUD_PERMANENT)
	r.setNeighbor(r.b, gateway, mac2, netlink.NUD_PERMANENT)
	r.put(far4, fib.Via(fib.NextHop{Gateway: gateway}))
	require.Equal(t, cache.Punt, r.try(r.packet(to4)).result)
	require.Contains(t, r.log.String(), "not on exactly one Ethernet link")

	require.NoError(t, r.router.AddAddress(r.a.near, prefix("198.19.0.1/16")))
	r.awaitHit(to4, mac1)
	require.NoError(t, r.router.AddAddress(r.b.near, prefix("198.19.0.3/24")))
	r.awaitHit(to4, mac2)
	require.NoError(t, r.router.AddAddress(r.a.near, prefix("198.19.0.4/24")))
	r.awaitResult(r.packet(to4), cache.Punt)
}

func TestLinkChanges(t *testing.T) {
	t.Parallel()
	r := newRig(t, Config{})
	nl := r.router.Netlink
	r.routeTo(r.a)
	limit := func(to netip.Addr, mtu int) {
		t.Helper()
		r.awaitResult(r.packet(to).sized(mtu+1), cache.Punt)
		r.awaitResult(r.packet(to).sized(mtu), cache.Hit)
	}
	require.NoError(t, nl.LinkSetMTU(r.a.near, 1400))
	limit(to4, 1400)
	limit(to6, 1400)
	require.NoError(t, r.router.Sysctl("ipv6/conf/a/mtu", "1300"))
	limit(to6, 1300)
	limit(to4, 1400)
	// Anything above the MTU of the link that it came by is a GSO packet.
	require.NoError(t, nl.LinkSetMTU(r.a.near, 3000))
	limit(to4, 1500)

	require.NoError(t, nl.LinkSetHardwareAddr(r.a.near, mac1))
	await(t, "the new source address", func() bool { return bytes.Equal(r.try(r.packet(to4)).frame[6:12], mac1) })

	// A permanent neighbour outlives the carrier.
	r.setNeighbor(r.a, r.a.host4, mac2, netlink.NUD_PERMANENT)
	require.NoError(t, r.a.host.Netlink.LinkSetDown(r.a.far))
	r.awaitResult(r.packet(to4), cache.Punt)
	require.NoError(t, r.a.host.Netlink.LinkSetUp(r.a.far))
	r.awaitHit(to4, mac2)
	require.NoError(t, nl.LinkSetDown(r.a.near))
	r.awaitResult(r.packet(to4), cache.Punt)
	require.NoError(t, nl.LinkSetUp(r.a.near))
	r.awaitHit(to4, r.a.farMAC())
	require.NoError(t, nl.LinkDel(r.a.near))
	r.awaitResult(r.packet(to4), cache.Punt)

	r.routeTo(r.b)
	require.NoError(t, nl.LinkSetHardwareAddr(r.in.near, mac1))
	p := r.packet(to4)
	r.awaitResult(p, cache.Miss)
	p.toMAC = mac1
	r.awaitResult(p, cache.Hit)
}

func TestLocalAddressesAreFollowed(t *testing.T) {
	r := newRig(t, Config{})
	r.routeTo(r.a)
	for _, to := range []netip.Addr{to4, to6} {
		own := netip.PrefixFrom(to, to.BitLen())
		require.NoError(t, r.router.AddAddress(r.b.near, own))
		r.awaitResult(r.packet(to), cache.Miss)
		require.NoError(t, r.router.Netlink.AddrDel(r.b.near, &netlink.Addr{IPNet: namespace.IPNet(own)}))
		r.awaitResult(r.packet(to), cache.Hit)
	}
}

func TestGenericXDPLeavesBridgesAlone(t *testing.T) {
	r := newRig(t, Config{})
	nl := r.router.Netlink
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br", Flags: net.FlagUp}}
	require.NoError(t, nl.LinkAdd(bridge))
	require.NoError(t, nl.LinkSetMaster(r.b.near, bridge))
	require.NoError(t, r.Attach("in", ModeGeneric))
	r.setNeighbor(&wire{near: bridge}, r.b.host4, mac1, netlink.NUD_PERMANENT)
	r.put(far4, fib.Via(fib.NextHop{Gateway: r.b.host4, Interface: bridge.Index}))
	require.Equal(t, cache.Punt, r.try(r.packet(to4)).result)
	require.Contains(t, r.log.String(), "cannot redirect to br")

	r.routeTo(r.a)
	require.NoError(t, nl.LinkSetMaster(r.in.near, bridge))
	r.awaitResult(r.packet(to4), cache.Miss)
	r.awaitLog("port of a bridge")
}
