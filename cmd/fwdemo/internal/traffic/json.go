package traffic

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/internal/infile"
)

// jsonStart tells a list from a line that starts with an IPv6 address in brackets.
var jsonStart = regexp.MustCompile(`^\s*(\{|\[\s*(\{|\]|$))`)

// maxKeys bounds the names of fields that are remembered.
const maxKeys = 1 << 12

// jsonReader reads objects as rows: one a line, or in a list, over any number of
// lines. The fields of nested objects count as the row's own.
type jsonReader struct {
	*rowReader
	object            []byte
	depth             int
	inString, escaped bool

	keys         map[string]string // from a field's name to a used name, or to ""
	names, cells []string
	laidOut      []string // the names that the layout is for
	bare         int      // rows without any weight
}

func (r *rowReader) readJSON(text *infile.Text) error {
	r.headed = true
	j := &jsonReader{rowReader: r, keys: map[string]string{}}
	lines, failed := 0, false
	err := text.Each(func(line infile.Line) error {
		err := j.feed(line.Text)
		if err == nil && line.Open && j.depth > 0 {
			err = errors.New("an object is not closed")
		}
		lines, failed = line.Number, err != nil
		return err
	})
	if err == nil && j.depth > 0 && !failed {
		err = text.End(io.ErrUnexpectedEOF, lines, "line")
	}
	if j.bare < r.records {
		r.unweighed += j.bare
	} else if err == nil && j.bare > 0 && !r.layout.perPacket {
		text.Warnf(`no field is called "packets" or "weight", so each object counts as one packet`)
	}
	return err
}

// feed finds where objects end.
func (j *jsonReader) feed(line string) error {
	start := 0
	for i := range len(line) {
		switch c := line[i]; {
		case j.escaped:
			j.escaped = false
		case j.inString:
			j.escaped, j.inString = c == '\\', c != '"'
		case c == '{':
			j.depth++
		case j.depth == 0:
			if !strings.ContainsRune("[], \t", rune(c)) {
				return fmt.Errorf("bad JSON: %s is no object", infile.Quote(line[i:]))
			}
			start = i + 1
		case c == '"':
			j.inString = true
		case c == '}':
			if j.depth--; j.depth == 0 {
				j.object = append(j.object, line[start:i+1]...)
				if err := j.take(j.object); err != nil {
					return err
				}
				j.object, start = j.object[:0], i+1
			}
		}
	}
	j.object = append(append(j.object, line[start:]...), ' ')
	switch {
	case j.inString:
		return errors.New("bad JSON: a string is not closed")
	case j.depth == 0:
		j.object = j.object[:0]
	case len(j.object) > infile.MaxRecord:
		return fmt.Errorf("%w: an object is longer than %d MiB", infile.ErrLimit, infile.MaxRecord>>20)
	}
	return nil
}

func (j *jsonReader) take(object []byte) (err error) {
	if !json.Valid(object) {
		return fmt.Errorf("bad JSON: %w", json.Unmarshal(object, new(struct{})))
	}
	if bytes.HasPrefix(object, []byte(`{"index":{"_index"`)) { // "tshark -T ek" puts it before each packet
		return nil
	}
	j.flatten(object)
	if j.laidOut == nil || !slices.Equal(j.names, j.laidOut) {
		j.laidOut = append(make([]string, 0, len(j.names)), j.names...)
		if j.layout, err = findLayout(fieldNames(j.names), j.out.opts.Bytes); err != nil {
			return err
		}
	}
	before := j.records
	err = j.row(j.cells)
	if j.layout.weight == none {
		j.bare += j.records - before
	}
	return err
}

// flatten collects the first value of each used name in an object that is valid.
// Logs have dozens of other fields, which are not worth decoding.
func (j *jsonReader) flatten(rest []byte) {
	j.names, j.cells = j.names[:0], j.cells[:0]
	name, depth := "", 0
	for len(rest) > 0 {
		token := rest[:1]
		switch rest[0] {
		case '{':
			depth++
		case '}':
			depth--
		case '[', ']', ',', ':', ' ', '\t':
		default:
			token = rest[:tokenLen(rest)]
			if bytes.TrimLeft(rest[len(token):], " \t")[0] == ':' {
				name = j.usedName(token)
				break
			}
			vague := depth > 1 && slices.Contains(anyAddressNames, name) // it may be the source's
			if name != "" && !vague && !slices.Contains(j.names, name) && string(token) != "null" {
				j.names, j.cells = append(j.names, name), append(j.cells, jsonText(token))
			}
		}
		rest = rest[len(token):]
	}
}

// tokenLen returns the length of the string, number or word that data starts with.
func tokenLen(data []byte) int {
	if data[0] != '"' {
		return bytes.IndexAny(data, "}], \t")
	}
	end := 1
	for ; data[end] != '"'; end++ {
		if data[end] == '\\' {
			end++
		}
	}
	return end + 1
}

func jsonText(token []byte) (text string) {
	if bytes.IndexByte(token, '\\') >= 0 && json.Unmarshal(token, &text) == nil {
		return text
	}
	return strings.Trim(string(token), `" `)
}

func (j *jsonReader) usedName(key []byte) string {
	name, known := j.keys[string(key)]
	if !known {
		if name = infile.ColumnName(jsonText(key)); !slices.Contains(usedNames, name) && !slices.Contains(routeNames, name) {
			name = ""
		}
		if len(j.keys) < maxKeys && len(key) < 100 {
			j.keys[string(key)] = name
		}
	}
	return name
}

// fieldNames is the header of one object.
type fieldNames []string

func (f fieldNames) Unused() []string { return f }

func (f fieldNames) Find(names ...string) infile.Column {
	for _, name := range names {
		if i := slices.Index(f, name); i >= 0 {
			return infile.Column(i)
		}
	}
	return none
}
