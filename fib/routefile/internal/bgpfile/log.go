package bgpfile

// A BGP file interleaves peers, and which has the most routes is known only at
// its end. A pipe cannot be read twice, so each peer's events wait in a log of
// a few bytes each, and the chosen log is then replayed.

import "encoding/binary"

// eventLog is the events of one peer.
type eventLog struct {
	events []byte
	last   uint32 // the prefix of the last event
}

// append returns the number of bytes that the event took.
func (l *eventLog) append(e event) int {
	before := len(l.events)
	hasDetail := uint64(min(e.id|e.merit, 1)) // as only add-path has
	l.events = binary.AppendUvarint(l.events, uint64(e.hop)<<3|hasDetail<<2|uint64(e.op))
	l.events = binary.AppendVarint(l.events, int64(e.prefix)-int64(l.last))
	if hasDetail != 0 {
		l.events = binary.AppendUvarint(binary.AppendUvarint(l.events, uint64(e.id)), uint64(e.merit))
	}
	l.last = e.prefix
	return len(l.events) - before
}

func (l *eventLog) replay(to *rib) error {
	events := l.events
	next := func() uint64 {
		v, n := binary.Uvarint(events)
		events = events[n:]
		return v
	}
	for prefix := int64(0); len(events) > 0; {
		head := next()
		step, n := binary.Varint(events)
		events, prefix = events[n:], prefix+step
		e := event{operation(head & 3), uint32(prefix), path{hop: uint32(head >> 3)}}
		if head&4 != 0 {
			e.id = uint32(next())
			e.merit = uint32(next())
		}
		if err := to.apply(e); err != nil {
			return err
		}
	}
	return nil
}

// numbering gives values small numbers, in the order they are first seen.
type numbering[T comparable] struct {
	values  []T
	numbers map[T]uint32
}

func (n *numbering[T]) number(value T) uint32 {
	if last := len(n.values) - 1; last >= 0 && n.values[last] == value {
		return uint32(last) // a dump lists all peers' paths for one prefix together
	}
	number, ok := n.numbers[value]
	if !ok {
		if n.numbers == nil {
			n.numbers = map[T]uint32{}
		}
		number = uint32(len(n.values))
		n.numbers[value], n.values = number, append(n.values, value)
	}
	return number
}
