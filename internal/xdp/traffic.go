package xdp

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf/ringbuf"

	"github.com/hotfib/hotfib/cache"
)

// Tally is the totals of all programs on all processors.
type Tally struct {
	Packets        [len(Reasons)]uint64
	DroppedSamples uint64
}

// Tally reads the counters.
func (d *Datapath) Tally() (total Tally, err error) {
	err = d.whileOpen(func() error {
		var tallies []bpfTally
		if err := d.maps[bpfMapTallies].Lookup(uint32(0), &tallies); err != nil {
			return fmt.Errorf("ebpf: reading the counters: %w", err)
		}
		for _, t := range tallies {
			for i, n := range t.Packets {
				total.Packets[i] += n
			}
			total.DroppedSamples += t.DroppedSamples
		}
		return nil
	})
	return total, err
}

// Counts returns the totals of the packets that were looked up.
func (d *Datapath) Counts() (cache.Counts, error) {
	tally, err := d.Tally()
	var results [cache.Hit + 1]uint64
	for i, r := range Reasons {
		if !r.OnSight {
			results[r.Result] += tally.Packets[i]
		}
	}
	return cache.Counts{Hits: results[cache.Hit], Punts: results[cache.Punt], Misses: results[cache.Miss], DroppedSamples: tally.DroppedSamples}, err
}

// ReadSamples passes to record the samples that are waiting, and none that come
// meanwhile, so that it ends under any load.
func (d *Datapath) ReadSamples(record func(addr netip.Addr, weight uint64)) error {
	// In the ring a sample has a header, and is padded to a multiple of its size.
	const header, address = 8, 16
	return d.whileOpen(func() error {
		d.sampling.Lock()
		defer d.sampling.Unlock()
		d.samples.SetDeadline(time.Unix(1, 0))
		var r ringbuf.Record
		for left := d.samples.AvailableBytes(); left > 0; left -= header + (len(r.RawSample)+header-1)/header*header {
			if err := d.samples.ReadInto(&r); err != nil {
				return fmt.Errorf("ebpf: reading samples: %w", err)
			}
			weight := uint64(d.options.SampleRate)
			if len(r.RawSample) > address {
				weight *= uint64(binary.NativeEndian.Uint32(r.RawSample[address:]))
			}
			record(netip.AddrFrom16([address]byte(r.RawSample)).Unmap(), weight)
		}
		return nil
	})
}
