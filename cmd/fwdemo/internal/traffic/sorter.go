package traffic

import (
	"net/netip"
)

// What a capture holds, for [Options.Capture].
const (
	CapturePackets = "packets"
	CaptureFlows   = "flows"
)

// The start of a capture is held back to see what it holds.
const headPackets, headBytes = 100_000, 32 << 20

// arrival is what is kept of a packet.
type arrival struct {
	record   Record
	src      netip.Addr
	fragment bool
	export   *export // that the packet starts or completes, or nil
}

// sorter decides whether the traffic in a capture is its packets, or what the
// flow exports among them report.
type sorter struct {
	out     *output
	holds   string // empty while the head is held back
	head    []arrival
	size    int // of the exports in head
	finder  exportFinder
	flows   *flowReader
	exports int // packets that start one
	others  int

	skipped       map[string]int // frames without a destination, by cause
	skippedWeight float64
}

func newSorter(out *output) *sorter { return &sorter{out: out, skipped: map[string]int{}} }

func (s *sorter) notIP(why string, f frame) {
	s.skipped[why]++
	s.skippedWeight += float64(s.out.weigh(1, f.length))
}

func (s *sorter) add(f frame) error {
	load := f.ip.Payload()
	a := arrival{record: Record{Addr: f.ip.Dst(), Weight: s.out.weigh(1, f.length), Time: f.time}, src: f.ip.Src(), fragment: load.Offset > 0}
	if load.Protocol == protocolUDP {
		a.export = s.finder.find(a.src, a.record.Addr, load)
	}
	if a.export != nil && !a.fragment {
		s.exports++
	} else if !a.fragment {
		s.others++
	}
	if s.holds != "" {
		return s.pass(a)
	}
	if s.head = append(s.head, a); a.export != nil {
		s.size += len(a.export.data)
	}
	if len(s.head) < headPackets && s.size < headBytes {
		return nil
	}
	return s.flush()
}

// flush decides, if that is still to do, and passes on the head.
func (s *sorter) flush() (err error) {
	if s.holds != "" {
		return nil
	}
	if s.holds = s.out.opts.Capture; s.holds != CapturePackets && s.holds != CaptureFlows {
		s.holds = s.guess()
	}
	if s.holds == CaptureFlows {
		if s.flows, err = newFlowReader(s.out, s.head); err != nil {
			return err
		}
	}
	for _, a := range s.head {
		if err := s.pass(a); err != nil {
			return err
		}
	}
	s.head = nil
	return nil
}

// guess goes by the majority. A collector's own traffic, such as the session
// that runs the capture, gets no vote unless it dwarfs the exports.
func (s *sorter) guess() string {
	collectors := map[netip.Addr]bool{}
	for _, a := range s.head {
		if a.export != nil {
			collectors[a.record.Addr] = true
		}
	}
	strangers := 0
	for _, a := range s.head {
		if a.export == nil && !collectors[a.record.Addr] && !collectors[a.src] {
			strangers++
		}
	}
	if s.exports > strangers && 20*s.exports >= s.others {
		return CaptureFlows
	}
	return CapturePackets
}

func (s *sorter) pass(a arrival) error {
	switch {
	case s.holds == CapturePackets:
		return s.out.emit(a.record)
	case a.export != nil && a.export.data != nil:
		return s.flows.read(a.export, a.record.Time)
	}
	return nil
}

// finish warns of what was not used.
func (s *sorter) finish() error {
	if s.holds == CaptureFlows {
		for _, n := range s.skipped {
			s.others += n
		}
		if s.others > 0 {
			s.out.file.Warnf("the capture is read as flow exports, without its other packets: %d; --capture packets counts packets instead", s.others)
		}
		return s.flows.finish(s.exports)
	}
	if s.exports > 0 && s.out.opts.Capture != CapturePackets {
		s.out.file.Warnf("flow exports that count as packets to their collector: %d; --capture flows counts what they report instead", s.exports)
	}
	s.out.file.WarnOf(s.skipped)
	s.out.leftOut += s.skippedWeight
	return nil
}
