// Package show reads the tables that routers print for people. Each family of
// vendors has a dialect, which takes the lines of one command's output; what a
// terminal adds, and what becomes of a route's paths, is the same for all.
//
// No line is passed over in silence unless its dialect knows it. Any other is an
// error if it might be a route, and otherwise counted in a warning.
package show

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"strings"
	"unicode"

	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/fib/routefile/internal/transcript"
	"github.com/hotfib/hotfib/internal/infile"
)

// dialect reads the output of one command.
type dialect interface {
	// line returns errUnknown for a line that it has no rule for.
	line(b *builder, text string) error
	// name completes "not a line of ...".
	name() string
}

var errUnknown = errors.New("unknown line")

// Output is a router's table as text. Make one with [Recognise].
type Output struct {
	text    *infile.Text
	dialect dialect // nil in the output of a command that prints no table
	builder *builder

	forwardingMarks bool // "#[" begins a route of Junos, not a comment
	atPager, quit   bool
	widest          int // of the lines so far
	joined          int // lines ahead that are read already

	strays     int
	firstStray string
}

// Recognise returns nil, and consumes nothing, unless text is a router's table.
// Whatever the text is, it is rid of the marks of pagers.
func Recognise(text *infile.Text) *Output {
	o := &Output{text: text}
	text.Tidy = o.tidy
	if o.dialect = recognise(text, false); o.dialect == nil {
		return nil
	}
	return o
}

func (o *Output) tidy(line string) string {
	line, paged := transcript.Unpage(line)
	o.atPager = o.atPager || paged
	trimmed := strings.TrimSpace(line)
	if o.atPager && trimmed != "" {
		o.atPager, o.quit = false, o.quit || transcript.IsPrompt(trimmed)
	}
	switch {
	case strings.HasPrefix(trimmed, "#[") && o.forwardingMarks:
		return strings.Replace(line, "#[", "*[", 1)
	case strings.Contains(trimmed, "@[") && trimmed[0] != '#', strings.HasPrefix(trimmed, "@") && strings.Contains(trimmed, "Forwarding"):
		o.forwardingMarks = true
	}
	return line
}

// Read passes on the installed routes of a VRF or table, or if that is empty, of
// the default or only one.
func (o *Output) Read(table string, emit tables.Sink) error {
	o.builder = newBuilder(table)
	err := o.text.Each(func(line infile.Line) error {
		err := o.line(line)
		if err != nil {
			o.builder.route = route{} // if a cut is accepted, half a route must not stay
		}
		return err
	})
	if err != nil {
		return err
	}
	if err := o.builder.finish(); errors.Is(err, errNoPath) {
		if cut := o.text.End(io.ErrUnexpectedEOF, o.builder.count, "route"); cut != nil {
			return fmt.Errorf("%w: %w", cut, err)
		}
	} else if err != nil {
		return o.text.Errorf("%w", err)
	}
	if o.atPager || o.quit {
		o.text.Warnf(`the output stops at a pager's "more", so the table may be cut short; turn the pager off`)
	}
	if o.strays > 0 {
		o.text.Warnf("left out lines that are no part of a table: %d, such as %s", o.strays, o.firstStray)
	}
	return o.builder.emit(o.text.File, emit)
}

func (o *Output) line(line infile.Line) error {
	if o.joined > 0 {
		o.joined--
		return nil
	}
	text := content(line)
	if command, ok := transcript.Command(text); ok {
		return o.prompt(command)
	}
	if o.dialect != nil {
		switch o.dialect.(type) {
		case *cef, *netstat: // whose rows may begin with anything
		default:
			text = o.unwrap(line)
		}
		err := o.dialect.line(o.builder, text)
		switch {
		case !errors.Is(err, errUnknown):
			return err
		case furniture.MatchString(text):
			return nil
		case mightBeRoute.MatchString(text):
			return fmt.Errorf("%s might be a route, but is not a line of %s", infile.Quote(text), o.dialect.name())
		}
	}
	if o.strays++; o.strays == 1 {
		o.firstStray = fmt.Sprintf("line %d, %s", line.Number, infile.Quote(text))
	}
	return nil
}

var (
	mightBeRoute = regexp.MustCompile(`(?i)\d\.\d+\.\d+/\d|:[0-9a-f]*:[0-9a-f:]*/\d|^\W*(\S{1,5}\s+){0,2}(\d+\.\d+\.\d+|[0-9a-f:]*::)|` +
		`\b(via|nexthop|next hop)\s+\S*\d|\b(directly connected|null0)\b|\[\d+/\d+\]`)
	// furniture is rules, the time that some routers print first, and the marks of
	// a session's log.
	furniture = regexp.MustCompile(`(?i)^([-_=+ ]+|(\w{3} )?\w{3} +\d+ \d\d:\d\d:\d\d(\.\d+)?( \w+){0,2}|=~=~.*|Script (started|done) .*|` +
		`Load for five secs.*|Time source is .*|No time source.*|\{(master|backup|primary|secondary)\S*\}|\[edit.*\])$`)

	tableCommand = regexp.MustCompile(`(?i)\b(ro|rou|rout|route|cef|fib|netstat)\b`)
	vrfArgument  = regexp.MustCompile(`(?i)\bvrf +([^\s"'|*]+)`)
)

// prompt begins the output of a command, which may be of another dialect or none.
func (o *Output) prompt(command string) error {
	if next := recognise(o.text, true); next != nil || command != "" && !tableCommand.MatchString(command) {
		o.dialect = next
	} else if o.dialect == nil {
		o.dialect = new(cisco)
	}
	if command == "" {
		return nil
	}
	// Not every router names the VRF again in its answer.
	vrf := tables.Default
	if match := vrfArgument.FindStringSubmatch(command); match != nil && !strings.EqualFold(match[1], "all") {
		vrf = match[1]
	}
	return o.builder.heading(vrf)
}

// terminalWidth is where a terminal breaks a line, even within a word.
const terminalWidth = 80

// beginsAnew matches a line that cannot be the rest of the one above.
var beginsAnew = regexp.MustCompile(`(?i)^((\S{1,8}\s+){0,3}[0-9a-f]*[.:][0-9a-f.:]+(/\d+(,?\s|\*|$)|\s+(is|\[|255\.))|(\S+\s+){0,3}\d+(\.\d+){3}$|` +
	`(\S\s+)?(\[\d+/\d+\] +via|\**via\s+\S+(,| on )|is directly|to \S+ via|\*?\[[a-z][\w-]*/\d|[a-z]+ \[\S+ \d)|` +
	`VRF\b|Routing table|IP(v6)? |Codes:|Gateway of|Table |\S+: \d+ dest)`)

// unwrap returns a line together with those that a router or a terminal broke off it.
func (o *Output) unwrap(line infile.Line) string {
	text := content(line)
	for o.joined < 8 {
		width := line.Indent + len(line.Text)
		o.widest = max(o.widest, width)
		full := o.widest <= terminalWidth && width >= terminalWidth-1
		afterComma := strings.HasSuffix(text, ",") && !strings.Contains(text, " - ")
		if !full && !afterComma {
			break
		}
		next, ok := o.text.Ahead(o.joined)
		rest := content(next)
		if !ok || beginsAnew.MatchString(rest) || transcript.IsPrompt(rest) {
			break
		}
		switch {
		case full && width == terminalWidth && next.Indent == 0 && next.Text[0] != '\t':
			text += rest
		case afterComma, next.Indent <= 1 && next.Text[0] != '\t':
			text += " " + rest
		default:
			return text
		}
		line = next
		o.joined++
	}
	return text
}

// content returns a line's text with plain spaces, where a web page or a mail has
// left ones that do not break.
func content(line infile.Line) string {
	return strings.TrimSpace(strings.ReplaceAll(line.Text, "\u00a0", " "))
}

// is reports whether word is one of the keywords, in any case.
func is(word string, keywords ...string) bool {
	for _, keyword := range keywords {
		if len(word) == len(keyword) && strings.EqualFold(word, keyword) {
			return true
		}
	}
	return false
}

// cutPrefix is [strings.CutPrefix] in any case.
func cutPrefix(text, prefix string) (rest string, ok bool) {
	if len(text) < len(prefix) || !strings.EqualFold(text[:len(prefix)], prefix) {
		return text, false
	}
	return text[len(prefix):], true
}

// cutWord returns the first word of text, and the rest without white space before it.
func cutWord(text string) (word, rest string) {
	end := strings.IndexFunc(text, unicode.IsSpace)
	if end < 0 {
		return text, ""
	}
	return text[:end], strings.TrimLeftFunc(text[end:], unicode.IsSpace)
}

// isAddress reports whether word is an address, whatever follows a slash.
func isAddress(word string) bool {
	if end := strings.IndexAny(word, "/%,"); end >= 0 {
		word = word[:end]
	}
	if !strings.ContainsAny(word, ".:") { // which spares most words the cost of an error
		return false
	}
	_, err := netip.ParseAddr(word)
	return err == nil
}
