package flow

import (
	"fmt"
	"net/netip"
	"time"
)

const (
	maxPerExporter = 2048
	// Exporters repeat their templates every 30 minutes at the slowest.
	maxIdle    = time.Hour
	sweepEvery = time.Minute
)

var (
	errExporterFull = fmt.Errorf("%w: the exporter has %d templates and rates, so new ones are refused", ErrLimit, maxPerExporter)
	errExporters    = fmt.Errorf("%w: too many exporters have templates, so a new one is refused", ErrLimit)
	errStoreFull    = fmt.Errorf("%w: the exporters have too many templates and rates, so new ones are refused", ErrLimit)
)

// stream is the part of an exporter within which numbers have one meaning. Two
// processes on one host differ only in their ports.
type stream struct {
	port, version uint16
	domain        uint32
}

// kind says what an entry is: a template, or the rate of something.
type kind uint8

const (
	ofTemplate kind = iota
	ofSampler
	ofInput
	ofRecords // of one template
	ofDomain
	ofLatest // whatever it was stated for
)

type key struct {
	exporter netip.Addr
	stream
	kind kind
	id   uint64
}

type entry struct {
	template template
	rate     float64
	used     time.Time
}

// store holds what exporters have defined. When it is full it refuses what is
// new, so that a flood cannot push out the exporters that work.
type store struct {
	maxExporters, maxEntries int

	entries     map[key]*entry
	perExporter map[netip.Addr]int
	swept       time.Time
}

// keys returns the key of an entry in the datagram's stream, and a wider one to
// fall back on, which may be the same. NetFlow 9 knows an exporter by its address
// alone, and Cisco's routers describe samplers in another domain than their flows.
func (d *decoder) keys(what kind, id uint64) [2]key {
	exact := key{d.from.Addr(), d.stream, what, id}
	wide := exact
	if what == ofSampler {
		wide.stream = stream{}
	} else if what == ofTemplate && d.stream.version == netFlow9 {
		wide.port = 0
	}
	return [2]key{exact, wide}
}

func (d *decoder) find(what kind, id uint64) *entry {
	for _, k := range d.keys(what, id) {
		if found := d.store.entries[k]; found != nil {
			found.used = d.now
			return found
		}
	}
	return nil
}

func (d *decoder) keep(what kind, id uint64, value entry) {
	value.used = d.now
	for _, k := range d.keys(what, id) {
		if err := d.store.put(k, &value); err != nil {
			d.overLimit = err
		}
	}
}

func (d *decoder) forget(what kind, id uint64) {
	for _, k := range d.keys(what, id) {
		d.store.remove(k)
	}
}

func (s *store) put(k key, value *entry) error {
	if s.entries[k] == nil {
		if s.room(k.exporter) != nil {
			s.sweep(value.used)
		}
		if err := s.room(k.exporter); err != nil {
			return err
		}
		s.perExporter[k.exporter]++
	}
	s.entries[k] = value
	return nil
}

func (s *store) room(exporter netip.Addr) error {
	switch held := s.perExporter[exporter]; {
	case held >= maxPerExporter:
		return errExporterFull
	case held == 0 && len(s.perExporter) >= s.maxExporters:
		return errExporters
	case len(s.entries) >= s.maxEntries:
		return errStoreFull
	}
	return nil
}

func (s *store) sweep(now time.Time) {
	if now.Sub(s.swept) < sweepEvery {
		return
	}
	s.swept = now
	for k, e := range s.entries {
		if now.Sub(e.used) > maxIdle {
			s.remove(k)
		}
	}
}

func (s *store) remove(k key) {
	if s.entries[k] == nil {
		return
	}
	delete(s.entries, k)
	s.perExporter[k.exporter]--
	if s.perExporter[k.exporter] == 0 {
		delete(s.perExporter, k.exporter)
	}
}
