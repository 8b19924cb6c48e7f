package traffic

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/hotfib/hotfib/flow"
)

// flowReader turns exports into records.
type flowReader struct {
	out       *output
	collector *flow.Collector
	before    flow.Stats // of learning
	samples   []flow.Sample
	firstErr  error

	good          int // datagrams
	packets       float64
	sampled       bool // some exporter stated a rate above 1
	withoutWeight int
}

// newFlowReader first learns the templates and rates in the head of a capture,
// which starts long after an exporter last sent them. The pass backwards leaves
// the earliest of those that change.
func newFlowReader(out *output, head []arrival) (*flowReader, error) {
	collector, err := flow.New(flow.Config{Reverse: out.opts.Reverse})
	if err != nil {
		return nil, err
	}
	r := &flowReader{out: out, collector: collector}
	learn := func(_ int, a arrival) bool {
		if a.export != nil && (big16(a.export.data, 0) == 9 || big16(a.export.data, 0) == 10) {
			r.samples, _ = collector.Decode(r.samples[:0], a.export.from, a.export.data) // read meets the error again
		}
		return true
	}
	slices.All(head)(learn)
	slices.Backward(head)(learn)
	r.before = collector.Stats()
	return r, nil
}

func (r *flowReader) read(e *export, when time.Time) error {
	var err error
	if r.samples, err = r.collector.Decode(r.samples[:0], e.from, e.data); err == nil {
		r.good++
	}
	r.firstErr = cmp.Or(r.firstErr, err)
	for _, sample := range r.samples {
		r.packets += float64(sample.Packets)
		r.sampled = r.sampled || sample.Rate > 1
		weight := r.out.weigh(sample.Packets, sample.Bytes)
		if weight == 0 {
			r.withoutWeight++
		} else if err := r.out.emit(Record{Addr: sample.Addr, Weight: weight, Time: when, Rate: sample.Rate}); err != nil {
			return err
		}
	}
	return nil
}

var errCutExports = errors.New("the capture lacks their ends: take it with tcpdump -s 0, and with a filter that passes fragments")

// finish warns of what was not used of so many exports.
func (r *flowReader) finish(exports int) error {
	f, stats := r.out.file, r.collector.Stats()
	if cut := exports - int(stats.Datagrams-r.before.Datagrams); cut > 0 {
		r.firstErr = cmp.Or(r.firstErr, errCutExports)
	}
	switch {
	case r.out.total > 0:
	case r.withoutWeight > 0:
		return f.Errorf("cannot weigh by bytes: the flow exports do not count them")
	case r.firstErr != nil:
		return f.Errorf("the capture holds flow exports, but they cannot be read: %w", r.firstErr)
	case exports == 0:
		return f.Errorf("the capture holds no sFlow, NetFlow or IPFIX over UDP")
	}
	if bad := exports - r.good; bad > 0 {
		f.Warnf("left out all or part of %d of %d flow exports; the first cause: %v", bad, exports, r.firstErr)
		r.out.leftOut += float64(r.out.total) * float64(bad) / float64(max(r.good, 1)) // as if they were like the rest
	}
	if r.withoutWeight > 0 {
		f.Warnf("left out flows without a count of bytes: %d", r.withoutWeight)
	}
	if unscaled := stats.Unscaled - r.before.Unscaled; unscaled > 0 && r.sampled {
		f.Warnf("flows whose exporter stated no sampling rate, though others did, and which count as they are: %d", unscaled)
	}
	perPacket := 1.0
	if r.packets > 0 {
		perPacket = float64(r.out.total) / r.packets
	}
	if n := stats.NoDestination - r.before.NoDestination; n > 0 {
		f.Warnf("left out exported packets without an IP destination: %d", n)
		r.out.leftOut += perPacket * float64(n)
	}
	if n := stats.Reverse - r.before.Reverse; n > 0 {
		f.Warnf("left out packets that went back to a flow's source: %d; --reverse-flows counts them", n)
		r.out.leftOut += perPacket * float64(n)
	}
	return nil
}
