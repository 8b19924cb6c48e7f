package flow

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

// NetFlow 9 (RFC 3954) and IPFIX (RFC 7011) are alike: a header, and then sets of
// templates or of the records that a template describes.
const (
	netFlow9 = 9
	ipfix    = 10

	firstDataSet = 256
)

func (d *decoder) message(version uint16, datagram []byte) error {
	d.now = time.Now()
	if version == netFlow9 {
		return d.sets(version, datagram, 20)
	}
	// A datagram should hold one IPFIX message, but relays join them.
	for !isPadding(datagram) {
		if len(datagram) < 4 || binary.BigEndian.Uint16(datagram) != ipfix {
			return errors.New("something else follows the IPFIX message")
		}
		length := int(binary.BigEndian.Uint16(datagram[2:]))
		if length > len(datagram) {
			return fmt.Errorf("the IPFIX message claims %d bytes, but has %d", length, len(datagram))
		}
		if err := d.sets(version, datagram[:length], 16); err != nil {
			return err
		}
		datagram = datagram[length:]
	}
	return nil
}

func (d *decoder) sets(version uint16, message []byte, headerLen int) error {
	if len(message) < headerLen {
		return errors.New("the header is cut short")
	}
	d.stream = stream{port: d.from.Port(), version: version, domain: binary.BigEndian.Uint32(message[headerLen-4:])}
	// Nothing is learnt from a message whose lengths do not add up.
	if err := eachSet(message[headerLen:], func(uint16, []byte) error { return nil }); err != nil {
		return err
	}
	return eachSet(message[headerLen:], d.set)
}

func eachSet(sets []byte, visit func(id uint16, body []byte) error) error {
	for len(sets) >= 4 && !isPadding(sets) {
		id, length := binary.BigEndian.Uint16(sets), int(binary.BigEndian.Uint16(sets[2:]))
		if length < 4 || length > len(sets) {
			return fmt.Errorf("set %d claims %d bytes, where %d are left", id, length, len(sets))
		}
		if err := visit(id, sets[4:length]); err != nil {
			return err
		}
		sets = sets[length:]
	}
	return nil
}

func isPadding(rest []byte) bool { return len(bytes.TrimLeft(rest, "\x00")) == 0 }

func (d *decoder) set(id uint16, body []byte) error {
	templateSet := uint16(0)
	if d.stream.version == ipfix {
		templateSet = 2
	}
	switch {
	case id == templateSet || id == templateSet+1:
		return d.templates(body, id != templateSet)
	case id < firstDataSet: // reserved
		return nil
	}
	found := d.find(ofTemplate, uint64(id))
	if found == nil {
		if d.noTemplate == nil {
			d.noTemplate = fmt.Errorf("%w %d, of domain %d", ErrNoTemplate, id, d.stream.domain)
		}
		return nil
	}
	return found.template.each(body, func(r *record) error {
		if found.template.options {
			d.learnRate(r)
			return nil
		}
		return d.flowRecord(r, id)
	})
}
