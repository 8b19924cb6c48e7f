// Package flow turns sFlow 5, NetFlow 5 and 9 and IPFIX into destinations with
// weights, which is the demand that a cache plans for.
//
// One [Collector] takes all four protocols on one port, from any number of
// exporters, and scales their counts by the sampling rate:
//
//   - sFlow has it in each sample, and NetFlow 5 in its header.
//   - NetFlow 9 and IPFIX have it in the record, or in an options record for the
//     record's sampler, input interface or template, or for the whole exporter.
//     The first of these counts. It may be an interval (fields 34 and 50), an
//     interval and a space (305, 306), a size and a population (309, 310) or a
//     probability (311).
//
// The protocols have no authentication: whoever reaches the port can invent
// demand, or redefine the templates of an address that they forge. Restrict
// [Config.Senders], and keep the port on a management network.
package flow

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hotfib/hotfib/internal/cidr"
)

// Why [Collector.Decode] did not use all of a datagram.
var (
	ErrSender     = errors.New("the sender is not allowed")
	ErrMalformed  = errors.New("malformed datagram")
	ErrLimit      = errors.New("over a limit")
	ErrNoTemplate = errors.New("records came before their template")
)

// maxCount is above what any link carries in one flow record, and leaves room
// for callers to add counts up.
const maxCount = 1 << 50

// Sample is the traffic that one sampled packet or one flow record stands for.
// It is a plain value.
type Sample struct {
	Addr    netip.Addr // the destination, never IPv4-mapped
	Packets int64      // scaled by the rate; at least 1
	Bytes   int64      // scaled by the rate; 0 if the exporter does not count them
	Rate    int64      // the exporter saw one packet in so many; at least 1
}

// Config configures a [Collector]. The zero Config takes exports from anyone.
type Config struct {
	// Senders holds the addresses that datagrams may come from. Empty means any.
	Senders []netip.Prefix
	// DefaultRate scales records whose exporter has stated no rate. Zero means 1.
	DefaultRate int
	// Reverse makes a two-way record (RFC 5103, Cisco's NSEL) give a second sample,
	// for the packets that went back to its source.
	Reverse bool
	// MaxExporters bounds the addresses whose templates are kept. Zero means
	// 4,096. sFlow and NetFlow 5 have no templates, and so no bound.
	MaxExporters int
	// MaxTemplates bounds the templates and rates of all exporters together, where
	// one may count up to three times. Zero means 32,768, which take 60 MiB at
	// worst. One exporter may have 2,048. At a bound, those idle for an hour make
	// room, and otherwise new ones are refused.
	MaxTemplates int
	// Logger gets from Serve one warning a minute for each kind of error. Nil is
	// silent.
	Logger *slog.Logger
}

// Stats counts what a [Collector] has seen. It is a plain value.
type Stats struct {
	Datagrams  uint64 // all, whatever became of them
	Refused    uint64 // datagrams that met ErrSender
	Malformed  uint64 // datagrams that met ErrMalformed
	OverLimit  uint64 // datagrams that met ErrLimit
	NoTemplate uint64 // datagrams that met ErrNoTemplate

	Samples       uint64 // samples returned
	Unscaled      uint64 // those of them whose exporter had stated no rate
	NoDestination uint64 // packets, scaled, in records without an IP destination
	Reverse       uint64 // packets, scaled, left out for want of Config.Reverse

	Exporters int // with templates, at present
	Templates int // templates and rates, at present
}

// Collector decodes flow exports, and keeps the templates and rates that they
// refer to. Make one with [New]. It is safe for concurrent use.
type Collector struct {
	config Config

	mu    sync.Mutex
	store store
	stats Stats
}

// New returns a collector that knows no exporter yet.
func New(config Config) (*Collector, error) {
	if config.DefaultRate < 0 || config.MaxExporters < 0 || config.MaxTemplates < 0 {
		return nil, errors.New("flow: DefaultRate, MaxExporters and MaxTemplates must not be negative")
	}
	config.Senders = slices.Clone(config.Senders)
	for i, sender := range config.Senders {
		var err error
		if config.Senders[i], err = cidr.Prefix(sender); err != nil {
			return nil, fmt.Errorf("flow: sender %d: %w", i+1, err)
		}
	}
	return &Collector{config: config, store: store{
		maxExporters: cmp.Or(config.MaxExporters, 4096),
		maxEntries:   cmp.Or(config.MaxTemplates, 32768),
		entries:      map[key]*entry{},
		perExporter:  map[netip.Addr]int{},
	}}, nil
}

// Decode appends the samples in one datagram, which it does not keep. With
// [ErrSender] or [ErrMalformed] it appends none. With [ErrLimit] or
// [ErrNoTemplate] it appends those that it could read.
func (c *Collector) Decode(samples []Sample, from netip.AddrPort, datagram []byte) ([]Sample, error) {
	from = netip.AddrPortFrom(cidr.Addr(from.Addr()), from.Port())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Datagrams++
	if !c.allows(from.Addr()) {
		c.stats.Refused++
		return samples, fmt.Errorf("flow: from %v: %w", from, ErrSender)
	}
	d := decoder{config: &c.config, store: &c.store, from: from, samples: samples}
	if err := d.decode(datagram); err != nil {
		c.stats.Malformed++
		return samples, fmt.Errorf("flow: from %v: %w: %w", from, ErrMalformed, err)
	}
	c.stats.Samples += uint64(len(d.samples) - len(samples))
	c.stats.Unscaled += d.unscaled
	c.stats.NoDestination += d.noDestination
	c.stats.Reverse += d.reverse
	if d.overLimit != nil {
		c.stats.OverLimit++
	}
	if d.noTemplate != nil {
		c.stats.NoTemplate++
	}
	if err := cmp.Or(d.overLimit, d.noTemplate); err != nil {
		return d.samples, fmt.Errorf("flow: from %v: %w", from, err)
	}
	return d.samples, nil
}

func (c *Collector) allows(addr netip.Addr) bool {
	return len(c.config.Senders) == 0 || slices.ContainsFunc(c.config.Senders, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Stats returns the counts so far.
func (c *Collector) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	stats := c.stats
	stats.Exporters, stats.Templates = len(c.store.perExporter), len(c.store.entries)
	return stats
}

// decoder reads one datagram. Its methods' errors say what is malformed.
type decoder struct {
	config *Config
	store  *store
	from   netip.AddrPort
	stream stream    // of NetFlow 9 and IPFIX
	now    time.Time // the same

	samples                          []Sample
	unscaled, noDestination, reverse uint64
	overLimit, noTemplate            error
}

func (d *decoder) decode(datagram []byte) error {
	if len(datagram) < 4 {
		return errors.New("it is too short for any header")
	}
	switch version := binary.BigEndian.Uint16(datagram); version {
	case 0:
		return d.sFlow(datagram)
	case 5:
		return d.netFlow5(datagram)
	case netFlow9, ipfix:
		return d.message(version, datagram)
	case 1, 7, 8:
		return fmt.Errorf("NetFlow %d is not read: export version 5 or 9, or IPFIX", version)
	}
	return errors.New("it is not sFlow, NetFlow or IPFIX")
}

// add scales counts by rate, which is 0 if none was stated, and makes a sample.
func (d *decoder) add(dst netip.Addr, packets, bytes uint64, rate float64) error {
	sample, err := d.scale(packets, bytes, rate)
	switch {
	case err != nil || sample.Packets == 0:
	case !dst.IsValid() || dst.IsUnspecified():
		d.noDestination += uint64(sample.Packets)
	default:
		sample.Addr = dst.Unmap()
		d.samples = append(d.samples, sample)
		if rate == 0 {
			d.unscaled++
		}
	}
	return err
}

func (d *decoder) scale(packets, bytes uint64, rate float64) (Sample, error) {
	if bytes > 0 {
		packets = max(packets, 1) // some firewalls count only bytes
	}
	rate = cmp.Or(rate, float64(d.config.DefaultRate), 1)
	if float64(max(packets, bytes, 1))*rate > maxCount {
		return Sample{}, fmt.Errorf("no link carries %d packets and %d bytes at a rate of %g", packets, bytes, rate)
	}
	scaled := func(n uint64) int64 { return int64(math.Round(float64(n) * rate)) }
	return Sample{Packets: scaled(packets), Bytes: scaled(bytes), Rate: scaled(1)}, nil
}
