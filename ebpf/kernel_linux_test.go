package ebpf

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/synth"
)

// The tests in this file compare with the kernel where it does more than a lookup.

// multipath gives the kernel routes over both hosts, and the cache too if asked.
// The kernel's order of members is not the cache's.
func (r *rig) multipath(cached bool) {
	r.forward()
	for far, hops := range map[netip.Prefix][]fib.NextHop{far4: {r.b.hop4(), r.a.hop4()}, far6: {r.b.hop6(), r.a.hop6()}} {
		route := &netlink.Route{Dst: namespace.IPNet(far)}
		for i, hop := range hops {
			hops[i].Weight = uint32(1 + i)
			route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{LinkIndex: hop.Interface, Gw: hop.Gateway.AsSlice(), Hops: i})
			r.setNeighbor([]*wire{r.b, r.a}[i], hop.Gateway, []*wire{r.b, r.a}[i].farMAC(), netlink.NUD_PERMANENT)
		}
		require.NoError(r.t, r.router.Netlink.RouteAdd(route))
		if cached {
			r.put(far, fib.Via(hops...))
		}
	}
}

const flows = 40

// manyFlows sends a packet of each flow, and an ICMP error about it.
func (r *rig) manyFlows() trial {
	rng := rand.New(rand.NewPCG(3, 4))
	var frames [][]byte
	for i := range flows {
		p := r.packet(synth.AddrIn(rng, []netip.Prefix{far4, far6}[i%2]))
		p.Protocol, p.SourcePort = []uint8{unix.IPPROTO_TCP, unix.IPPROTO_UDP}[i/2%2], uint16(rng.Uint32())
		frame := p.frame()
		if p.Destination.Is6() {
			frame[ethernetHeader+1], frame[ethernetHeader+3] = byte(i*17), byte(i) // the class and the flow label
		}
		frames = append(frames, frame, icmpError(p))
	}
	return trial{send: r.sends(r.in, frames...), at: []*wire{r.a, r.b}, arrivals: 2 * flows}
}

func TestFlowTakesTheKernelsMember(t *testing.T) {
	eachMode(t, func(t *testing.T, mode Mode) {
		r := newRig(t, Config{})
		r.a.acceptNative(t)
		r.b.acceptNative(t)
		r.multipath(true)
		c := r.manyFlows()
		c.hits, c.reason = flows, "multipath"
		if r.follower.kernel.sysctls.picksLast {
			c.hits /= 2
		}
		want := r.observe(c)
		require.NotEqual(t, want[0][:6], want[len(want)-1][:6], "both members are used")
		r.compare(c, mode, "in")
	})
}

func TestOtherHashPoliciesAreLeftToTheStack(t *testing.T) {
	for _, config := range []Config{{}, {Miss: MissFIB}} {
		r := newRig(t, config)
		r.multipath(config.Miss == MissStack)
		c := r.manyFlows()
		var want [4][]string
		setPolicy := func(policy int) {
			require.NoError(t, r.router.Sysctl(sysctlHash4, strconv.Itoa(policy)))
			require.NoError(t, r.router.Sysctl(sysctlHash6, strconv.Itoa(policy)))
		}
		for policy := range want {
			setPolicy(policy)
			want[policy] = r.observe(c)
		}
		require.NoError(t, r.Attach("in", ModeAuto))
		for policy := range want {
			setPolicy(policy)
			await(t, "the policy to be noticed", func() bool {
				return len(r.Obstacles(to6, fib.Via(r.a.hop6(), r.b.hop6()))) == min(policy, 1)
			})
			r.settle()
			require.Equal(t, want[policy], r.observe(c), "policy %d, misses to %v", policy, config.Miss)
		}
	}
}

func TestMemberThatTheEntryLacksIsPunted(t *testing.T) {
	r := newRig(t, Config{})
	r.kernelRoutesTo(r.b)
	r.put(far6, fib.Via(r.a.hop6(), r.a.hop4()))
	c := r.plain(r.b)
	c.hits, c.reason = 0, "multipath"
	r.compare(c, ModeAuto, "in")
}

func TestPicksLast(t *testing.T) {
	for release, want := range map[string]bool{
		"6.1.0-18-amd64": false, "6.15.11": false, "6.16-rc1": true, "6.17.8+deb14": true, "6.18.2": true, "6.18.44": false, "7.0.0": false,
	} {
		require.Equal(t, want, picksLast(release), release)
	}
}

// dial connects from the host on in, which gets routes to the far ranges in
// place of owning them.
func (r *rig) dial(network string, to netip.AddrPort) (conn net.Conn) {
	for far, gateway := range map[netip.Prefix]netip.Addr{far4: r.in.host4.Prev(), far6: r.in.host6.Prev()} {
		_ = r.in.host.Netlink.RouteDel(localRouteTo(far)) // an earlier call may have
		require.NoError(r.t, r.in.host.Netlink.RouteReplace(&netlink.Route{Dst: namespace.IPNet(far), Gw: gateway.AsSlice()}))
	}
	require.NoError(r.t, r.in.host.Do(func() (err error) {
		conn, err = net.DialTimeout(network, to.String(), patience)
		return err
	}))
	r.t.Cleanup(func() { conn.Close() })
	return conn
}

func TestOffloadsAreFinishedAsByTheKernel(t *testing.T) {
	r := newRig(t, Config{SampleRate: 1})
	r.raise(r.in, 0, bridge)
	require.NoError(t, r.router.SetOffload(r.a.near, unix.ETHTOOL_STXCSUM, false))
	require.NoError(t, r.router.Netlink.LinkSetMTU(r.a.near, 1400))
	r.sameRoutesTo(r.a)
	conn := r.dial("udp6", netip.AddrPortFrom(to6, 9)).(*net.UDPConn)
	raw, err := conn.SyscallConn()
	require.NoError(t, err)
	send := func(segment, size int) {
		require.NoError(t, raw.Control(func(fd uintptr) { must(unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, segment)) }))
		_, err := conn.Write(make([]byte, size))
		require.NoError(t, err)
	}
	const fits = 1400 - 40 - 8
	r.compare(trial{send: func() { send(0, 32); send(100, 1000); send(fits, 5*fits) }, at: []*wire{r.a}, arrivals: 16, hits: 16}, ModeAuto, "br-in")
	require.Equal(t, map[netip.Addr]uint64{to6: 16}, r.samples())

	send(fits+1, 2*fits)
	await(t, "the segments that are too long", func() bool { return r.reasons()["mtu"] == 2 })
}

func TestBulkTCPHits(t *testing.T) {
	r := newRig(t, Config{})
	r.sameRoutesTo(r.a)
	require.NoError(t, r.router.SetOffload(r.a.near, unix.ETHTOOL_STXCSUM, false))
	r.compare(r.plain(r.a), ModeAuto, "in")
	sent := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	for to, back := range map[netip.Addr]netip.Addr{to4: r.in.host4, to6: r.in.host6} {
		via := map[bool]netip.Addr{true: r.a.host4, false: r.a.host6}[to.Is4()].Prev()
		require.NoError(t, r.a.host.Netlink.RouteAdd(&netlink.Route{Dst: namespace.IPNet(netip.PrefixFrom(back, back.BitLen())), Gw: via.AsSlice()}))
		require.NoError(t, r.a.host.AddAddress(r.a.far, netip.PrefixFrom(to, to.BitLen())))
		var listener net.Listener
		require.NoError(t, r.a.host.Do(func() (err error) {
			listener, err = net.Listen("tcp", netip.AddrPortFrom(to, 7).String())
			return err
		}))
		defer listener.Close()
		before := r.counts()
		conn := r.dial("tcp", netip.AddrPortFrom(to, 7))
		written := make(chan error)
		go func() {
			_, err := conn.Write(sent)
			written <- errors.Join(err, conn.Close())
		}()
		server, err := listener.Accept()
		require.NoError(t, err)
		require.NoError(t, server.SetDeadline(time.Now().Add(patience)))
		got, err := io.ReadAll(server)
		require.NoError(t, errors.Join(err, <-written, server.Close()))
		require.True(t, bytes.Equal(sent, got))
		after := r.counts()
		require.Greater(t, after.Hits-before.Hits, uint64(len(sent)/1500))
		require.Equal(t, before.Punts+before.Misses, after.Punts+after.Misses, "%v", r.reasons())
	}
}

func TestSourceWithinALocalRouteIsDropped(t *testing.T) {
	r := newRig(t, Config{})
	r.sameRoutesTo(r.a)
	require.NoError(t, r.router.Netlink.RouteAdd(localRouteTo(prefix("198.19.0.0/17"))))
	from := func(source string) packet {
		p := r.packet(to4)
		p.Source = addr(source)
		return p
	}
	send := r.sends(r.in, from("198.19.127.255").frame(), from("198.19.128.0").frame())
	r.compare(trial{send: send, at: []*wire{r.a}, arrivals: 1, hits: 1, reason: "address"}, ModeTC, "in")

	later := localRouteTo(prefix("198.19.128.0/24"))
	require.NoError(t, r.router.Netlink.RouteAdd(later))
	r.awaitResult(from("198.19.128.0"), cache.Miss)
	require.NoError(t, r.router.Netlink.RouteDel(later))
	r.awaitResult(from("198.19.128.0"), cache.Hit)
}

func TestProxyAnswersNeighborDiscovery(t *testing.T) {
	r := newRig(t, Config{})
	r.sameRoutesTo(r.a)
	require.NoError(t, r.router.Sysctl(sysctlProxyNDP, "1"))
	require.NoError(t, r.router.Netlink.NeighAdd(&netlink.Neigh{LinkIndex: r.in.ifindex(), IP: to6.AsSlice(), Flags: netlink.NTF_PROXY}))
	const echo, solicitation, destinationOptions = 128, 135, 60
	p := r.packet(to6)
	p.ttl = 255
	probe := icmp(p, solicitation, to6.AsSlice())
	hidden := p
	hidden.Protocol, hidden.payload = destinationOptions, 8+24
	behindOptions := hidden.frame()
	copy(behindOptions[ethernetHeader+40:], append([]byte{unix.IPPROTO_ICMPV6, 0, 1, 4, 0, 0, 0, 0}, probe[ethernetHeader+40:]...))
	send := r.sends(r.in, probe, behindOptions, icmp(p, echo, nil))
	r.compare(trial{send: send, at: []*wire{r.a}, arrivals: 1, hits: 1}, ModeAuto, "in")
}

func TestMissFIBForwardsNoIPv6UnlessTheHostDoes(t *testing.T) {
	r := newRig(t, Config{Miss: MissFIB})
	r.kernelRoutesTo(r.a)
	r.setNeighbor(r.a, r.a.host6, r.a.farMAC(), netlink.NUD_PERMANENT)
	require.NoError(t, r.router.Sysctl(sysctlForwarding6, "0"))
	require.NoError(t, r.router.Sysctl("ipv6/conf/in/forwarding", "1"))
	send := r.sends(r.in, r.packet(to6).frame(), r.packet(to4).frame())
	r.compare(trial{send: send, at: []*wire{r.a}, arrivals: 1}, ModeAuto, "in")
}

// The setting has no event. No reading is due either: each tick must look.
func TestIPv6MTUIsNoticedAtOnce(t *testing.T) {
	r := newRig(t, Config{})
	r.sameRoutesTo(r.a)
	require.NoError(t, r.Attach("in", ModeTC))
	c := trial{send: r.sends(r.in, r.packet(to6).sized(1281).frame(), r.packet(to6).sized(1280).frame()), at: []*wire{r.a}, arrivals: 2}
	r.observe(c)
	r.follower.locked(func() {
		require.NoError(t, r.router.Sysctl("ipv6/conf/a/mtu", "1280"))
		r.follower.tick(1)
		require.Equal(t, cache.Punt, r.try(r.packet(to6).sized(1281)).result)
	})
	require.NoError(t, r.SetBypass(true))
	c.arrivals, c.hits, c.reason = 1, 1, "mtu"
	want := r.observe(c)
	require.NoError(t, r.SetBypass(false))
	r.expect(c, want)
}

func TestGuardsVerdictIsObeyed(t *testing.T) {
	for waive, hits := range map[Waiver]uint64{0: 1, WaiveRPFilter: 2} {
		r := newRig(t, Config{Waive: waive, Miss: MissFIB})
		r.sameRoutesTo(r.a)
		require.NoError(t, r.router.Sysctl("ipv4/conf/in/rp_filter", "1"))
		c := r.plain(r.a)
		c.hits = hits
		r.compare(c, ModeAuto, "in")
		require.Equal(t, 2-hits, r.reasons()["guard_in"])
	}
}

func TestBlockedLogEndsTheLease(t *testing.T) {
	t.Parallel()
	r := newRig(t, Config{Lease: 300 * time.Millisecond})
	require.NoError(t, r.Attach("b", ModeAuto))
	r.put(far4, fib.Drop.Action())
	renewUntil := func(want cache.Result) {
		await(t, "a "+want.String(), func() bool {
			require.NoError(t, r.RenewLease())
			time.Sleep(20 * time.Millisecond)
			return r.try(r.packet(to4)).result == want
		})
	}
	renewUntil(cache.Hit)
	func() {
		r.log.gate.Lock()
		defer r.log.gate.Unlock()
		require.NoError(t, r.router.Netlink.LinkDel(r.b.near))
		await(t, "the follower to stall", func() bool { return !r.follower.alive() })
		renewUntil(cache.Miss)
		require.Len(t, r.Interfaces(), 1, "it still reports")
	}()
	renewUntil(cache.Hit)
}
