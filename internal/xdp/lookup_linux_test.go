package xdp

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

const (
	streamLength = 1 << 20
	gateways     = 16
)

// BenchmarkLookup compares both layouts with bpf_fib_lookup, inside XDP.
//
// The kernel has all of ris-2026 in a namespace of its own, over 16 permanent
// neighbours. The cache has 10,000 or 64,000 of one family's routes, drawn at
// random. Both look up the same 2^20 addresses, each a random one of a cached
// route, with the routes drawn uniformly or by Zipf's law with exponent 1; so
// every lookup is a hit, and the kernel too sees only the hot part of its table.
// A lookup goes from the address to the egress port and both MAC addresses, and
// the cache's includes its lease and its generation.
//
// An iteration is one pass of each program over the stream, in turn, through
// BPF_PROG_TEST_RUN, which sends nothing. The figures are the kernel's own
// timings, in nanoseconds a lookup, as medians of the passes. They and the
// speed-ups over the kernel include the harness, which is also shown alone.
func BenchmarkLookup(b *testing.B) {
	testenv.NeedRoot(b)
	routes := realdata.Table(b, "ris-2026")
	ns := namespacetest.New(b)
	loadKernel(b, ns, routes)
	for _, family := range []string{"IPv4", "IPv6"} {
		rng := rand.New(rand.NewPCG(1, 2))
		var prefixes []netip.Prefix
		for _, r := range routes {
			if r.Prefix.Addr().Is6() == (family == "IPv6") && r.Prefix.Bits() > 0 {
				prefixes = append(prefixes, r.Prefix)
			}
		}
		rng.Shuffle(len(prefixes), func(i, j int) { prefixes[i], prefixes[j] = prefixes[j], prefixes[i] })
		for _, n := range []int{10_000, 64_000} {
			for _, law := range []string{"uniform", "zipf"} {
				b.Run(fmt.Sprintf("%s/%d/%s", family, n, law), func(b *testing.B) {
					compareLookups(b, ns, prefixes[:n], drawStream(rng, prefixes[:n], law == "zipf"))
				})
			}
		}
	}
}

func drawStream(rng *rand.Rand, prefixes []netip.Prefix, zipf bool) []netip.Addr {
	cumulative, total := make([]float64, len(prefixes)), 0.0
	for i := range cumulative {
		weight := 1.0
		if zipf {
			weight /= float64(i + 1)
		}
		total += weight
		cumulative[i] = total
	}
	stream := make([]netip.Addr, streamLength)
	for i := range stream {
		rank, _ := slices.BinarySearch(cumulative, rng.Float64()*total)
		stream[i] = synth.AddrIn(rng, prefixes[rank])
	}
	return stream
}

func compareLookups(b *testing.B, ns *namespace.Namespace, prefixes []netip.Prefix, stream []netip.Addr) {
	lpm, array := loadContender(b, false, prefixes, stream), loadContender(b, true, prefixes, stream)
	contenders := []struct {
		name    string
		objects *ebpf.Collection
		program string
	}{
		{"harness", lpm, benchProgBenchHarness},
		{"kernel", lpm, benchProgBenchKernel},
		{"lpm", lpm, benchProgBenchCache},
		{"array", array, benchProgBenchCache},
	}
	times := map[string][]time.Duration{}
	for b.Loop() {
		for _, c := range contenders {
			found := c.objects.Variables[benchVarFound]
			require.NoError(b, ns.Do(func() error {
				// A signal makes the library start the pass again.
				var err error
				reset := func() { err = found.Set(uint64(0)) }
				reset()
				_, each, runErr := c.objects.Programs[c.program].Benchmark(make([]byte, 64), streamLength, reset)
				times[c.name] = append(times[c.name], each)
				return errors.Join(err, runErr)
			}))
			var n uint64
			require.NoError(b, found.Get(&n))
			require.EqualValues(b, streamLength, n, "lookups by %s that found a next hop", c.name)
		}
	}
	median := func(name string) float64 {
		slices.Sort(times[name])
		return float64(times[name][len(times[name])/2])
	}
	for name := range times {
		b.ReportMetric(median(name), name+"-ns")
	}
	b.ReportMetric(median("kernel")/median("lpm"), "lpm-speedup")
	b.ReportMetric(median("kernel")/median("array"), "array-speedup")
	b.ReportMetric(0, "ns/op")
}

func loadContender(b *testing.B, array bool, prefixes []netip.Prefix, stream []netip.Addr) *ebpf.Collection {
	d := newFixture(b, Options{Capacity: plan.Capacity{Slots: len(prefixes)}, Array: array, Lease: math.MaxInt64})
	for i, p := range prefixes {
		d.put(p, action(i%gateways))
	}
	spec, err := loadBench()
	require.NoError(b, err)
	for name, m := range d.spec.Maps {
		spec.Maps[name].MaxEntries = m.MaxEntries
	}
	for _, name := range []string{bpfVarLeaseNs, bpfVarArrayLayout, bpfVarWeakOrdering} {
		spec.Variables[name].Value = d.spec.Variables[name].Value
	}
	require.NoError(b, spec.Variables[benchVarStreamIs6].Set(stream[0].Is6()))
	objects, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: d.maps})
	require.NoError(b, err)
	b.Cleanup(objects.Close)
	addrs, err := share[[16]byte](d.Datapath, objects.Maps[benchMapStream])
	require.NoError(b, err)
	for i, a := range stream {
		copy(addrs[i][:], a.AsSlice())
	}
	return objects
}

// loadKernel installs the routes on a veth pair that leads nowhere else.
func loadKernel(b *testing.B, ns *namespace.Namespace, routes []fib.Route) {
	link, _, err := namespace.Veth(ns, "out", ns, "end")
	require.NoError(b, err)
	require.NoError(b, ns.Sysctl("ipv4/ip_forward", "1"))
	require.NoError(b, ns.Sysctl("ipv6/conf/all/forwarding", "1"))
	require.NoError(b, ns.AddAddress(link, netip.MustParsePrefix("198.18.0.1/24"), netip.MustParsePrefix("2001:db8::1/64")))
	gateway := func(i int, is6 bool) []byte {
		if is6 {
			return net.ParseIP(fmt.Sprintf("2001:db8::%d", 2+i%gateways))
		}
		return []byte{198, 18, 0, byte(2 + i%gateways)}
	}
	for i := range 2 * gateways {
		require.NoError(b, ns.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: link.Attrs().Index, IP: gateway(i, i >= gateways),
			HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, byte(i)}, State: netlink.NUD_PERMANENT,
		}))
	}
	// Many requests to a write, and an answer only for one that is refused.
	require.NoError(b, ns.Do(func() error {
		fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		var batch []byte
		for i, r := range routes {
			addr := r.Prefix.Addr()
			route := nl.NewRtMsg()
			route.Family, route.Dst_len = uint8(nl.GetIPFamily(addr.AsSlice())), uint8(r.Prefix.Bits())
			request := nl.NewNetlinkRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE)
			request.Data = []nl.NetlinkRequestData{route, nl.NewRtAttr(unix.RTA_DST, addr.AsSlice()), nl.NewRtAttr(unix.RTA_GATEWAY, gateway(i, addr.Is6()))}
			if batch = append(batch, request.Serialize()...); len(batch) > 1<<15 || i == len(routes)-1 {
				if _, err := unix.Write(fd, batch); err != nil {
					return err
				}
				batch = batch[:0]
			}
		}
		_, _, err = unix.Recvfrom(fd, make([]byte, 1<<12), unix.MSG_DONTWAIT)
		if !errors.Is(err, unix.EAGAIN) {
			return errors.Join(errors.New("the kernel refused a route"), err)
		}
		return nil
	}))
}
