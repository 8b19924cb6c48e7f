package xdp

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"sync/atomic"

	"github.com/hotfib/hotfib/cache"
)

// Target is what an entry says, in one word: punt, drop, an adjacency (a
// neighbour's MAC address and port) or a group of adjacencies. The zero Target
// is a miss.
type Target uint32

const (
	targetPunt      Target = 1
	targetDrop      Target = 2
	targetAdjacency Target = 1 << 24
	targetGroup     Target = 1 << 25

	indexMask = 1<<24 - 1
)

// MaxMembers is the most adjacencies that a group holds.
const MaxMembers = len(bpfGroup{}.Adjacency)

// Index returns the number of an adjacency, which is below
// [Datapath.Adjacencies].
func (t Target) Index() int { return int(t & indexMask) }

// Member is an adjacency and its share of a group's flows, at least 1.
type Member struct {
	Adjacency Target
	Weight    uint32
}

// Adjacencies returns how many adjacencies there is room for.
func (d *Datapath) Adjacencies() int { return len(d.adjacencies) }

// NewAdjacency returns an unresolved adjacency. Only a [Binder] may call it.
func (d *Datapath) NewAdjacency() (Target, error) {
	id, ok := d.adjacencyIDs.get()
	if !ok {
		return 0, fmt.Errorf("%w: the entries have over %d distinct next hops", cache.ErrNoRoom, len(d.adjacencies))
	}
	adjacency := targetAdjacency | Target(id)
	d.SetAdjacency(adjacency, [6]byte{}, 0)
	return adjacency, nil
}

// SetAdjacency points an adjacency at a neighbour, in one write. With an
// ifindex of 0 it is unresolved, and its packets are punted. It must not be
// called during or after Close.
func (d *Datapath) SetAdjacency(adjacency Target, mac [6]byte, ifindex int) {
	var word uint64
	if port := d.portNumbers[ifindex]; port != 0 {
		word = station(mac, port)
	}
	atomic.StoreUint64(&d.adjacencies[adjacency.Index()], word)
}

func station(mac [6]byte, tag uint16) uint64 {
	var b [8]byte
	copy(b[:], mac[:])
	binary.NativeEndian.PutUint16(b[6:], tag)
	return binary.NativeEndian.Uint64(b[:])
}

// NewGroup returns a target that shares flows among 1 to [MaxMembers] members
// as fib.Action.Pick does. Only a [Binder] may call it.
func (d *Datapath) NewGroup(members []Member) (Target, error) {
	var total, sum uint64
	for _, m := range members {
		total += uint64(m.Weight)
	}
	var group bpfGroup
	for i := range group.LastHash {
		group.LastHash[i] = math.MaxUint32
	}
	for i, m := range members {
		// Pick stops here if hash * total < sum * 2^32.
		sum += uint64(m.Weight)
		last, rest := bits.Div64(sum>>32, sum<<32, total)
		if rest == 0 {
			last--
		}
		group.LastHash[i], group.Adjacency[i] = uint32(last), uint32(m.Adjacency.Index())
	}
	id, ok := d.groupIDs.get()
	if !ok {
		return 0, fmt.Errorf("%w: more multipath groups than entries", cache.ErrNoRoom)
	}
	if err := d.maps[bpfMapGroups].Put(id, &group); err != nil {
		d.groupIDs.put(id)
		return 0, fmt.Errorf("writing a multipath group: %w", noRoom(err))
	}
	return targetGroup | Target(id), nil
}

// Release gives back an adjacency or a group that nothing refers to any more.
// Only a [Binder] may call it.
func (d *Datapath) Release(t Target) {
	if t&targetGroup != 0 {
		// It stays in its map until the id is reused: the kernel would hand a
		// deleted element to the next writer at once, under a reader.
		d.groupIDs.put(uint32(t.Index()))
	} else {
		d.adjacencyIDs.put(uint32(t.Index()))
	}
}
