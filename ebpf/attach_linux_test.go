package ebpf

import (
	"bytes"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	cilium "github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
)

// The tests in this file send frames over the rig's wires.

func passProgram(t *testing.T) *cilium.Program {
	program, err := cilium.NewProgram(&cilium.ProgramSpec{
		Type:         cilium.XDP,
		AttachType:   cilium.AttachXDP,
		Flags:        unix.BPF_F_XDP_HAS_FRAGS,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 2), asm.Return()},
	})
	require.NoError(t, err)
	t.Cleanup(func() { program.Close() })
	return program
}

// acceptNative makes the host take frames from a native redirect.
func (w *wire) acceptNative(t *testing.T) (l link.Link) {
	options := link.XDPOptions{Program: passProgram(t), Interface: w.far.Attrs().Index, Flags: link.XDPDriverMode}
	require.NoError(t, w.host.Do(func() (err error) {
		l, err = link.AttachXDP(options)
		return err
	}))
	t.Cleanup(func() { l.Close() })
	return l
}

// socket returns a packet socket on the host's end of the wire.
func (w *wire) socket(t *testing.T) (f *os.File) {
	require.NoError(t, w.host.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		f = os.NewFile(uintptr(fd), "packet")
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: w.far.Attrs().Index})
	}))
	t.Cleanup(func() { f.Close() })
	return f
}

// deliver sends one frame, and waits for another.
func deliver(t *testing.T, from *os.File, sent packet, to *os.File, want packet) {
	t.Helper()
	_, err := from.Write(sent.frame())
	require.NoError(t, err)
	require.NoError(t, to.SetReadDeadline(time.Now().Add(patience)))
	for buffer := make([]byte, 1<<16); ; {
		n, err := to.Read(buffer)
		require.NoError(t, err, "the packet for %v did not arrive", sent.Destination)
		if bytes.Equal(buffer[:n], want.frame()) {
			return
		}
	}
}

func (r *rig) forward() {
	require.NoError(r.t, r.router.Sysctl("ipv4/ip_forward", "1"))
	require.NoError(r.t, r.router.Sysctl(sysctlForwarding6, "1"))
}

// kernelRoutesTo gives the kernel routes for both far ranges.
func (r *rig) kernelRoutesTo(w *wire) {
	r.forward()
	for far, gateway := range map[netip.Prefix]netip.Addr{far4: w.host4, far6: w.host6} {
		require.NoError(r.t, r.router.Netlink.RouteAdd(&netlink.Route{Dst: namespace.IPNet(far), Gw: gateway.AsSlice()}))
	}
}

func (r *rig) xdpOf(w *wire) *netlink.LinkXdp {
	l, err := r.router.Netlink.LinkByIndex(w.ifindex())
	require.NoError(r.t, err)
	return l.Attrs().Xdp
}

func eachMode(t *testing.T, test func(*testing.T, Mode)) {
	for _, mode := range []Mode{ModeNative, ModeGeneric, ModeTC} {
		t.Run(mode.String(), func(t *testing.T) { test(t, mode) })
	}
}

// The kernel's routes lead to b and the entries to a, so the way that a packet
// takes shows who forwarded it.
func TestForwardsOnTheWire(t *testing.T) {
	eachMode(t, func(t *testing.T, mode Mode) {
		r := newRig(t, Config{Layout: LayoutArray})
		for _, w := range []*wire{r.in, r.a} {
			require.NoError(t, r.router.Netlink.LinkSetMTU(w.near, 9000))
			require.NoError(t, w.host.Netlink.LinkSetMTU(w.far, 9000))
		}
		r.a.acceptNative(t)
		r.kernelRoutesTo(r.b)
		require.NoError(t, r.Attach("in", mode))
		r.routeTo(r.a)
		in, a, b := r.in.socket(t), r.a.socket(t), r.b.socket(t)
		before := r.counts().Hits
		for _, to := range []netip.Addr{to4, to6} {
			for _, length := range []int{48, 1500, 9000} {
				p := r.packet(to).sized(length)
				deliver(t, in, p, a, p.forwardedTo(r.a))
			}
		}
		require.Equal(t, before+6, r.counts().Hits)

		p := r.packet(to4)
		require.NoError(t, r.SetBypass(true))
		deliver(t, in, p, b, p.forwardedTo(r.b))
		require.NoError(t, r.SetBypass(false))
		deliver(t, in, p, a, p.forwardedTo(r.a))
		require.NoError(t, r.Close())
		require.False(t, r.xdpOf(r.in).Attached)
		deliver(t, in, p, b, p.forwardedTo(r.b))
	})
}

func TestNativeRedirectOnlyWhereItArrives(t *testing.T) {
	r := newRig(t, Config{})
	r.kernelRoutesTo(r.a)
	r.routeTo(r.a)
	require.NoError(t, r.Attach("in", ModeNative))
	in, a := r.in.socket(t), r.a.socket(t)
	p := r.packet(to4)
	hits := func() bool {
		before := r.counts().Hits
		deliver(t, in, p, a, p.forwardedTo(r.a))
		return r.counts().Hits > before
	}
	require.False(t, hits())
	require.Contains(t, r.log.String(), "a takes no frames from native XDP")

	peer := r.a.acceptNative(t)
	await(t, "a hit", hits)

	require.NoError(t, peer.Close())
	await(t, "the change to be noticed", func() bool {
		r.follower.mu.Lock()
		defer r.follower.mu.Unlock()
		return !r.follower.takesNative(r.follower.devices[r.a.ifindex()])
	})
	require.False(t, hits())
}

// A host on a veth leaves its checksums to offload unless it is told otherwise.
func TestSocketsWorkWithDefaultOffloads(t *testing.T) {
	eachMode(t, func(t *testing.T, mode Mode) {
		r := newRig(t, Config{})
		r.a.acceptNative(t)
		r.kernelRoutesTo(r.a)
		r.routeTo(r.a)
		require.NoError(t, r.Attach("in", mode))
		require.NoError(t, r.in.host.Netlink.RouteAdd(&netlink.Route{Dst: namespace.IPNet(netip.PrefixFrom(to4, 32)), Gw: r.in.host4.Prev().AsSlice(), Table: unix.RT_TABLE_LOCAL}))
		var listener net.PacketConn
		require.NoError(t, r.a.host.Do(func() (err error) {
			listener, err = net.ListenPacket("udp4", netip.AddrPortFrom(to4, 9).String())
			return err
		}))
		defer listener.Close()
		require.NoError(t, r.in.host.Do(func() error {
			c, err := net.Dial("udp4", listener.LocalAddr().String())
			if err != nil {
				return err
			}
			defer c.Close()
			_, err = c.Write([]byte("hello"))
			return err
		}))
		require.NoError(t, listener.SetDeadline(time.Now().Add(patience)))
		buffer := make([]byte, 10)
		n, _, err := listener.ReadFrom(buffer)
		require.NoError(t, err)
		require.Equal(t, "hello", string(buffer[:n]))
	})
}

func TestMissRedirect(t *testing.T) {
	eachMode(t, func(t *testing.T, mode Mode) {
		r := newRig(t, Config{Miss: MissRedirect, MissDevice: "b"})
		r.b.acceptNative(t)
		require.NoError(t, r.Attach("in", mode))
		in, b := r.in.socket(t), r.b.socket(t)
		r.put(far6, fib.Action{})
		r.put(prefix("240.9.0.0/16"), fib.Via(fib.NextHop{Gateway: addr("198.18.1.99")}))
		for _, to := range []netip.Addr{to4, to6, addr("240.9.0.1")} {
			deliver(t, in, r.packet(to), b, r.packet(to))
		}
		require.NoError(t, r.SetBypass(true))
		deliver(t, in, r.packet(to6), b, r.packet(to6))
		require.Equal(t, cache.Counts{Punts: 2, Misses: 2}, r.counts())
	})
}

func TestMissFIB(t *testing.T) {
	eachMode(t, func(t *testing.T, mode Mode) {
		r := newRig(t, Config{Miss: MissFIB})
		r.b.acceptNative(t)
		r.kernelRoutesTo(r.b)
		r.setNeighbor(r.b, r.b.host4, r.b.farMAC(), netlink.NUD_STALE)
		r.setNeighbor(r.b, r.b.host6, r.b.farMAC(), netlink.NUD_PERMANENT)
		require.NoError(t, r.Attach("in", mode))
		r.put(far6, fib.Action{})
		in, b := r.in.socket(t), r.b.socket(t)
		stack := r.stackReceived()
		for range 300 {
			for _, to := range []netip.Addr{to4, to4, to6} {
				deliver(t, in, r.packet(to), b, r.packet(to).forwardedTo(r.b))
			}
		}
		require.Equal(t, cache.Counts{Punts: 300, Misses: 600}, r.counts())
		require.Equal(t, stack, r.stackReceived())
		await(t, "the stale neighbour to be probed", func() bool { return r.neighborState(r.b, r.b.host4) != netlink.NUD_STALE })

		require.NoError(t, r.SetBypass(true))
		deliver(t, in, r.packet(to4), b, r.packet(to4).forwardedTo(r.b))
		require.NotEqual(t, stack, r.stackReceived())
	})
}

// stackReceived returns the router's IPv4 counters, which XDP does not move.
func (r *rig) stackReceived() string {
	var text []byte
	require.NoError(r.t, r.router.Do(func() (err error) {
		text, err = os.ReadFile("/proc/thread-self/net/snmp")
		return err
	}))
	return string(bytes.Split(text, []byte("\n"))[1])
}

func TestAttachErrors(t *testing.T) {
	r := newRig(t, Config{})
	require.ErrorContains(t, r.Attach("nowhere", ModeAuto), `"nowhere": no such interface`)
	require.ErrorContains(t, r.Attach("", ModeAuto), "no such interface")
	require.ErrorContains(t, r.Attach("lo", ModeAuto), "not an Ethernet interface")
	require.ErrorContains(t, r.Attach("in", Mode(7)), "unknown XDP mode 7")

	require.NoError(t, r.Attach("in", ModeAuto))
	require.Equal(t, []Interface{{Name: "in", Index: r.in.ifindex(), Mode: ModeTC}}, r.Interfaces())
	require.False(t, r.xdpOf(r.in).Attached)
	require.ErrorIs(t, newIn(t, r.router, Config{}).Attach("in", ModeAuto), os.ErrExist)
	require.NoError(t, r.Attach("a", ModeGeneric))
	require.EqualValues(t, nl.XDP_ATTACHED_SKB, r.xdpOf(r.a).AttachMode)
	require.ErrorIs(t, r.Attach("in", ModeAuto), os.ErrExist)

	// A bridge has no native XDP.
	require.NoError(t, r.router.Netlink.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br"}}))
	require.ErrorContains(t, r.Attach("br", ModeNative), "no native XDP")
	require.NoError(t, r.Attach("br", ModeAuto))
}

func TestAttachLeavesOtherProgramsAlone(t *testing.T) {
	r := newRig(t, Config{})
	other := passProgram(t)
	for w, flag := range map[*wire]int{r.a: nl.XDP_FLAGS_SKB_MODE, r.b: nl.XDP_FLAGS_DRV_MODE} {
		require.NoError(t, r.router.Do(func() error { return netlink.LinkSetXdpFdWithFlags(w.near, other.FD(), flag) }))
		before := r.xdpOf(w)
		for _, mode := range []Mode{ModeAuto, ModeNative, ModeGeneric} {
			err := r.Attach(w.near.Attrs().Name, mode)
			require.ErrorIs(t, err, os.ErrExist)
			require.ErrorContains(t, err, "already has an XDP program (id ")
		}
		require.NoError(t, r.Attach(w.near.Attrs().Name, ModeTC))
		require.Equal(t, before, r.xdpOf(w))
	}
}

func TestInterfaceThatLeavesLosesTheProgram(t *testing.T) {
	r := newRig(t, Config{})
	require.NoError(t, r.Attach("in", ModeGeneric))
	require.NoError(t, r.router.Netlink.LinkSetNsFd(r.in.near, fdOf(t, r.b.host)))
	await(t, "the program to be detached", func() bool {
		l, err := r.b.host.Netlink.LinkByName("in")
		require.NoError(t, err)
		return !l.Attrs().Xdp.Attached
	})
}
