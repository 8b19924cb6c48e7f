package flow

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/netsampler/goflow2/v2/decoders/netflow"
)

const (
	variableLength = 0xffff
	// maxFields bounds a template's memory. A run of unused fields of fixed
	// length counts as one, so real templates stay far below it.
	maxFields = 128
)

var errTemplateCut = errors.New("a template runs past the end of its set")

// template says how to cut a set into records.
type template struct {
	// The type of each field is its role. Joining the unused ones makes the work
	// for a record follow its bytes, and not a hostile template's fields.
	fields  []netflow.Field
	minLen  int
	options bool
}

// templates learns those in a set. goflow2's readers of whole sets allocate what
// a count claims and misread withdrawals, so it decodes one field at a time.
func (d *decoder) templates(set []byte, options bool) error {
	for len(set) >= 4 && !isPadding(set) {
		id, count, scopes := binary.BigEndian.Uint16(set), int(binary.BigEndian.Uint16(set[2:])), 0
		set = set[4:]
		if count == 0 && d.stream.version == ipfix {
			continue // a withdrawal, which RFC 7011, 8.4 says to ignore over UDP
		}
		if options {
			if len(set) < 2 {
				return errTemplateCut
			}
			second := int(binary.BigEndian.Uint16(set))
			set = set[2:]
			if d.stream.version == netFlow9 { // it gives the bytes of the scopes and of the rest
				scopes, count = count/4, count/4+second/4
			}
		}
		if id < firstDataSet {
			return fmt.Errorf("a template has the reserved number %d", id)
		}
		buffer := bytes.NewBuffer(set)
		t, err := d.readTemplate(buffer, count, scopes)
		if err != nil || len(t.fields) > maxFields {
			d.forget(ofTemplate, uint64(id)) // or its records would be read by an older one
		}
		switch {
		case err != nil:
			return err
		case len(t.fields) > maxFields:
			d.overLimit = fmt.Errorf("%w: template %d has too many fields of variable length", ErrLimit, id)
		default:
			t.options, t.fields = options, slices.Clone(t.fields)
			d.keep(ofTemplate, uint64(id), entry{template: t})
		}
		set = buffer.Bytes()
	}
	return nil
}

// readTemplate reads count fields, of which the first are NetFlow 9's scopes.
func (d *decoder) readTemplate(buffer *bytes.Buffer, count, scopes int) (t template, err error) {
	var taken [roles]bool
	taken[src4], taken[src6] = !d.config.Reverse, !d.config.Reverse // each field that is decoded costs an allocation
	for i := range count {
		var field netflow.Field
		if netflow.DecodeField(buffer, &field, d.stream.version == ipfix) != nil {
			return t, errTemplateCut
		}
		r := roleOf(field, i < scopes)
		// Of a field that repeats, the first is that of the outer header.
		if taken[r] || field.Length == 0 {
			r = unused
		}
		taken[r] = true
		if field.Length == variableLength {
			t.minLen++
		} else {
			t.minLen += int(field.Length)
		}
		last := len(t.fields) - 1
		if r == unused && last >= 0 && role(t.fields[last].Type) == unused && int(t.fields[last].Length)+int(field.Length) < variableLength {
			t.fields[last].Length += field.Length
		} else {
			t.fields = append(t.fields, netflow.Field{Type: uint16(r), Length: field.Length})
		}
	}
	if t.minLen == 0 {
		return t, errors.New("a template describes records of no length")
	}
	return t, nil
}

// each visits the records of a set, which may end in padding.
func (t *template) each(set []byte, visit func(*record) error) error {
	var r record
	for buffer := bytes.NewBuffer(set); buffer.Len() >= t.minLen; {
		values, err := netflow.DecodeDataSetUsingFields(ipfix, buffer, t.fields)
		for i := 0; i < len(values) && err == nil; i++ {
			value, _ := values[i].Value.([]byte)
			if length := t.fields[i].Length; length != variableLength && len(value) != int(length) {
				err = errRecordCut
			}
			r[t.fields[i].Type] = value
		}
		if err != nil {
			return errRecordCut
		}
		if err := visit(&r); err != nil {
			return err
		}
	}
	return nil
}

var errRecordCut = errors.New("a record runs past the end of its set")
