// Package infile is what the readers of route and traffic files share: it
// undoes compression and text encodings, splits lines and columns, holds input
// to its limits, and words the errors for files that are cut short.
package infile

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
)

// The errors that callers may want to tell from a syntax error.
var (
	ErrCut   = errors.New("the file is cut short")
	ErrLimit = errors.New("over a limit")
	// ErrExpands is the ErrLimit that [Options.MaxBytes] governs.
	ErrExpands = fmt.Errorf("%w: it decompresses to more than", ErrLimit)
)

// ErrStop unwinds a reader whose consumer wants no more.
var ErrStop = errors.New("stopped")

const (
	// MaxRecord is the most bytes in one line or binary record.
	MaxRecord = 4 << 20

	// By default, compressed input may grow to freeBytes plus maxRatio times
	// its size. Real files stay far below that, and a bomb is stopped in seconds.
	freeBytes = 128 << 20
	maxRatio  = 100

	maxLayers  = 2 // downloads are sometimes compressed twice
	bufferSize = 64 << 10
)

// Options says how to read a file. It is a plain value, and the zero Options is
// strict and silent.
type Options struct {
	Name      string       // for messages; empty means "input"
	Want      Content      // what the reader takes, so that a file for the other one is named
	AcceptCut bool         // a cut is a warning, not an error
	MaxBytes  int64        // if positive, replaces the default limit on decompressed size
	Logger    *slog.Logger // takes warnings; nil drops them
}

// File is decompressed input. Its reads fail with [io.ErrUnexpectedEOF] where
// compressed data stops early. Make one with [Open], for one goroutine.
type File struct {
	*bufio.Reader
	opts    Options
	content *meter
	head    []byte // the first bytes, to name the format by
}

// Open recognises and undoes the compression of r. It refuses by name a file that
// surely has a format which the reader does not take; see also [File.Explain].
func Open(r io.Reader, opts Options) (*File, error) {
	opts.Name = cmp.Or(opts.Name, "input")
	raw := &meter{r: r}
	f := &File{Reader: bufio.NewReaderSize(raw, bufferSize), opts: opts, content: raw}
	for layer := 0; ; layer++ {
		head, _ := f.Peek(10)
		inner, err := decompress(head, f.Reader)
		switch {
		case err != nil:
			return nil, f.Errorf("%w", err)
		case inner == nil:
			head, _ = f.Peek(headSize)
			f.head = bytes.Clone(head)
			if err := f.refusal(sureFormats); err != nil {
				return nil, f.Errorf("this is %w", err)
			}
			return f, nil
		case layer == maxLayers:
			return nil, f.Errorf("%w: compressed more than %d times over", ErrLimit, maxLayers)
		}
		f.content = &meter{r: inner, source: raw, max: opts.MaxBytes}
		f.Reader = bufio.NewReaderSize(f.content, bufferSize)
	}
}

// decompress returns nil for input that is not compressed.
func decompress(head []byte, r io.Reader) (io.Reader, error) {
	switch {
	case bytes.HasPrefix(head, []byte("\x1f\x8b")):
		z, err := gzip.NewReader(r)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, fmt.Errorf("%w, inside its gzip header", ErrCut)
		}
		return z, err
	// "BZh" alone is also the timestamp of an MRT file from April 2005.
	case bytes.HasPrefix(head, []byte("BZh")) && (len(head) < 5 || head[4] == 0x31 || head[4] == 0x17):
		return bzip2.NewReader(r), nil
	}
	return nil, nil
}

// ReadRecord returns the next n bytes in buf, which it grows as needed. An end
// of input before them is [io.ErrUnexpectedEOF].
func (f *File) ReadRecord(buf []byte, n int64) ([]byte, error) {
	if n > MaxRecord {
		return nil, fmt.Errorf("%w: it claims %d bytes, more than %d MiB", ErrLimit, n, MaxRecord>>20)
	}
	buf = slices.Grow(buf[:0], int(n))[:n]
	_, err := io.ReadFull(f, buf)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return buf, err
}

// Header returns the next n bytes without consuming them. It fails with
// [io.EOF] only if there are none.
func (f *File) Header(n int) ([]byte, error) {
	header, err := f.Peek(n)
	if len(header) > 0 && errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return header, err
}

// Errorf returns an error that names the file.
func (f *File) Errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", f.opts.Name, fmt.Errorf(format, args...))
}

// Warnf logs a warning that names the file.
func (f *File) Warnf(format string, args ...any) {
	if f.opts.Logger != nil {
		f.opts.Logger.Warn(f.opts.Name + ": " + fmt.Sprintf(format, args...))
	}
}

// End turns the error that stopped a reader, after so many whole units such as
// "record", into its result: nil for [io.EOF] and for a cut that is accepted.
func (f *File) End(err error, whole int, unit string) error {
	switch {
	case err == nil || errors.Is(err, io.EOF):
		return nil
	case !errors.Is(err, io.ErrUnexpectedEOF):
		return f.Errorf("%s %d: %w", unit, whole+1, err)
	}
	cut := fmt.Errorf("%w after %s (%s)", ErrCut, Count(whole, "whole "+unit), Count(f.content.n, "byte"))
	if !f.opts.AcceptCut {
		return f.Errorf("%w", cut)
	}
	f.Warnf("%v; using those", cut)
	return nil
}

// Omissions counts what a reader leaves out, by a plural noun phrase. Make one
// with make or a literal, for one goroutine.
type Omissions map[string]int

// WarnOf logs one warning for each kind of omission.
func (f *File) WarnOf(omitted Omissions) {
	for _, what := range slices.Sorted(maps.Keys(omitted)) {
		f.Warnf("left out %s: %d", what, omitted[what])
	}
}

// Count returns a number with its noun, as in "1 line" and "2 lines".
func Count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// meter counts bytes and, behind a decompressor, limits them. Its first error
// stays, so that one which a Peek ran into is met again by the next read.
type meter struct {
	r      io.Reader
	n      int64
	err    error
	source *meter // the compressed bytes, or nil
	max    int64
}

func (m *meter) Read(p []byte) (int, error) {
	if m.err != nil {
		return 0, m.err
	}
	var n int
	n, m.err = m.r.Read(p)
	m.n += int64(n)
	switch {
	case m.source == nil:
	case m.max > 0 && m.n > m.max:
		n, m.err = 0, fmt.Errorf("%w %d bytes", ErrExpands, m.max)
	case m.max <= 0 && m.n > freeBytes+maxRatio*m.source.n:
		n, m.err = 0, fmt.Errorf("%w %d MiB plus %d times its size", ErrExpands, freeBytes>>20, maxRatio)
	}
	return n, m.err
}
