package infile

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"
)

// maxColumns bounds the memory that one line can take once it is split.
const maxColumns = 4096

var (
	errOpenQuote = errors.New("a quote is never closed")
	errColumns   = fmt.Errorf("%w: more than %d columns", ErrLimit, maxColumns)
)

// Columns reads the rows under a header. Make one with [Text.Columns], for one
// goroutine.
type Columns struct {
	// Delimiter parts the cells. A space stands for any white space.
	Delimiter byte

	text   *Text
	header Line
	titles []string // as written
	names  []string // as compared
	used   []bool
	err    error // from Find
}

// Columns looks for a header that has one of keyNames, below any title, and
// consumes it. Names are compared by their letters and digits alone, in lower
// case. Without such a header it returns nil and consumes nothing.
//
// Words between spaces could as well be prose, so they are a header only if the
// key comes first or most are among keyNames and otherNames.
func (t *Text) Columns(keyNames, otherNames []string) *Columns {
	var found *Columns
	var at int
	// A title may hold a column's name too, so the last candidate counts.
	for i, line := range t.Head() {
		words := strings.FieldsFunc(line.Text, func(r rune) bool { return isSpace(r) || strings.ContainsRune(`,;|"`, r) })
		if address := slices.IndexFunc(words, isAddress); address < 0 {
			if c := t.asHeader(line, keyNames, otherNames); c != nil {
				found, at = c, i
			}
		} else if found != nil || address == 0 || address == 1 && (len(words[0]) == 1 || strings.Contains(words[1], "/")) {
			break // data, which a title that mentions an address is not
		}
	}
	if found != nil {
		if at > 0 {
			t.Warnf("took line %d as the header, and what is above it as a title", found.header.Number)
		}
		t.ahead = t.ahead[at+1:]
	}
	return found
}

// joinTitles makes one title of two words such as "Next Hop", which are a known
// name only together.
func joinTitles(words, known []string) []string {
	for i := 0; i+1 < len(words); i++ {
		first, second := strings.ToLower(words[i]), strings.ToLower(words[i+1])
		if slices.Contains(known, first+second) && !slices.Contains(known, first) && !slices.Contains(known, second) {
			words = slices.Replace(words, i, i+2, words[i]+" "+words[i+1])
		}
	}
	return words
}

func isAddress(word string) bool {
	word, _, _ = strings.Cut(word, "/")
	_, err := netip.ParseAddr(word)
	return err == nil
}

func (t *Text) asHeader(line Line, keyNames, otherNames []string) *Columns {
	for _, delimiter := range []byte("\t,;| ") {
		titles, err := Split(nil, line.Text, delimiter)
		if err != nil {
			continue
		}
		if delimiter == ' ' {
			titles = joinTitles(titles, slices.Concat(keyNames, otherNames))
		}
		c := &Columns{Delimiter: delimiter, text: t, header: line, titles: titles, used: make([]bool, len(titles))}
		known := 0
		for _, title := range titles {
			name := ColumnName(title)
			if c.names = append(c.names, name); slices.Contains(keyNames, name) || slices.Contains(otherNames, name) {
				known++
			}
		}
		switch key := slices.IndexFunc(c.names, func(name string) bool { return slices.Contains(keyNames, name) }); {
		case key < 0, delimiter == ' ' && key > 0 && 2*known <= len(titles):
		case len(titles) == 1 && strings.ContainsAny(titles[0], ",;|"): // "dst,ip" is two names, not "dstip"
		default:
			return c
		}
	}
	return nil
}

// ColumnName returns a title in the form in which names are compared.
func ColumnName(title string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, title)
}

// Column is a place in a row. Its negative values stand for no column.
type Column int

// In returns the column's cell, which is empty if the row has none.
func (c Column) In(row []string) string {
	if c < 0 || int(c) >= len(row) {
		return ""
	}
	return row[c]
}

// Optional is like [Column.In], and also empty for a spreadsheet's or a
// database's mark for a missing value.
func (c Column) Optional(row []string) string {
	cell := c.In(row)
	for _, missing := range [...]string{"-", "na", "n/a", "#n/a", "nan", "null", "none", `\n`} {
		if len(cell) == len(missing) && strings.EqualFold(cell, missing) {
			return ""
		}
	}
	return cell
}

// Find returns the column of the first of the names that the header has.
func (c *Columns) Find(names ...string) Column {
	for _, name := range names {
		if i := slices.Index(c.names, name); i >= 0 && !c.used[i] {
			if slices.Contains(c.names[i+1:], name) {
				c.err = fmt.Errorf("two columns are called %s", Quote(c.titles[i]))
			}
			c.used[i] = true
			return Column(i)
		}
	}
	return -1
}

// Each is like [Text.Each] for rows, whose cells are trimmed and unquoted. It
// warns of the columns that were not asked for.
func (c *Columns) Each(parse func(row []string) error) error {
	if c.err != nil {
		return c.text.bad(c.header, c.err)
	}
	var unused []string
	for i, title := range c.titles {
		if !c.used[i] && title != "" {
			unused = append(unused, Quote(title))
		}
	}
	if unused != nil {
		c.text.Warnf("columns not used: %s", strings.Join(unused, ", "))
	}
	var row []string
	return c.text.Each(func(line Line) (err error) {
		if line.Text == c.header.Text { // where files were joined
			return nil
		}
		row, err = Split(row[:0], line.Text, c.Delimiter)
		if errors.Is(err, errOpenQuote) {
			row, err = Split(row[:0], c.text.closeQuote(line.Text), c.Delimiter)
		}
		switch {
		case err != nil:
			return err
		// Between spaces an empty cell cannot be seen, and would shift the rest.
		case len(row) > len(c.names), c.Delimiter == ' ' && len(row) > 1 && len(row) < len(c.names):
			return fmt.Errorf("the row has %d cells, but the header in line %d has %d", len(row), c.header.Number, len(c.names))
		}
		return parse(row)
	})
}

// closeQuote joins the lines of a quoted cell that has line ends in it.
func (t *Text) closeQuote(start string) string {
	row := []byte(start)
	for open := true; open && len(row) < MaxRecord; {
		line, ok := t.next()
		if !ok {
			break
		}
		row = append(append(row, ' '), line.Text...)
		open = strings.Count(line.Text, `"`)%2 == 0
	}
	return string(row)
}

// Fields appends the fields of a line that has no header above it. They are
// parted by commas or semicolons if the first is, and otherwise by white space.
func Fields(fields []string, text string) ([]string, error) {
	text, _, _ = strings.Cut(text, "#")
	text = strings.TrimLeftFunc(text, isSpace)
	end := strings.IndexFunc(text, func(r rune) bool { return r == ',' || r == ';' || isSpace(r) })
	if rest := strings.TrimLeftFunc(text[max(end, 0):], isSpace); rest != "" && (rest[0] == ',' || rest[0] == ';') {
		return Split(fields, text, rest[0])
	}
	return Split(fields, text, ' ')
}

// Split appends the cells of text, less the empty ones at its end. A space as
// the delimiter stands for any white space.
func Split(cells []string, text string, delimiter byte) ([]string, error) {
	if delimiter == ' ' {
		if strings.IndexByte(text, '"') >= 0 {
			text = strings.ReplaceAll(text, `"`, "")
		}
		return Words(cells, text)
	}
	for more := true; more; {
		var quoted, cell string
		if rest, ok := strings.CutPrefix(strings.TrimLeft(text, " "), `"`); ok {
			if quoted, text, ok = cutQuoted(rest); !ok {
				return nil, errOpenQuote
			}
		}
		cell, text, more = strings.Cut(text, string(rune(delimiter)))
		if cells = append(cells, strings.TrimFunc(quoted+cell, isSpace)); len(cells) > maxColumns {
			return nil, errColumns
		}
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells, nil
}

// cutQuoted cuts text at the first quote that is not doubled.
func cutQuoted(text string) (quoted, rest string, ok bool) {
	for i := 0; i < len(text); i++ {
		if text[i] == '"' {
			if !strings.HasPrefix(text[i+1:], `"`) {
				return strings.ReplaceAll(text[:i], `""`, `"`), text[i+1:], true
			}
			i++
		}
	}
	return "", "", false
}

// Words appends the words of text, up to a comment.
func Words(words []string, text string) ([]string, error) {
	text, _, _ = strings.Cut(text, "#")
	for word := range strings.FieldsFuncSeq(text, isSpace) {
		if words = append(words, word); len(words) > maxColumns {
			return nil, errColumns
		}
	}
	return words, nil
}
