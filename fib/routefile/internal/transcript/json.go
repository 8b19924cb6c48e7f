package transcript

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
)

// JSONStart returns the first two characters of text that are neither white space
// nor part of a prompt, without consuming any.
func JSONStart(text *infile.Text) string {
	head, _ := text.Decoded.Peek(1024)
	var start string
	for line := range strings.FieldsFuncSeq(string(head), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if !isAside(line) {
			start += strings.Join(strings.Fields(line), "")
		}
	}
	return start[:min(len(start), 2)]
}

// isAside reports whether a line stands beside the JSON. Root's prompt looks
// like a comment.
func isAside(line string) bool {
	line = strings.TrimSpace(line)
	return strings.HasPrefix(line, "#") || IsPrompt(line)
}

// Decoder reads JSON of any size, one small value at a time, and passes over the
// prompts around it. Make one with [NewDecoder].
type Decoder struct {
	*json.Decoder
	window *window
}

// NewDecoder returns a Decoder for what is left of text.
func NewDecoder(text *infile.Text) Decoder {
	w := &window{r: text.Decoded}
	return Decoder{json.NewDecoder(w), w}
}

// Token is [json.Decoder.Token] within the limit on a value's size.
func (d Decoder) Token() (json.Token, error) {
	d.window.used = 0
	return d.Decoder.Token()
}

// Value returns the next value, which is small enough to unmarshal.
func (d Decoder) Value() (json.RawMessage, error) {
	d.window.used = 0
	var raw json.RawMessage
	if err := d.Decode(&raw); err != nil {
		return nil, err
	}
	// Each object takes far more memory than its two braces.
	if bytes.Count(raw, []byte("{")) > 4*tables.MaxPaths {
		return nil, tables.ErrTooManyPaths
	}
	return raw, nil
}

// window stops the decoder, which buffers a whole value, at a huge one.
type window struct {
	r       *bufio.Reader
	piece   []byte // read but not passed on
	midLine bool
	used    int
	err     error
}

func (w *window) Read(p []byte) (int, error) {
	for len(w.piece) == 0 {
		if w.err != nil {
			return 0, w.err
		}
		if w.used > infile.MaxRecord {
			return 0, fmt.Errorf("%w: it is longer than %d MiB", infile.ErrLimit, infile.MaxRecord>>20)
		}
		whole := !w.midLine
		w.piece, w.err = w.r.ReadSlice('\n')
		w.used += len(w.piece)
		w.midLine = errors.Is(w.err, bufio.ErrBufferFull)
		if w.midLine {
			w.err = nil
		} else if whole && isAside(string(w.piece)) {
			w.piece = nil
		}
	}
	n := copy(p, w.piece)
	w.piece = w.piece[n:]
	return n, nil
}
