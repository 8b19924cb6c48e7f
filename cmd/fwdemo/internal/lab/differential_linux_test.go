package lab

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"

	cilium "github.com/cilium/ebpf"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/namespace"
)

// A target is a route of the differential test.
type target struct {
	fib.Route
	cached bool
	// fast is set if XDP should deal with an ordinary packet by itself.
	fast bool
}

// setUpTargets gives the router's kernel a route of every sort.
func setUpTargets(t *testing.T, n *network) (targets []target) {
	require.NoError(t, n.router.Netlink.LinkSetMTU(n.hosts[3].routerLink, narrowMTU))
	n.fixNeighbors(t)
	for _, f := range families {
		add := func(prefix string, action fib.Action, cached, fast bool) {
			route := fib.Route{Prefix: f.prefix(netip.MustParsePrefix(prefix)), Action: action}
			require.NoError(t, n.changeKernel(fib.Change(route)))
			targets = append(targets, target{route, cached, fast})
		}
		absent := n.nextHop(1, f)
		absent.Gateway = absent.Gateway.Next()
		add("240.1.0.0/16", n.action(via(1), f), true, true)
		add("240.2.0.0/16", n.action(via(2), f), true, true)
		add("240.3.0.0/16", n.action(via(3), f), true, true)
		add("240.4.0.0/16", n.action(blackhole, f), true, true)
		add("240.5.0.0/16", n.action(via(2), f), false, false)
		add("240.6.0.0/16", fib.Via(absent), true, false)
		add("240.7.0.0/16", n.action(via(source), f), true, false)
		require.NoError(t, n.hosts[source].ownAll(targets[len(targets)-1].Prefix))
	}
	// Fences have IPv4 options, which our program leaves to the stack, and routes
	// in a table that the peer does not ask.
	for sink := source + 1; sink <= sinks; sink++ {
		require.NoError(t, n.router.Netlink.RouteAdd(&netlink.Route{
			Dst: namespace.IPNet(netip.PrefixFrom(streamAddr(sink), 32)), Gw: sink.hostAddr(ipv4).Addr().AsSlice(), Table: unix.RT_TABLE_DEFAULT,
		}))
	}
	return targets
}

// A sample is a generated frame.
type sample struct {
	oddity string
	target target
	icmp   bool // it may be an error, which a miss leaves to the stack in every miss mode
	frame  []byte
}

func generate(count int, to []byte, targets []target) (samples []sample) {
	r := rand.New(rand.NewPCG(3, 4))
	for i := range count {
		odd := oddities[i/2%len(oddities)]
		if i%2 == 0 && i%3 > 0 {
			odd = oddities[0]
		}
		f, target := oneOf(r, odd.families...), oneOf(r, targets...)
		for familyOf(target.Prefix.Addr()) != f {
			target = oneOf(r, targets...)
		}
		d := draft{
			to: to, class: uint8(r.Uint32()), id: uint16(r.Uint32()), hopLimit: uint8(2 + r.IntN(254)),
			payload: randomBytes(r, 20+r.IntN(oneOf(r, 40, 1200))),
			flow: fib.Flow{
				Source: f.addr(sourceAddr), Destination: randomAddr(r, target.Prefix),
				Protocol: oneOf(r, unix.IPPROTO_TCP, unix.IPPROTO_UDP, icmp[f].protocol),
			},
		}
		samples = append(samples, sample{odd.name, target, d.flow.Protocol == icmp[f].protocol, odd.make(r, d)})
	}
	return samples
}

// An outcome is what came of one frame.
type outcome struct {
	stack [][]byte            // what the router's stack was given
	sent  [1 + sinks][][]byte // what reached each sink
}

func (o outcome) passed() bool { return len(o.stack) > 0 }

// fenceMark ends the frames that follow each sample to every sink. They take the
// longest way, through the stack, so what has not come before them never will.
var fenceMark = []byte("the end of the sample")

func (w *wire) outcome(stack *os.File, frame []byte) (o outcome) {
	w.send(frame)
	// The first fence only sees to it that the router has finished with the frame.
	for _, sink := range []hostID{1, 2, 3, 1} {
		fence := udpDraft(w.routerMAC, udpFlow(streamAddr(sink)), len(fenceMark))
		fence.options = []byte{1, 1, 1, 1}
		copy(fence.payload[probeHeader:], fenceMark)
		w.send(fence.frame())

		frames, _ := w.readUntil(w.ports[sink], fenceMark)
		multicast := func(f []byte) bool { return f[0]&1 != 0 }
		o.sent[sink] = append(o.sent[sink], slices.DeleteFunc(frames, multicast)...)
		frames, _ = w.readUntil(stack, fenceMark)
		chatter := func(f []byte) bool { return !bytes.Equal(f[6:12], generatorMAC) }
		o.stack = append(o.stack, slices.DeleteFunc(frames, chatter)...)
	}
	return o
}

func fixedBackend(t *testing.T, n *network, config ebpf.Config, mode ebpf.Mode, entries []plan.Entry) *ebpf.Backend {
	config.Capacity.Slots, config.Lease = len(entries), -1
	backend, err := n.newBackend(config, mode, source.String())
	require.NoError(t, err)
	closeAtEnd(t, backend.Close)
	_, err = backend.Put(entries)
	require.NoError(t, err)
	return backend
}

// Each frame crosses the same router with no program, and then with ours. A
// packet socket on the router's link sees it only if XDP has passed it, but
// comes before traffic control.
func TestHitsSendWhatTheKernelWould(t *testing.T) {
	const count = 1500
	n := testNetwork(t)
	targets := setUpTargets(t, n)
	var entries []plan.Entry
	for _, target := range targets {
		if target.cached {
			entries = append(entries, plan.Entry(target.Route))
		}
	}
	w := newWire(t, n)
	stack := testPort(t, n.router, n.hosts[source].routerLink, allFrames)
	samples := generate(count, w.routerMAC, targets)
	replay := func(t *testing.T) (outcomes []outcome) {
		pinToCPU(t)
		w := *w
		w.t = t
		for _, s := range samples {
			outcomes = append(outcomes, w.outcome(stack, s.frame))
		}
		return outcomes
	}
	kernel := replay(t)

	for _, c := range []struct {
		mode   ebpf.Mode
		config ebpf.Config
	}{
		{ebpf.ModeNative, ebpf.Config{Layout: ebpf.LayoutLPM}},
		{ebpf.ModeNative, ebpf.Config{Layout: ebpf.LayoutArray, Miss: ebpf.MissFIB}},
		{ebpf.ModeGeneric, ebpf.Config{Layout: ebpf.LayoutArray}},
		{ebpf.ModeTC, ebpf.Config{Layout: ebpf.LayoutArray}},
		{ebpf.ModeTC, ebpf.Config{Layout: ebpf.LayoutLPM, Miss: ebpf.MissFIB}},
	} {
		t.Run(fmt.Sprintf("%v,%v,%v", c.mode, c.config.Layout, c.config.Miss), func(t *testing.T) {
			backend := fixedBackend(t, n, c.config, c.mode, entries)
			outcomes := replay(t)
			assert.Empty(t, differences(samples, kernel, outcomes))
			if c.mode == ebpf.ModeTC {
				counts, err := backend.Counts()
				require.NoError(t, err)
				assert.Greater(t, counts.Hits, uint64(count/4))
				return
			}
			var passed, odd int
			for i, s := range samples {
				if outcomes[i].passed() {
					passed++
					fast := s.target.fast || !s.target.cached && c.config.Miss == ebpf.MissFIB && !s.icmp
					require.False(t, fast && s.oddity == ordinary, "left to the kernel: %x", s.frame)
				} else if s.oddity != ordinary {
					odd++
				}
			}
			t.Logf("%d frames: XDP passed %d and dealt with %d, %d of them odd", count, passed, count-passed, odd)
			assert.Greater(t, odd, count/20)
		})
	}

	// This shows both that the peer is sound and that the comparison can fail.
	t.Run("the benchmark's peer is right for ordinary packets alone", func(t *testing.T) {
		attachProgram(t, n.router, n.hosts[source].routerLink, fibLookupProgram())
		found := differences(samples, kernel, replay(t))
		assert.NotContains(t, found, ordinary)
		assert.Contains(t, found, "wrong checksum")
		assert.Contains(t, found, "padded")
	})
}

// differences describes, for each oddity, a frame that XDP got wrong.
func differences(samples []sample, kernel, xdp []outcome) map[string]string {
	found := make(map[string]string)
	for i, s := range samples {
		switch got, want := xdp[i], kernel[i]; {
		case got.passed() && !assert.ObjectsAreEqual(want.stack, got.stack):
			found[s.oddity] = fmt.Sprintf("%x was passed as %x", s.frame, got.stack)
		case !assert.ObjectsAreEqual(want.sent, got.sent):
			found[s.oddity] = fmt.Sprintf("%x was sent as %x, but by the kernel as %x", s.frame, got.sent, want.sent)
		}
	}
	return found
}

// These addresses are not the lab's, so their packets go on no link: the attached
// program is run on them with BPF_PROG_TEST_RUN, which sends nothing.
func TestXDPPassesAddressesThatNoRouterForwards(t *testing.T) {
	n := testNetwork(t)
	setUpTargets(t, n)
	fixedBackend(t, n, ebpf.Config{}, ebpf.ModeNative, []plan.Entry{
		{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Action: n.action(via(1), ipv4)},
		{Prefix: netip.MustParsePrefix("::/0"), Action: n.action(via(1), ipv6)},
	})
	link, err := n.router.Netlink.LinkByName(source.String())
	require.NoError(t, err)
	program, err := cilium.NewProgramFromID(cilium.ProgramID(link.Attrs().Xdp.ProgId))
	require.NoError(t, err)
	defer program.Close()
	passes := func(from, to netip.Addr) bool {
		flow := udpFlow(to)
		flow.Source = from
		frame := udpDraft(link.Attrs().HardwareAddr, flow, 20).frame()
		verdict, out, err := program.Test(frame)
		require.NoError(t, err)
		return verdict == xdpPass && bytes.Equal(frame, out)
	}

	r := rand.New(rand.NewPCG(5, 6))
	for _, text := range []string{
		"0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4", "255.255.255.255/32", "198.18.2.1/32", "198.18.2.255/32",
		"::/127", cidr.Mapped.String(), "fe80::/10", "ff00::/8", "2001:db8:c612:200::/128", "2001:db8:c612:201::1/128",
	} {
		prefix := netip.MustParsePrefix(text)
		f := familyOf(prefix.Addr())
		from, to := f.addr(sourceAddr), f.addr(streamAddr(1))
		require.False(t, passes(from, to), "an ordinary packet")
		for range 100 {
			odd := randomAddr(r, prefix)
			require.True(t, passes(from, odd), "to %v", odd)
			require.True(t, passes(odd, to), "from %v", odd)
		}
	}
}
