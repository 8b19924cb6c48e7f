// Package traffic reads destinations and their weights from packet captures,
// flow exports and flow logs, which docs/traffic-files.md describes.
package traffic

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"log/slog"
	"math"
	"net/netip"
	"time"

	"github.com/hotfib/hotfib/internal/infile"
)

// Record is one packet, one flow, or one line of text. It is a plain value.
type Record struct {
	Addr   netip.Addr // canonical
	Weight int64      // packets or bytes; not negative
	// Time is zero if the file has no times. Records come in the order of the
	// file, which need not be that of their times.
	Time time.Time
	// Rate is the sampling rate that Weight has been multiplied by, or 0.
	Rate int64
}

// Options says how to read a file. The zero Options weighs by packets.
type Options struct {
	Name      string       // for messages
	Bytes     bool         // weigh by bytes
	AcceptCut bool         // use the whole records of a file that is cut short
	MaxBytes  int64        // if positive, replaces the default limit on decompressed size
	Logger    *slog.Logger // takes warnings; nil drops them

	Capture string   // CapturePackets or CaptureFlows; anything else goes by the content
	Decap   []string // the [Tunnels] that count for the packet inside
	Reverse bool     // count what a two-way flow sent back to its source

	// OnLeftOut, if not nil, is told at the end of the file what share of its
	// traffic gave no record.
	OnLeftOut func(share float64)
}

// Records yields the records in r. After an error it yields no more, and it can
// be ranged over once. The sum of the weights fits an int64.
func Records(r io.Reader, opts Options) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		f, err := infile.Open(r, infile.Options{
			Name: opts.Name, Want: infile.Traffic, AcceptCut: opts.AcceptCut, MaxBytes: opts.MaxBytes, Logger: opts.Logger,
		})
		if err == nil {
			err = read(&output{file: f, opts: opts, yield: yield})
		}
		if err != nil && !errors.Is(err, infile.ErrStop) {
			yield(Record{}, err)
		}
	}
}

// read recognises the format of the file and reads it.
func read(out *output) (err error) {
	if pcap := newPcapReader(out.file); pcap != nil {
		err = readCapture(pcap.next, out)
	} else if pcapng := newPcapngReader(out.file); pcapng != nil {
		err = readCapture(pcapng.next, out)
	} else {
		err = out.file.Explain(readText(out))
	}
	if err != nil {
		return err
	}
	if out.total == 0 {
		out.file.Warnf("no traffic")
	}
	if out.opts.OnLeftOut != nil {
		out.opts.OnLeftOut(out.leftOut / max(out.leftOut+float64(out.total), 1))
	}
	return nil
}

// output is where the readers put what they find.
type output struct {
	file    *infile.File
	opts    Options
	yield   func(Record, error) bool
	total   int64
	leftOut float64 // weight
}

var errTooHeavy = fmt.Errorf("%w: the weights add up to more than 2^63", infile.ErrLimit)

func (o *output) emit(record Record) error {
	if record.Weight > math.MaxInt64-o.total {
		return errTooHeavy
	}
	o.total += record.Weight
	if !o.yield(record, nil) {
		return infile.ErrStop
	}
	return nil
}

func (o *output) weigh(packets, bytes int64) int64 {
	if o.opts.Bytes {
		return bytes
	}
	return packets
}
