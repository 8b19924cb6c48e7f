package ebpf

import (
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/xdp"
)

// This also holds the names in Go to the order of the program's enum.
func TestEachReasonIsCountedUnderItsName(t *testing.T) {
	r := newRig(t, Config{})
	require.NoError(t, r.router.Netlink.LinkSetMTU(r.a.near, 1400))
	r.routeTo(r.a)
	r.setNeighbor(r.in, r.in.host4, r.in.farMAC(), netlink.NUD_PERMANENT)
	r.setNeighbor(r.b, r.b.host4, r.b.farMAC(), netlink.NUD_PERMANENT)
	r.put(prefix("240.2.0.0/16"), fib.Action{})
	r.put(prefix("240.3.0.0/16"), fib.Via(fib.NextHop{Gateway: addr("198.18.1.99")}))
	r.put(prefix("240.4.0.0/16"), fib.Via(r.in.hop4()))
	r.put(prefix("240.5.0.0/16"), fib.Via(r.a.hop4(), r.b.hop4()))
	to := func(s string) []byte { return r.packet(addr(s)).frame() }
	poke := func(offset int, with byte) []byte {
		frame := r.packet(to6).frame()
		frame[offset] = with
		return frame
	}
	check := func(name string, frame []byte) {
		want := r.reasons()
		want[name]++
		run(t, r.probe(), frame)
		require.Equal(t, want, r.reasons(), name)
	}
	for name, frame := range map[string][]byte{
		"no_entry": to("248.0.0.1"), "entry": to("240.2.0.1"), "neighbor": to("240.3.0.1"), "same_link": to("240.4.0.1"),
		"multipath": icmpError(r.packet(addr("240.5.0.1"))),
		"mtu":       r.packet(to4).sized(1401).frame(), "offload": r.packet(to4).sized(1501).frame(),
		"hop_limit": poke(21, 1), "options": poke(20, 0), "other_mac": poke(0, 1), "not_ip": poke(12, 0x88), "malformed": poke(14, 0),
		"tagged": tagged(to("240.1.0.1"), 5), "address": to("198.18.0.1"),
	} {
		check(name, frame)
	}
	f := r.follower
	for name, c := range map[string]struct {
		w    *wire
		flip xdp.PortFlags
	}{"guard_in": {r.in, xdp.ShutIn4}, "interface": {r.in, xdp.Receives}, "guard_out": {r.a, xdp.ShutXDP4}, "egress": {r.a, xdp.TakesGeneric}} {
		f.locked(func() {
			port := f.port(f.devices[c.w.ifindex()])
			port.Flags ^= c.flip
			require.NoError(t, r.path.SetPort(port))
			check(name, to("240.1.0.1"))
			require.NoError(t, f.publish())
		})
	}
	require.NoError(t, r.SetBypass(true))
	check("bypass", to("240.1.0.1"))

	reasons, err := r.Reasons()
	require.NoError(t, err)
	totals := map[string]uint64{}
	for _, reason := range reasons {
		totals[reason.Result] += reason.Packets
	}
	require.Equal(t, map[string]uint64{"punt": r.counts().Punts, "miss": r.counts().Misses, "pass": 8}, totals)
}

func TestObstaclesNameDevices(t *testing.T) {
	r := newRig(t, Config{})
	require.NoError(t, r.Attach("in", ModeNative))
	r.a.acceptNative(t)
	r.setNeighbor(r.a, r.a.host4, r.a.farMAC(), netlink.NUD_PERMANENT)
	br := add(t, r.router, &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br", Flags: net.FlagUp}})
	r.settle()
	via := func(gateway string, ifindex int) fib.Action {
		return fib.Via(fib.NextHop{Gateway: addr(gateway), Interface: ifindex})
	}
	require.Empty(t, r.Obstacles(to4, fib.Via(r.a.hop4())))
	for want, action := range map[string]fib.Action{
		"198.18.1.9@a: the neighbour is not resolved":     via("198.18.1.9", r.a.ifindex()),
		"198.18.2.2@b: b takes no frames from native XDP": fib.Via(r.b.hop4()),
		"@br: XDP cannot redirect to br, a bridge device": via("198.18.9.2", br.Attrs().Index),
		"@lo: lo is not Ethernet":                         via("198.18.9.2", 1),
		"198.18.9.2: it is not on exactly one":            via("198.18.9.2", 0),
		"each with a unicast gateway":                     fib.Unnamed(),
	} {
		obstacles := r.Obstacles(netip.Addr{}, action)
		require.Len(t, obstacles, 1, want)
		require.Contains(t, obstacles[0], want)
	}
	require.Equal(t, []string{"no router forwards 224.0.0.0/4"}, r.Obstacles(addr("::ffff:224.0.0.5"), fib.Action{}))
	require.Contains(t, r.Obstacles(addr("198.18.0.1"), fib.Action{})[0], "this host")

	require.Equal(t, "198.18.1.2@a,198.18.2.2@b", r.Describe(fib.Via(r.a.hop4(), r.b.hop4())))
	require.Equal(t, "connected a", r.Describe(fib.Connected.Action(fib.NextHop{Interface: r.a.ifindex()})))
	require.Equal(t, "drop", r.Describe(fib.Drop.Action()))
}
