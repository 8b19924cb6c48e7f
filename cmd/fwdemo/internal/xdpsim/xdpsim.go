// Package xdpsim is a cache backend whose lookups run the real XDP program on
// real frames, through BPF_PROG_TEST_RUN. It sends nothing, and neither reads
// nor changes the machine's interfaces.
//
// Each forwarding action, whatever its next hops, stands behind a made-up
// neighbour. A lookup reads the action back from the destination MAC address
// that the program wrote. So that a simulation may use any address, the program
// does not set martians aside here as it does on an interface.
package xdpsim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/xdp"
)

var (
	ingress = xdp.Port{Ifindex: 1, MAC: [6]byte{2, 0, 0, 0, 0, 1}, MTU4: 1500, MTU6: 1500, Flags: xdp.Receives}
	egress  = xdp.Port{Ifindex: 2, MAC: [6]byte{2, 0, 0, 0, 0, 2}, MTU4: 1500, MTU6: 1500, Flags: xdp.TakesGeneric}
)

// Backend is a [cache.Backend] and a [cache.Matcher]. It is no Counter or
// Sampler, because all its packets pass through the cache, which counts them.
// Make one with [New]. It is safe for concurrent use.
type Backend struct {
	cache.Backend
	neighbors *neighbors
	probe     *xdp.Probe
}

// New loads the program with the config's Capacity and Layout, and ignores the
// rest: a simulation's clock is not the lease's. It needs what [ebpf.New] needs.
func New(config ebpf.Config) (*Backend, error) {
	if _, err := config.Layout.MarshalText(); err != nil {
		return nil, err
	}
	n := new(neighbors)
	path, err := xdp.New(xdp.Options{Capacity: config.Capacity, Array: config.Layout == ebpf.LayoutArray}, n)
	if err != nil {
		return nil, err
	}
	n.path, n.byIndex = path, make([]atomic.Pointer[neighbor], path.Adjacencies())
	if err := errors.Join(path.SetPort(ingress), path.SetPort(egress)); err != nil {
		return nil, errors.Join(err, path.Close())
	}
	probe, err := path.NewProbe(xdp.Ingress{Ifindex: ingress.Ifindex}, true)
	if err != nil {
		return nil, errors.Join(err, path.Close())
	}
	b := &Backend{Backend: path, neighbors: n, probe: probe}
	// Match has no way to report that the kernel refuses test runs.
	if _, _, _, err := probe.Run(make([]byte, maxFrame)); err != nil {
		return nil, errors.Join(fmt.Errorf("ebpf: running the XDP program on a test frame: %w", err), b.Close())
	}
	return b, nil
}

// Close unloads the program. Lookups miss from then on.
func (b *Backend) Close() error { return errors.Join(b.probe.Close(), b.neighbors.path.Close()) }

// garbled is the answer when the program has mangled a packet. It equals no
// route's action, so a simulation counts it as wrong.
var garbled = fib.Via(fib.NextHop{Label: "garbled by the XDP program"})

var buffers = sync.Pool{New: func() any { return new([2][maxFrame]byte) }}

// Match runs the program on a packet to addr. It costs a system call.
func (b *Backend) Match(addr netip.Addr) (fib.Action, cache.Result) {
	if !addr.IsValid() {
		return fib.Action{}, cache.Miss
	}
	addr = addr.Unmap()
	buffer := buffers.Get().(*[2][maxFrame]byte)
	defer buffers.Put(buffer)
	const ttl = 64
	var sender [6]byte
	sent := appendFrame(buffer[0][:0], ingress.MAC, sender, addr, ttl)
	got, verdict, result, err := b.probe.Run(append(buffer[1][:0], sent...))
	switch {
	case err != nil:
		return fib.Action{}, cache.Miss
	case verdict == xdp.Pass && result != cache.Hit && bytes.Equal(got, sent):
		return fib.Action{}, result
	case verdict == xdp.Drop && result == cache.Hit:
		return drop, cache.Hit
	case verdict == xdp.Redirect && result == cache.Hit:
		mac := [6]byte(got)
		if bytes.Equal(got, appendFrame(buffer[0][:0], mac, egress.MAC, addr, ttl-1)) {
			return b.neighbors.find(mac)
		}
	}
	return garbled, cache.Hit
}

var drop = fib.Drop.Action()

// neighbors is the [xdp.Binder]. A neighbour's MAC address is the index of its
// adjacency, and then how many neighbours have had that index before.
type neighbors struct {
	path    *xdp.Datapath
	byIndex []atomic.Pointer[neighbor]
}

type neighbor struct {
	action fib.Action
	turn   uint32
}

const turnBits = 24

func (n *neighbors) Bind(action fib.Action) (xdp.Target, error) {
	adjacency, err := n.path.NewAdjacency()
	if err != nil {
		return 0, err
	}
	place := &n.byIndex[adjacency.Index()]
	next := &neighbor{action: action}
	if last := place.Load(); last != nil {
		next.turn = (last.turn + 1) % (1 << turnBits)
	}
	place.Store(next)
	var mac [8]byte
	binary.BigEndian.PutUint64(mac[:], uint64(adjacency.Index())<<turnBits|uint64(next.turn))
	n.path.SetAdjacency(adjacency, [6]byte(mac[2:]), egress.Ifindex)
	return adjacency, nil
}

func (n *neighbors) Unbind(_ fib.Action, adjacency xdp.Target) { n.path.Release(adjacency) }

func (n *neighbors) find(mac [6]byte) (fib.Action, cache.Result) {
	var b [8]byte
	copy(b[2:], mac[:])
	word := binary.BigEndian.Uint64(b[:])
	var found *neighbor
	if index := word >> turnBits; index < uint64(len(n.byIndex)) {
		found = n.byIndex[index].Load()
	}
	switch {
	case found == nil:
		return garbled, cache.Hit
	case found.turn != uint32(word%(1<<turnBits)):
		// The index has been reused since the program ran, so a barrier has
		// passed during this lookup, and that may make it miss.
		return fib.Action{}, cache.Miss
	}
	return found.action, cache.Hit
}
