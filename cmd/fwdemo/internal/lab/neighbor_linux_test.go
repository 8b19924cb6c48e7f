package lab

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/ebpf"
)

// A neighborRig sends packets to the first sink by a cached route.
type neighborRig struct {
	*wire
	network *network
	family  family
	backend *ebpf.Backend
	sent    int
}

// eachNeighborRig runs a test for ARP and for NDP, once XDP forwards. The router
// has the given neighbour settings from the start.
func eachNeighborRig(t *testing.T, settings map[string]string, test func(*testing.T, *neighborRig)) {
	for _, f := range families {
		t.Run(f.String(), func(t *testing.T) {
			n := testNetwork(t)
			for name, value := range settings {
				require.NoError(t, n.router.Sysctl(fmt.Sprintf("%s/neigh/sink1/%s", f.network("ipv"), name), value))
			}
			change := n.changeFor(announce("243.0.0.0/8", via(1)), f)
			require.NoError(t, n.changeKernel(change))
			r := &neighborRig{wire: newWire(t, n), network: n, family: f}
			r.backend = fixedBackend(t, n, ebpf.Config{}, ebpf.ModeNative, []plan.Entry{plan.Entry(change)})
			r.awaitHitsTo(n.hosts[1].link.Attrs().HardwareAddr)
			test(t, r)
		})
	}
}

// sendUntil sends one packet after another until done is satisfied. Each must
// reach the sink's link. Done is told its MAC address, and whether it was a hit.
func (r *neighborRig) sendUntil(what string, done func(to net.HardwareAddr, hit bool) bool) {
	r.t.Helper()
	hits := func() uint64 {
		counts, err := r.backend.Counts()
		require.NoError(r.t, err)
		return counts.Hits
	}
	for deadline := time.Now().Add(3 * patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		r.sent++
		mark := fmt.Appendf(nil, "packet %d", r.sent)
		d := udpDraft(r.routerMAC, udpFlow(r.family.addr(streamAddr(1))), len(mark))
		copy(d.payload[probeHeader:], mark)
		before := hits()
		r.send(d.frame())
		if _, frame := r.readUntil(r.ports[1], mark); done(frame[:6], hits() > before) {
			return
		}
	}
	r.t.Fatalf("no end to the wait for %s", what)
}

func (r *neighborRig) awaitHitsTo(mac net.HardwareAddr) {
	r.t.Helper()
	r.sendUntil("a hit to "+mac.String(), func(to net.HardwareAddr, hit bool) bool { return hit && bytes.Equal(to, mac) })
}

// entry returns the router's entry for the sink, or the zero one.
func (r *neighborRig) entry() netlink.Neigh {
	hop := r.network.nextHop(1, r.family)
	entries, err := r.network.router.Netlink.NeighList(hop.Interface, netlink.FAMILY_ALL)
	if !errors.Is(err, netlink.ErrDumpInterrupted) {
		require.NoError(r.t, err)
	}
	for _, entry := range entries {
		if entry.IP.Equal(hop.Gateway.AsSlice()) {
			return entry
		}
	}
	return netlink.Neigh{}
}

// moveSink gives the sink another MAC address, and waits for XDP to use it.
func (r *neighborRig) moveSink(announced string) {
	sink, mac := r.network.hosts[1], net.HardwareAddr{2, 0, 0, 0, 0, 2}
	require.NoError(r.t, sink.Sysctl("ipv4/conf/all/arp_notify", announced))
	require.NoError(r.t, sink.Sysctl("ipv4/conf/eth0/arp_notify", announced))
	require.NoError(r.t, sink.Sysctl("ipv6/conf/eth0/ndisc_notify", announced))
	require.NoError(r.t, sink.Netlink.LinkSetHardwareAddr(sink.link, mac))
	r.awaitHitsTo(mac)
}

var (
	slowAgeing = map[string]string{"base_reachable_time_ms": "3600000"}
	fastAgeing = map[string]string{"base_reachable_time_ms": "200", "delay_first_probe_time": "0", "retrans_time_ms": "100"}
)

func TestXDPFollowsANeighborThatAnnouncesItsMove(t *testing.T) {
	eachNeighborRig(t, slowAgeing, func(_ *testing.T, r *neighborRig) { r.moveSink("1") })
}

// The kernel sees none of the traffic, so by itself it would never ask again.
func TestXDPFindsANeighborThatMovesInSilence(t *testing.T) {
	eachNeighborRig(t, fastAgeing, func(_ *testing.T, r *neighborRig) { r.moveSink("0") })
}

func TestXDPResolvesAFlushedNeighborAgain(t *testing.T) {
	eachNeighborRig(t, slowAgeing, func(t *testing.T, r *neighborRig) {
		entry := r.entry()
		require.NoError(t, r.network.router.Netlink.NeighDel(&entry))
		r.sendUntil("a new entry", func(_ net.HardwareAddr, hit bool) bool {
			return hit && r.entry().State == netlink.NUD_REACHABLE
		})
	})
}

func TestNeighborsThatOnlyXDPUsesAreConfirmedAsTheyAge(t *testing.T) {
	eachNeighborRig(t, fastAgeing, func(t *testing.T, r *neighborRig) {
		before := kernelForwarded(t, r.network)
		for range 2 {
			for _, state := range []int{netlink.NUD_STALE, netlink.NUD_REACHABLE} {
				r.sendUntil("the entry to age and be confirmed", func(net.HardwareAddr, bool) bool { return r.entry().State == state })
			}
		}
		assert.Equal(t, before, kernelForwarded(t, r.network), "packets fell to the slow path")
	})
}
