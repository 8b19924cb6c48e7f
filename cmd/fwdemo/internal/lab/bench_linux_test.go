package lab

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/internal/namespace"
)

const (
	benchCapacity = 10_000
	benchPackets  = 1 << 20
	// turn is how many packets a contender forwards before the next has a go:
	// enough that little of it goes on refilling the processor's caches.
	turn = 1 << 17
)

// BenchmarkVeth forwards real packets from end to end, and reports each
// contender's speed as a ratio to plain XDP with bpf_fib_lookup ("-x"), and its
// time ("-ns/packet"). One iteration is enough.
//
// One pinned thread sends the shortest UDP frames from a packet socket, 64 to a
// call, into a veth. On the same processor the router forwards them to
// three veths whose far ends count and drop them in XDP. That is the
// sink: no socket buffer is built there. The time covers all of this, and
// "sender" is the share that no router can save: the same frames dropped in XDP
// on arrival. Every turn checks that each sink got its share of the packets.
//
// The contenders have a link each into one router, and take turns at the same
// packets, so that the machine's moods touch them alike. A figure is the median
// over the turns. They are:
//
//	peer          the least program that forwards by bpf_fib_lookup, in native XDP
//	kernel        no program
//	native-lpm    the cache in LPM_TRIE maps; misses go to the stack
//	native-array  the same entries in the array layout
//	native-fib    the same, but misses go to bpf_fib_lookup
//	tc-...        the same three in traffic control
//	generic-array the array layout in generic XDP
//
// Much of the difference is time spent waiting for memory, since the kernel's
// tries do not fit in the processor's caches, so the ratios depend on the machine.
//
// The caches sample and keep their lease at the defaults, and hold 10,000 entries.
//
// The table is one family of ris-2026 with seeded next hops, moved into the
// lab's ranges: IPv4 right by 4 bits, IPv6 by 32. That costs the kernel's tries
// nothing, since they skip common bits, but can cost the array layout levels.
// The traffic is synthetic: 2^20 random addresses in routes that are drawn by a
// Zipf law with exponent 1, of which the stated share are hits.
func BenchmarkVeth(b *testing.B) {
	for _, f := range families {
		b.Run(f.String(), func(b *testing.B) {
			n := testNetwork(b)
			w := newWorkload(b, n, f, (*workload).planBusiest)
			race := newRace(b, n, w, slices.Concat(entrants, missEntrants))
			for _, percent := range []int{100, 70} {
				b.Run(fmt.Sprintf("hits=%d%%", percent), func(b *testing.B) { race.run(b, w.destinations(percent), percent) })
			}
		})
	}
}

// BenchmarkWholeTable is BenchmarkVeth with room for the whole compacted table,
// so that nothing misses, and with Zipf and uniform traffic over all its routes.
func BenchmarkWholeTable(b *testing.B) {
	for _, f := range families {
		b.Run(f.String(), func(b *testing.B) {
			n := testNetwork(b)
			w := newWorkload(b, n, f, (*workload).planWhole)
			race := newRace(b, n, w, entrants)
			b.Run("zipf", func(b *testing.B) { race.run(b, w.destinations(100), 100) })
			b.Run("uniform", func(b *testing.B) { race.run(b, w.uniform(), 100) })
		})
	}
}

// An entrant is a way to run the cache.
type entrant struct {
	name   string
	mode   ebpf.Mode
	config ebpf.Config
}

var (
	entrants = []entrant{
		{"native-lpm", ebpf.ModeNative, ebpf.Config{Layout: ebpf.LayoutLPM}},
		{"native-array", ebpf.ModeNative, ebpf.Config{Layout: ebpf.LayoutArray}},
		{"tc-lpm", ebpf.ModeTC, ebpf.Config{Layout: ebpf.LayoutLPM}},
		{"tc-array", ebpf.ModeTC, ebpf.Config{Layout: ebpf.LayoutArray}},
		{"generic-array", ebpf.ModeGeneric, ebpf.Config{Layout: ebpf.LayoutArray}},
	}
	missEntrants = []entrant{
		{"native-fib", ebpf.ModeNative, ebpf.Config{Layout: ebpf.LayoutArray, Miss: ebpf.MissFIB}},
		{"tc-fib", ebpf.ModeTC, ebpf.Config{Layout: ebpf.LayoutArray, Miss: ebpf.MissFIB}},
	}
)

// A contender is one way to forward, on a link of its own.
type contender struct {
	name    string
	port    *os.File
	mac     net.HardwareAddr
	backend *ebpf.Backend // or nil
}

type race struct {
	network    *network
	workload   *workload
	contenders []contender // the peer is first, and the sender last
	arrived    [1 + sinks]func() int
}

// tend does what a running cache does between refreshes.
func tend(ctx context.Context, backend *ebpf.Backend) error {
	for ctx.Err() == nil {
		if err := errors.Join(backend.RenewLease(), backend.ReadSamples(func(netip.Addr, uint64) {})); err != nil {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
	return nil
}

func newRace(b *testing.B, n *network, w *workload, entrants []entrant) *race {
	r := &race{network: n, workload: w}
	n.fixNeighbors(b)
	for sink := source + 1; sink <= sinks; sink++ {
		r.arrived[sink] = attachCountingDrop(b, n.hosts[sink].Namespace, n.hosts[sink].link)
	}
	enter := func(name string) netlink.Link {
		from, device := n.hosts[source].Namespace, fmt.Sprint("in", len(r.contenders))
		near, far, err := namespace.Veth(from, device, n.router, device)
		require.NoError(b, err)
		// IPv4 checks sources at greater cost on a link without an address.
		require.NoError(b, n.router.AddAddress(far, hostID(100+len(r.contenders)).routerAddr(w.family)))
		r.contenders = append(r.contenders, contender{name: name, port: testPort(b, from, near, noFrames), mac: far.Attrs().HardwareAddr})
		return far
	}
	attachProgram(b, n.router, enter("peer"), fibLookupProgram())
	enter("kernel")
	for _, e := range entrants {
		e.config.Capacity.Slots = max(benchCapacity, len(w.entries))
		backend, err := n.newBackend(e.config, e.mode, enter(e.name).Attrs().Name)
		require.NoError(b, err)
		var undo cleanup
		closeAtEnd(b, undo.close)
		undo.push(backend.Close)
		undo.start(func(ctx context.Context) error { return tend(ctx, backend) })
		_, err = backend.Put(w.entries)
		require.NoError(b, err)
		r.contenders[len(r.contenders)-1].backend = backend
	}
	r.arrived[source] = attachCountingDrop(b, n.router, enter("sender"))
	return r
}

func (r *race) run(b *testing.B, destinations []netip.Addr, hitPercent int) {
	pinToCPU(b)
	runtime.GC()
	hits := make([]uint64, len(r.contenders))
	random := rand.New(rand.NewPCG(7, 8))
	times, ratios := make([][]float64, len(r.contenders)), make([][]float64, len(r.contenders))
	for b.Loop() {
		for addrs := range slices.Chunk(destinations, turn) {
			batch := r.newBatch(addrs)
			took := make([]float64, len(r.contenders))
			for _, i := range random.Perm(len(r.contenders)) {
				spent, hit := r.take(b, i, batch)
				took[i], hits[i] = float64(spent)/float64(len(addrs)), hits[i]+hit
			}
			for i := range took {
				times[i], ratios[i] = append(times[i], took[i]), append(ratios[i], took[0]/took[i])
			}
		}
	}
	for i, c := range r.contenders {
		b.ReportMetric(median(times[i]), c.name+"-ns/packet")
		if i > 0 && i < len(r.contenders)-1 {
			b.ReportMetric(median(ratios[i]), c.name+"-x")
		}
		if c.backend != nil {
			require.InDelta(b, hitPercent, 100*float64(hits[i])/float64(b.N*len(destinations)), 0.5, "the hits of %s", c.name)
		}
	}
	b.ReportMetric(0, "ns/op")
}

func (c contender) hits(b *testing.B) uint64 {
	if c.backend == nil {
		return 0
	}
	counts, err := c.backend.Counts()
	require.NoError(b, err)
	return counts.Hits
}

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	header unix.Msghdr
	_      uint32
}

// A batch is the frames of one turn, ready for sendmmsg.
type batch struct {
	frames   [][]byte
	messages []mmsghdr
	shares   [1 + sinks]int
}

func (r *race) newBatch(destinations []netip.Addr) batch {
	b := batch{messages: make([]mmsghdr, len(destinations))}
	vectors := make([]unix.Iovec, len(destinations))
	memory := make([]byte, 0, 64*len(destinations))
	for i, addr := range destinations {
		// 60 bytes for IPv4, and 62 for IPv6.
		frame := udpDraft(generatorMAC, udpFlow(addr), [...]int{ipv4: 18, ipv6: 0}[familyOf(addr)]).frame()
		memory = append(memory, frame...)
		frame = memory[len(memory)-len(frame):]
		b.frames = append(b.frames, frame)
		vectors[i].Base = &frame[0]
		vectors[i].SetLen(len(frame))
		b.messages[i].header.Iov = &vectors[i]
		b.messages[i].header.SetIovlen(1)

		action, _ := r.workload.table.Lookup(addr)
		sink, _ := r.network.hostOn(action.Pick(0).Interface)
		b.shares[sink]++
	}
	return b
}

// take gives a contender its turn, and returns how long it took and its hits.
func (r *race) take(b *testing.B, contender int, batch batch) (time.Duration, uint64) {
	c := r.contenders[contender]
	for _, frame := range batch.frames {
		copy(frame, c.mac)
	}
	count := func() (counts [1 + sinks]int) {
		for id, arrived := range r.arrived {
			counts[id] = arrived()
		}
		return counts
	}
	shares := batch.shares
	if contender == len(r.contenders)-1 {
		shares = [1 + sinks]int{source: len(batch.frames)}
	}
	// If the other processor is serving a link and stalls, the link's queue
	// overflows. Such a turn is taken again.
	for tries := 1; ; tries++ {
		want := count()
		for id, share := range shares {
			want[id] += share
		}
		hits, start := c.hits(b), time.Now()
		err := sendAll(c.port, batch.messages)
		took := time.Since(start)
		if err == nil && count() == want {
			return took, c.hits(b) - hits
		}
		require.Less(b, tries, 5, "%s delivered %v, not %v; error: %v", c.name, count(), want, err)
		time.Sleep(100 * time.Millisecond)
	}
}

func sendAll(port *os.File, messages []mmsghdr) error {
	const perCall = 64
	conn, err := port.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = errors.Join(port.SetWriteDeadline(time.Now().Add(patience)), conn.Write(func(fd uintptr) (done bool) {
		for len(messages) > 0 {
			n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(min(len(messages), perCall)), 0, 0, 0)
			if errno == unix.EAGAIN {
				return false
			} else if errno != 0 {
				failure = errno
				break
			}
			messages = messages[n:]
		}
		return true
	}))
	return errors.Join(err, failure)
}
