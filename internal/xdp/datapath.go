// Package xdp is the Go half of the programs in its folder bpf: it makes the
// maps, loads the programs and keeps the cache's entries in them. It knows nothing of
// the machine's interfaces, so that package ebpf can put the program on real
// ones and package xdpsim can run it on none.
//
// A packet goes from an entry to a [Target], perhaps through a multipath group,
// then to an adjacency, and from there to a [Port]. The program reads a
// generation word before the first step and after the last, and misses if it
// moved. A barrier is therefore one atomic addition, and whatever was unlinked
// before a barrier may be reused after it.
package xdp

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

const (
	// MaxSlots keeps the index of every node within 24 bits.
	MaxSlots = 4_000_000
	// MaxSampleRate keeps the gap between samples within 32 bits.
	MaxSampleRate = 1 << 30

	// spare is how many ids a pool has beyond the worst case, so that a full
	// table seldom needs a barrier of its own to go on writing.
	spare = 1024
	// sampleBytes holds 174,762 samples: a tenth of a second at 170 million
	// packets a second and one sample in 100.
	sampleBytes = 4 << 20

	bypassBit      = 1
	generationStep = 2

	globals   = ".bss"
	constants = ".rodata"
	mmapable  = 1 << 10 // BPF_F_MMAPABLE
)

// ErrClosed reports the use of a closed [Datapath].
var ErrClosed = fmt.Errorf("ebpf: backend: %w", os.ErrClosed)

// Miss says where the program sends what it does not forward.
type Miss uint8

// The values of enum miss_mode.
const (
	MissStack Miss = iota
	MissFIB
	MissRedirect
)

// Options are the settings of a [Datapath]. The zero Options hold nothing.
type Options struct {
	Capacity   plan.Capacity
	Array      bool // the array layout, and not LPM_TRIE maps
	Miss       Miss
	SampleRate int           // 0 or less for no samples
	Lease      time.Duration // 0 or less for no lease
}

// Datapath is one set of maps, shared by any number of programs. It is a
// cache.Backend, Counter, Sampler and Leaser whose methods are safe for
// concurrent use, unless they say otherwise. Make one with [New].
type Datapath struct {
	options Options
	binder  Binder
	spec    *ebpf.CollectionSpec
	maps    map[string]*ebpf.Map // all but the constants, which each program has its own of
	renew   *ebpf.Program

	// Memory shared with the program. It is written only with atomics, which
	// also keep the writes in order on every processor.
	mappings    [][]byte
	state       *bpfState
	adjacencies []uint64

	mu           sync.Mutex // held through writes
	layout       layout
	entries      map[netip.Prefix]fib.Action
	slots        int // in use
	bindings     map[fib.Action]binding
	adjacencyIDs pool
	groupIDs     pool

	locals      map[netip.Prefix]bool
	portNumbers map[int]uint16 // by ifindex

	// Methods that must not wait for a write hold life, not mu. Close takes both.
	life     sync.RWMutex
	closed   bool
	sampling sync.Mutex
	samples  *ringbuf.Reader
}

// New makes the maps of an empty table, with a fresh lease.
func New(options Options, binder Binder) (*Datapath, error) {
	switch c := options.Capacity; {
	case c.Validate() != nil:
		return nil, fmt.Errorf("ebpf: %w", c.Validate())
	case c.Slots > MaxSlots:
		return nil, fmt.Errorf("ebpf: a capacity of %d slots is over the limit of %d", c.Slots, MaxSlots)
	case options.SampleRate > MaxSampleRate:
		return nil, fmt.Errorf("ebpf: a sample rate of %d is over the limit of %d", options.SampleRate, MaxSampleRate)
	}
	if err := checkSystem(); err != nil {
		return nil, err
	}
	options.SampleRate = max(options.SampleRate, 0)
	options.Lease = min(max(options.Lease, 0), math.MaxInt64/2)
	d := &Datapath{
		options:  options,
		binder:   binder,
		maps:     map[string]*ebpf.Map{},
		entries:  map[netip.Prefix]fib.Action{},
		bindings: map[fib.Action]binding{},
		locals:   map[netip.Prefix]bool{},

		portNumbers: map[int]uint16{},
	}
	if err := d.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("ebpf: %w", explain(err)), d.Close())
	}
	if err := d.RenewLease(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Datapath) open() (err error) {
	if err := d.configure(); err != nil {
		return err
	}
	// Loaded as a collection, the globals would be mapped a second time, and stay
	// so until the garbage collector came by.
	d.spec.Maps[globals].Flags |= mmapable
	maps := d.maps
	for name, spec := range d.spec.Maps {
		if name == constants {
			continue
		}
		if maps[name], err = ebpf.NewMap(spec); err != nil {
			return fmt.Errorf("map %s: %w", name, err)
		}
	}
	var loaded struct {
		Renew *ebpf.Program `ebpf:"hotfib_renew"`
	}
	if err := d.spec.LoadAndAssign(&loaded, &ebpf.CollectionOptions{MapReplacements: maps}); err != nil {
		return err
	}
	d.renew = loaded.Renew
	states, err := share[bpfState](d, maps[globals])
	if err != nil {
		return err
	}
	d.state = &states[0]
	if d.adjacencies, err = share[uint64](d, maps[bpfMapAdjacencies]); err != nil {
		return err
	}
	d.adjacencyIDs = newPool(&d.state.Generation, len(d.adjacencies))
	d.groupIDs = newPool(&d.state.Generation, int(maps[bpfMapGroups].MaxEntries()))

	d.layout = lpmLayout{maps[bpfMapEntries4], maps[bpfMapEntries6]}
	if d.options.Array {
		nodes, err := share[nodeWords](d, maps[bpfMapNodes])
		if err != nil {
			return err
		}
		d.layout = newArrayLayout(d.state, nodes)
	}
	d.samples, err = ringbuf.NewReader(maps[bpfMapSamples])
	return err
}

// configure sizes the maps and sets the constants that all programs share.
func (d *Datapath) configure() (err error) {
	if d.spec, err = loadBpf(); err != nil {
		return err
	}
	o := d.options
	slots := o.Capacity.Slots
	// Older kernels refuse to replace a key in a full trie, so it never is.
	keys, nodes := slots+1, 1
	if o.Array {
		keys, nodes = 1, slots*nodesPerEntry+spare
	}
	ring := os.Getpagesize()
	if o.SampleRate > 0 {
		ring = sampleBytes
	}
	for name, size := range map[string]int{
		bpfMapEntries4:    keys,
		bpfMapEntries6:    keys,
		bpfMapNodes:       nodes,
		bpfMapAdjacencies: slots + min(slots*MaxMembers, 1<<16) + spare,
		bpfMapGroups:      slots + spare,
		bpfMapSamples:     ring,
	} {
		d.spec.Maps[name].MaxEntries = uint32(size)
	}
	// x86 and s390x never let a load overtake another.
	ordered := runtime.GOARCH == "amd64" || runtime.GOARCH == "s390x"
	v := d.spec.Variables
	return errors.Join(
		v[bpfVarLeaseNs].Set(uint64(o.Lease)),
		v[bpfVarSampleRate].Set(uint32(o.SampleRate)),
		v[bpfVarMissMode].Set(uint8(o.Miss)),
		v[bpfVarArrayLayout].Set(o.Array),
		v[bpfVarWeakOrdering].Set(!ordered),
	)
}

// share returns the values of an mmapable array, in place.
func share[T any](d *Datapath, m *ebpf.Map) ([]T, error) {
	n := int(m.MaxEntries())
	memory, err := mmap(m.FD(), n*int(m.ValueSize()))
	if err != nil {
		return nil, fmt.Errorf("mapping %v into memory: %w", m, err)
	}
	d.mappings = append(d.mappings, memory)
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), n), nil
}

// Close bypasses the table and lets go of the maps. A second call does nothing.
func (d *Datapath) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.life.Lock()
	defer d.life.Unlock()
	if d.closed {
		return nil
	}
	d.closed = true
	if d.state != nil {
		atomic.OrUint64(&d.state.Generation, bypassBit)
	}
	var err error
	if d.samples != nil {
		err = d.samples.Close()
	}
	for _, memory := range d.mappings {
		err = errors.Join(err, munmap(memory))
	}
	for _, m := range d.maps {
		err = errors.Join(err, m.Close())
	}
	return errors.Join(err, d.renew.Close())
}

// whileOpen calls f, and keeps Close from running meanwhile.
func (d *Datapath) whileOpen(f func() error) error {
	d.life.RLock()
	defer d.life.RUnlock()
	if d.closed {
		return ErrClosed
	}
	return f()
}

// Barrier makes the lookups under way miss.
func (d *Datapath) Barrier() error {
	return d.whileOpen(func() error {
		atomic.AddUint64(&d.state.Generation, generationStep)
		return nil
	})
}

// SetBypass makes every lookup miss, or ends that. It needs no system call.
func (d *Datapath) SetBypass(on bool) error {
	return d.whileOpen(func() error {
		generation := &d.state.Generation
		if on {
			atomic.OrUint64(generation, bypassBit)
		}
		atomic.AddUint64(generation, generationStep)
		if !on {
			atomic.AndUint64(generation, ^uint64(bypassBit))
		}
		return nil
	})
}

// RenewLease starts the lease afresh.
func (d *Datapath) RenewLease() error {
	return d.whileOpen(func() error {
		if d.options.Lease == 0 {
			return nil
		}
		// A test run wants a frame, though this program reads none.
		frame := &ebpf.RunOptions{Data: make([]byte, 64)}
		if _, err := d.renew.Run(frame); err != nil {
			return fmt.Errorf("ebpf: renewing the lease: %w", err)
		}
		return nil
	})
}
