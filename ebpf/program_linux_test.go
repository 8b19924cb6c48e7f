package ebpf

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/xdp"
)

// The tests in this file run the program on frames in memory.

func TestHitIsRewritten(t *testing.T) {
	r := newRig(t, Config{})
	r.routeTo(r.a)
	check := func(p packet) {
		require.Equal(t, outcome{p.forwardedTo(r.a).frame(), xdp.Redirect, cache.Hit}, r.try(p))
	}
	// The id takes the checksum through every value, those that carry included.
	step := 1
	if testing.Short() {
		step = 61
	}
	for id := 0; id <= math.MaxUint16; id += step {
		p := r.packet(to4)
		p.id = uint16(id)
		check(p)
	}
	for ttl := 2; ttl <= 255; ttl++ {
		for _, to := range []netip.Addr{to4, to6} {
			p := r.packet(to)
			p.ttl = uint8(ttl)
			check(p)
		}
	}

	// A gateway may be of the other family.
	r.put(far4, fib.Via(r.b.hop6()))
	r.put(far6, fib.Via(r.b.hop4()))
	r.awaitHit(to4, r.b.farMAC())
	r.awaitHit(to6, r.b.farMAC())
}

// everywhere gives every address a hit.
func (r *rig) everywhere() {
	r.put(prefix("0.0.0.0/0"), fib.Via(r.a.hop4()))
	r.put(prefix("::/0"), fib.Via(r.a.hop4()))
	r.awaitHit(to4, r.a.farMAC())
}

func TestPassedOnSight(t *testing.T) {
	r := newRig(t, Config{Miss: MissRedirect, MissDevice: "b"})
	r.everywhere()
	edit := func(to netip.Addr, f func(*packet)) []byte {
		p := r.packet(to)
		f(&p)
		return p.frame()
	}
	poke := func(to netip.Addr, offset int, with ...byte) []byte {
		frame := r.packet(to).frame()
		copy(frame[offset:], with)
		return frame
	}
	badChecksum := r.packet(to4).frame()
	badChecksum[25] ^= 1
	frames := map[string][]byte{
		"ARP":              poke(to4, 12, 0x08, 0x06),
		"MPLS":             poke(to4, 12, 0x88, 0x47),
		"IPv4 as IPv6":     poke(to4, 12, 0x86, 0xdd),
		"IPv6 as IPv4":     poke(to6, 12, 0x08, 0x00),
		"IPv4 version 5":   resum(poke(to4, 14, 0x55)),
		"IPv6 version 7":   poke(to6, 14, 0x70),
		"header length 16": resum(poke(to4, 14, 0x44)),
		"total length 19":  resum(poke(to4, 16, 0, 19)),
		"total length 0":   resum(poke(to4, 16, 0, 0)),
		"bad checksum":     badChecksum,
		"IPv4 options": edit(to4, func(p *packet) {
			p.options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		}),
		"IPv6 hop-by-hop":      poke(to6, 20, 0),
		"IPv6 payload too big": poke(to6, 18, 0xff, 0xff),
	}
	for _, to := range []netip.Addr{to4, to6} {
		whole := r.packet(to).frame()
		name := func(s string) string { return s + " to " + to.String() }
		frames[name("802.1Q")] = slices.Insert(slices.Clone(whole), 12, 0x81, 0x00, 0, 5)
		frames[name("802.1ad")] = slices.Insert(slices.Clone(whole), 12, 0x88, 0xa8, 0, 5)
		frames[name("broadcast frame")] = poke(to, 0, 255, 255, 255, 255, 255, 255)
		frames[name("another port's MAC")] = poke(to, 0, r.a.nearMAC()...)
		frames[name("hop limit 1")] = edit(to, func(p *packet) { p.ttl = 1 })
		frames[name("hop limit 0")] = edit(to, func(p *packet) { p.ttl = 0 })
		for i := range 6 {
			frames[name("wrong MAC byte "+strconv.Itoa(i))] = poke(to, i, whole[i]^0x10)
		}
		for n := ethernetHeader; n < len(whole); n++ {
			frames[name("cut to "+strconv.Itoa(n))] = whole[:n]
		}
	}
	for _, s := range []string{
		"0.0.0.0", "0.255.255.255", "127.0.0.1", "127.255.255.255", "169.254.0.0", "169.254.255.255",
		"224.0.0.0", "239.255.255.255", "255.255.255.255", "198.18.0.1", "198.18.2.1", "198.18.1.255",
		"::", "::1", "::ffff:240.1.2.3", "fe80::1", "febf::1", "ff02::1", "ff0e::1", "2001:db8::1", "2001:db8:2::",
	} {
		a, to := addr(s), to6
		if a.Is4() {
			to = to4
		}
		frames["from "+s] = edit(to, func(p *packet) { p.Source = a })
		frames["to "+s] = r.packet(a).frame()
	}
	before := r.counts()
	for name, frame := range frames {
		assert.Equal(t, xdp.Pass, run(t, r.probe(), frame).verdict, name)
	}
	require.Equal(t, before, r.counts(), "they are not counted")
}

func TestForwardedAlthoughUnusual(t *testing.T) {
	r := newRig(t, Config{})
	r.everywhere()
	for _, s := range []string{
		"1.0.0.0", "126.255.255.255", "128.0.0.0", "169.253.255.255", "169.255.0.0", "223.255.255.255",
		"240.0.0.0", "255.255.255.254", "198.18.1.254", "64:ff9b::1", "fc00::1", "fe7f::1", "fec0::1", "2001:db8::3",
	} {
		p := r.packet(addr(s))
		assert.Equal(t, cache.Hit, r.try(p).result, "to %s", s)
		p.Source, p.Destination = p.Destination, p.Source
		assert.Equal(t, cache.Hit, r.try(p).result, "from %s", s)
	}
	// Routing, fragment, no-next and destination headers are not a router's to read.
	for _, next := range []uint8{43, 44, 59, 60} {
		p := r.packet(to6)
		p.Protocol, p.payload = next, 0
		assert.Equal(t, p.forwardedTo(r.a).frame(), r.try(p).frame, "next header %d", next)
	}
}

func TestPaddingIsTrimmed(t *testing.T) {
	r := newRig(t, Config{})
	r.routeTo(r.a)
	padded := func(p packet, length int) []byte {
		frame := p.frame()
		return append(frame, bytes.Repeat([]byte{0xee}, length-len(frame))...)
	}
	short := r.packet(to4).sized(28)
	for _, p := range []packet{short, r.packet(to6)} {
		require.Equal(t, p.forwardedTo(r.a).frame(), run(t, r.probe(), padded(p, 200)).frame)
	}
	require.Equal(t, short.forwardedTo(r.a).frame(), run(t, r.probe(), padded(short, 60)).frame)

	// Where Ethernet's shortest frame matters, it is kept.
	r.follower.mu.Lock()
	defer r.follower.mu.Unlock()
	require.NoError(t, r.path.SetPort(xdp.Port{Ifindex: r.a.ifindex(), MAC: [6]byte(r.a.nearMAC()), MTU4: 1500, Flags: xdp.TakesGeneric}))
	for _, length := range []int{60, 61, 200} {
		require.Equal(t, padded(short.forwardedTo(r.a), 60), run(t, r.probe(), padded(short, length)).frame)
	}
}

func TestBackTheWayItCameIsPunted(t *testing.T) {
	r := newRig(t, Config{})
	r.setNeighbor(r.in, r.in.host4, r.in.farMAC(), netlink.NUD_PERMANENT)
	r.put(far4, fib.Via(r.in.hop4()))
	p := r.packet(to4)
	require.Equal(t, outcome{p.frame(), xdp.Pass, cache.Punt}, r.try(p))
	p.toMAC = r.a.nearMAC()
	require.Equal(t, cache.Hit, run(t, r.newProbe(xdp.Ingress{Ifindex: r.a.ifindex()}, false), p.frame()).result)
}

func TestMultipathPicksAsGoDoes(t *testing.T) {
	r := newRig(t, Config{Miss: MissRedirect, MissDevice: "b"})
	rng := rand.New(rand.NewPCG(1, 2))
	gateway := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, 1, byte(100 + i)}) }
	for i := range xdp.MaxMembers {
		r.setNeighbor(r.a, gateway(i), net.HardwareAddr{2, 0, 0, 0, 0, byte(100 + i)}, netlink.NUD_PERMANENT)
	}
	for members := 2; members <= xdp.MaxMembers; members++ {
		var hops []fib.NextHop
		for i := range members {
			weight := []uint32{1, 1 + rng.Uint32N(5), rng.Uint32()}[members%3]
			hops = append(hops, fib.NextHop{Gateway: gateway(i), Interface: r.a.ifindex(), Weight: weight})
		}
		action := fib.Via(hops...)
		r.put(far4, action)
		r.put(far6, action)
		for range 300 {
			far := []netip.Prefix{far4, far6}[rng.IntN(2)]
			p := r.packet(synth.AddrIn(rng, far))
			p.Source = synth.AddrIn(rng, far)
			p.Protocol = []uint8{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_ICMP, unix.IPPROTO_FRAGMENT}[rng.IntN(4)]
			p.SourcePort, p.DestinationPort = uint16(rng.Uint32()), uint16(rng.Uint32())
			if far == far4 {
				p.moreFragments, p.offset = rng.IntN(4) == 0, uint16(rng.IntN(4)/3*185)
			}
			flow := p.Flow
			if p.moreFragments || p.offset != 0 || p.Protocol != unix.IPPROTO_TCP && p.Protocol != unix.IPPROTO_UDP {
				flow.SourcePort, flow.DestinationPort = 0, 0
			}
			o := r.try(p)
			require.Equal(t, cache.Hit, o.result)
			require.Equal(t, action.Pick(flow.Hash()).Gateway.As4()[3], o.frame[5], "%+v over %v", p, action)
		}
	}

	cut := r.packet(to4).frame()
	binary.BigEndian.PutUint16(cut[16:], 23)
	require.Equal(t, cache.Punt, run(t, r.probe(), resum(cut)).result, "the ports are beyond the packet's end")
	for _, to := range []netip.Addr{to4, to6} {
		require.Equal(t, cache.Punt, run(t, r.probe(), icmpError(r.packet(to))).result, "only the slow path knows its flow")
	}
}

func TestCountsAndSamples(t *testing.T) {
	r := newRig(t, Config{SampleRate: 1})
	r.setNeighbor(r.a, r.a.host4, r.a.farMAC(), netlink.NUD_PERMANENT)
	r.put(prefix("240.1.0.0/16"), fib.Via(r.a.hop4()))
	r.put(prefix("240.2.0.0/16"), fib.Drop.Action())
	r.put(far6, fib.Action{})
	sent := map[netip.Addr]uint64{to4: 3, addr("240.2.0.1"): 5, to6: 7, addr("240.3.0.1"): 11}
	for to, n := range sent {
		for range n {
			r.try(r.packet(to))
		}
	}
	require.Equal(t, cache.Counts{Hits: 8, Punts: 7, Misses: 11}, r.counts())
	require.Equal(t, sent, r.samples())
	require.Empty(t, r.samples())
	require.Equal(t, xdp.Drop, r.try(r.packet(addr("240.2.0.1"))).verdict)

}

func TestSamplesThatDoNotFitAreCounted(t *testing.T) {
	const room, extra = 174_762, 100
	r := newRig(t, Config{SampleRate: 1})
	frame := r.packet(to6).frame()
	for range room + extra {
		_, _, _, err := r.probe().Run(frame)
		must(err)
	}
	require.EqualValues(t, extra, r.counts().DroppedSamples)
	require.EqualValues(t, room, r.samples()[to6])
}

func (r *rig) samples() map[netip.Addr]uint64 {
	weights := map[netip.Addr]uint64{}
	require.NoError(r.t, r.ReadSamples(func(a netip.Addr, weight uint64) { weights[a] += weight }))
	return weights
}

func TestSamplingIsFairToPeriodicTraffic(t *testing.T) {
	const rate, rounds = 4, 20_000
	r := newRig(t, Config{SampleRate: rate})
	var frames [rate][]byte
	for i := range frames {
		frames[i] = r.packet(netip.AddrFrom4([4]byte{240, 0, 0, byte(i)})).frame()
	}
	for i := range rate * rounds {
		_, _, _, err := r.probe().Run(frames[i%rate])
		must(err)
	}
	weights := r.samples()
	require.Len(t, weights, rate)
	for _, weight := range weights {
		require.InEpsilon(t, rounds, weight, 0.1) // 8 standard deviations
	}

	off := newRig(t, Config{SampleRate: -1})
	off.try(off.packet(to4))
	require.Empty(t, off.samples())
	require.Equal(t, cache.Counts{Misses: 1}, off.counts())
}

func TestLeaseRunsOut(t *testing.T) {
	r := newRig(t, Config{Lease: 300 * time.Millisecond, Miss: MissRedirect, MissDevice: "b"})
	r.put(far4, fib.Drop.Action())
	p := r.packet(to4)
	for range 2 {
		await(t, "a hit under a fresh lease", func() bool {
			require.NoError(t, r.RenewLease())
			return r.try(p).result == cache.Hit
		})
		r.awaitResult(p, cache.Miss)
		require.Equal(t, xdp.Pass, r.try(p).verdict, "it goes to the kernel, and not to the miss device")
	}
}

func TestLapsedLeaseSettlesBeforeItStartsAgain(t *testing.T) {
	const lease = time.Second
	r := newRig(t, Config{Lease: lease})
	r.put(far4, fib.Drop.Action())
	p := r.packet(to4)
	require.NoError(t, r.RenewLease())
	time.Sleep(lease)
	r.awaitResult(p, cache.Miss)

	woke := time.Now()
	require.NoError(t, r.RenewLease())
	r.awaitResult(p, cache.Hit)
	require.GreaterOrEqual(t, time.Since(woke), lease/2)
}

func TestUnfinishedChecksumIsPunted(t *testing.T) {
	r := newRig(t, Config{})
	r.routeTo(r.a)
	r.a.acceptNative(t)
	require.NoError(t, r.Attach("in", ModeNative))
	native := r.newProbe(xdp.Ingress{Ifindex: r.in.ifindex(), Native: true, Virtual: true}, false)
	generic := r.newProbe(xdp.Ingress{Ifindex: r.in.ifindex(), Virtual: true}, false)
	for _, to := range []netip.Addr{to4, to6} {
		for protocol, offset := range map[uint8]int{unix.IPPROTO_UDP: 6, unix.IPPROTO_TCP: 16} {
			p := r.packet(to)
			p.Protocol = protocol
			frame := p.frame()
			await(t, "a native hit", func() bool { return run(t, native, frame).result == cache.Hit })

			segment := frame[ethernetHeader+40:]
			if to.Is4() {
				segment = frame[ethernetHeader+20:]
			}
			pseudo := slices.Concat(p.Source.AsSlice(), to.AsSlice(), []byte{0, protocol, 0, byte(len(segment))})
			binary.BigEndian.PutUint16(segment[offset:], sum(pseudo))
			require.Equal(t, cache.Punt, run(t, native, frame).result)
			require.Equal(t, cache.Hit, run(t, generic, frame).result)
		}
	}
}
