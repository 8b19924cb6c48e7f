package infile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"

	"github.com/hotfib/hotfib/internal/cidr"
)

const headLines = 30

// colourCode is what "ip -color" puts around addresses.
var colourCode = regexp.MustCompile("\x1b\\[[0-9;]*m")

// Line is a line with content. It is a plain value.
type Line struct {
	Number int
	Text   string // without the white space around it
	Indent int    // the bytes of white space before Text
	Open   bool   // no line end follows, so it may be cut
}

// Text reads a [File] as lines that end in LF, CRLF or CR, and leaves out
// comments and blank rows. Make one with [File.Text], for one goroutine.
type Text struct {
	*File
	// Decoded is the text as UTF-8, for formats that are not made of lines.
	Decoded *bufio.Reader
	// Tidy, if set, rewrites each line before it is judged to be blank or a comment.
	Tidy func(string) string

	block   string // text that is read but not yet split
	spare   []byte
	err     error // what follows block
	count   int   // lines split so far
	open    bool  // the last line with content has no line end
	foreign int   // the first line that is not UTF-8
	ahead   []Line

	unwanted func(Line) bool
}

// Text recognises the encoding of what is left of f.
func (f *File) Text() *Text {
	t := &Text{File: f, Decoded: f.Reader}
	head, _ := f.Peek(4)
	if enc := encodingOf(head); enc != nil {
		t.Decoded = bufio.NewReaderSize(transform.NewReader(f, enc.NewDecoder()), bufferSize)
	}
	if mark, _ := t.Decoded.Peek(3); string(mark) == "\ufeff" {
		_, _ = t.Decoded.Discard(3) // cannot fail after the Peek
	}
	return t
}

// encodingOf returns nil for text that is one byte to an ASCII character.
func encodingOf(head []byte) encoding.Encoding {
	has := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	wide := func(low, high int) bool { // two ASCII characters, without a mark
		return len(head) == 4 && head[low] != 0 && head[high] == 0 && head[low+2] != 0 && head[high+2] == 0
	}
	switch {
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case has("\xff\xfe"), wide(0, 1):
		return utf.UTF16(utf.LittleEndian, utf.UseBOM)
	case has("\xfe\xff"), wide(1, 0):
		return utf.UTF16(utf.BigEndian, utf.UseBOM)
	}
	return nil
}

// Head returns the first lines without consuming them, enough to recognise a
// format by.
func (t *Text) Head() []Line {
	t.Ahead(headLines - 1)
	return t.ahead[:min(len(t.ahead), headLines)]
}

// Ahead returns the line that is i lines on, without consuming any. It looks no
// further than [MaxRecord] bytes.
func (t *Text) Ahead(i int) (Line, bool) {
	size := 0
	for _, line := range t.ahead {
		size += len(line.Text)
	}
	for len(t.ahead) <= i && size < MaxRecord {
		line, ok := t.scan()
		if !ok {
			break
		}
		t.ahead = append(t.ahead, line)
		size += len(line.Text)
	}
	if i >= len(t.ahead) {
		return Line{}, false
	}
	return t.ahead[i], true
}

// Omit leaves out the remaining lines for which unwanted is true.
func (t *Text) Omit(unwanted func(Line) bool) {
	t.ahead = slices.DeleteFunc(t.ahead, unwanted)
	t.unwanted = unwanted
}

// Each calls parse for every remaining line, and returns the first failure with
// the file's name and the line's number. A line shares memory with its
// neighbours, so clone any part that is kept.
func (t *Text) Each(parse func(Line) error) error {
	for line, ok := t.next(); ok; line, ok = t.next() {
		if err := parse(line); err != nil {
			return t.bad(line, err)
		}
	}
	if t.foreign > 0 {
		t.Warnf("line %d is not UTF-8; labels keep their bytes as they are", t.foreign)
	}
	if t.open {
		t.Warnf("line %d has no line end; it is taken as whole", t.count)
	}
	return t.End(t.err, t.count, "line")
}

func (t *Text) next() (Line, bool) {
	if len(t.ahead) == 0 {
		return t.scan()
	}
	line := t.ahead[0]
	t.ahead = t.ahead[1:]
	return line, true
}

// bad returns the result of reading that stopped at a bad line. That is nil
// only if the file ends inside the line and a cut is accepted.
func (t *Text) bad(line Line, cause error) error {
	if line.Open && !errors.Is(cause, ErrLimit) && !errors.Is(cause, ErrStop) {
		cut := t.End(io.ErrUnexpectedEOF, line.Number-1, "line")
		if cut == nil {
			return nil
		}
		cause = fmt.Errorf("%w; the line has no end, so perhaps %w", cause, errors.Unwrap(cut))
	}
	return fmt.Errorf("%s:%d: %w", t.opts.Name, line.Number, cause)
}

func (t *Text) scan() (Line, bool) {
	for {
		text, open, ok := t.split()
		if !ok {
			return Line{}, false
		}
		if strings.IndexByte(text, 0) >= 0 {
			t.block, t.err = "", errors.New("binary data where text should be: the format is not known, or the file is damaged")
			return Line{}, false
		}
		t.count++
		if strings.IndexByte(text, '\x1b') >= 0 {
			text = colourCode.ReplaceAllString(text, "")
		}
		if t.Tidy != nil {
			text = t.Tidy(text)
		}
		indented := strings.TrimRightFunc(text, isSpace)
		// A leading tab may stand for an empty first column.
		text = strings.TrimLeftFunc(indented, func(r rune) bool { return r != '\t' && isSpace(r) })
		blank := strings.TrimLeft(text, " \t,;|\"") == "" && strings.Count(text, `"`)%2 == 0
		if !blank && strings.TrimLeft(text, " \t")[0] != '#' {
			t.open = open
			if t.foreign == 0 && !utf8.ValidString(text) {
				t.foreign = t.count
			}
			line := Line{Number: t.count, Text: text, Indent: len(indented) - len(text), Open: open}
			if t.unwanted == nil || !t.unwanted(line) {
				return line, true
			}
		}
	}
}

// split takes the next raw line from the block.
func (t *Text) split() (text string, open, ok bool) {
	for from := 0; ; {
		end := from
		for end < len(t.block) && t.block[end] != '\n' && t.block[end] != '\r' {
			end++
		}
		switch text, rest := t.block[:end], t.block[end:]; {
		case end > MaxRecord:
			t.block, t.err = "", fmt.Errorf("%w: the line is longer than %d MiB", ErrLimit, MaxRecord>>20)
			return "", false, false
		case t.err == nil && (rest == "" || rest == "\r"):
			from = end
			t.fill()
		case rest != "":
			t.block = strings.TrimPrefix(strings.TrimPrefix(rest, "\r"), "\n")
			return text, false, true
		default:
			t.block = ""
			return text, true, text != "" && errors.Is(t.err, io.EOF)
		}
	}
}

// fill reads more text. One string holds many lines, to save allocations.
func (t *Text) fill() {
	t.spare = append(t.spare[:0], t.block...)
	for want := max(2*len(t.block), len(t.block)+1); len(t.spare) < want && t.err == nil; {
		if _, t.err = t.Decoded.Peek(1); t.err == nil {
			more, _ := t.Decoded.Peek(t.Decoded.Buffered())
			t.spare = append(t.spare, more...)
			_, t.err = t.Decoded.Discard(len(more))
		}
	}
	t.block = string(t.spare)
}

// isSpace includes what editors leave behind unseen: byte-order marks, which
// joined files have in the middle, zero-width spaces and the DOS end of file.
func isSpace(r rune) bool {
	if r > ' ' && r < 0x80 {
		return false
	}
	return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == '\x1a'
}

// Quote makes a user's text short and safe enough to stand in a message.
func Quote(s string) string {
	const most = 60
	if len(s) > most {
		return strconv.Quote(s[:most]) + "..."
	}
	return strconv.Quote(s)
}

// AddrFault returns the cause alone from an error of netip.ParseAddr, which
// repeats the whole of its input.
func AddrFault(err error) string {
	_, cause, _ := strings.Cut(err.Error(), `"): `)
	cause, _, _ = strings.Cut(cause, " (at ")
	if cause == "unable to parse IP" || len(cause) > 100 {
		return "not an IP address"
	}
	return cause
}

// Addr returns the canonical form of the address s, or an error that calls it
// what.
func Addr(what, s string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(s)
	if err != nil {
		return addr, fmt.Errorf("bad %s %s: %s", what, Quote(s), AddrFault(err))
	}
	return cidr.Addr(addr), nil
}
