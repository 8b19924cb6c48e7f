package diagnosis

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/hotfib/hotfib/ebpf"
)

// Backend remembers the latest samples that its cache has read. Counts tell how
// many packets had no entry, and only their destinations whether they could.
type Backend struct {
	*ebpf.Backend

	mu     sync.Mutex
	latest [128]sample
	taken  int // how many are set
	next   int
}

type sample struct {
	addr   netip.Addr
	weight uint64
}

// ReadSamples is [ebpf.Backend.ReadSamples].
func (b *Backend) ReadSamples(record func(addr netip.Addr, weight uint64)) error {
	return b.Backend.ReadSamples(func(addr netip.Addr, weight uint64) {
		b.mu.Lock()
		b.latest[b.next] = sample{addr, weight}
		b.next, b.taken = (b.next+1)%len(b.latest), min(b.taken+1, len(b.latest))
		b.mu.Unlock()
		record(addr, weight)
	})
}

func (b *Backend) samples() []sample {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.latest[:b.taken])
}
