package main

// Files and their names come from anywhere, and a terminal obeys the control
// codes in them. So all that a command prints passes through one guard.

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

// guardOutput escapes the control codes, other than line ends and tabs, in all
// that root and its commands print.
func guardOutput(root *cobra.Command) {
	out, errOut := root.OutOrStdout(), root.ErrOrStderr()
	root.SetOut(&guardedWriter{raw: out})
	root.SetErr(&guardedWriter{raw: errOut})
}

// printable escapes line ends and tabs too, for a name or a label that must
// keep to its place in a line.
func printable(s string) string { return string(appendEscaped(nil, []byte(s), "")) }

// appendEscaped writes a control character as JSON does, so that JSON keeps its
// meaning. A byte that is not UTF-8 may be a control code in a legacy terminal.
func appendEscaped(out, text []byte, allowed string) []byte {
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		switch {
		case r >= ' ' && r <= '~', strings.ContainsRune(allowed, r):
			out = append(out, text[0])
		case r == utf8.RuneError && size == 1:
			out = fmt.Appendf(out, `\x%02x`, text[0])
		case unicode.In(r, unicode.Cc, unicode.Bidi_Control):
			out = fmt.Appendf(out, `\u%04x`, r)
		default:
			out = append(out, text[:size]...)
		}
		text = text[size:]
	}
	return out
}

// guardedWriter is safe for concurrent use.
type guardedWriter struct {
	raw io.Writer

	mu      sync.Mutex
	pending []byte // the start of a character that the next write completes
	escaped []byte
}

func (w *guardedWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.pending = append(w.pending, p...)
	text := w.pending
	whole := len(text)
	for i := max(0, whole-utf8.UTFMax+1); i < whole; i++ {
		if !utf8.FullRune(text[i:]) {
			whole = i
		}
	}
	w.escaped = appendEscaped(w.escaped[:0], text[:whole], "\n\t")
	w.pending = slices.Delete(w.pending, 0, whole)
	if _, err := w.raw.Write(w.escaped); err != nil {
		return 0, err
	}
	return len(p), nil
}
