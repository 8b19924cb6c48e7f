package routefile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/notation"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/infile"
)

// Write writes routes in the plain format, in the order given. [Read] gives
// back the same actions, and for each [fib.Unnamed] action a new one. If a
// route is invalid, nothing is written.
func Write(w io.Writer, routes []fib.Route) error {
	for i, route := range routes {
		if !route.Prefix.IsValid() || route.Action.IsZero() {
			return fmt.Errorf("%w: route %d of %d", fib.ErrInvalidRoute, i+1, len(routes))
		}
	}
	out := bufio.NewWriterSize(w, 64<<10)
	words := map[fib.Action]string{}
	for _, route := range routes {
		line := route.Prefix.AppendTo(out.AvailableBuffer())
		word, ok := words[route.Action]
		if !ok {
			word = notation.FormatAction(route.Action)
		}
		if word != "" {
			words[route.Action] = word
			line = append(append(line, ' '), word...)
		}
		if _, err := out.Write(append(line, '\n')); err != nil {
			return err
		}
	}
	return out.Flush()
}

// plainReader reads the plain format, of which a prefix-to-AS line is a case:
// an address, a length and a label.
type plainReader struct {
	actions notation.Actions
	hosts   int // addresses without a length
	origins int // lines like those of a prefix-to-AS file
}

func readPlain(text *infile.Text, emit tables.Sink) error {
	r := plainReader{actions: notation.Actions{}}
	var fields []string
	first := true
	err := text.Each(func(line infile.Line) (err error) {
		if fields, err = infile.Fields(fields[:0], line.Text); err != nil {
			return err
		}
		change, update, err := r.parse(fields)
		if err != nil && first && !change.Prefix.IsValid() && !strings.ContainsAny(line.Text, ".:") {
			err = fmt.Errorf(`%w; a header must have a column such as "prefix"`, err)
		}
		if first = false; err != nil {
			return err
		}
		return emit(change, update)
	})
	if err != nil {
		return err
	}
	warnOfHosts(text.File, r.hosts)
	if r.origins > 0 {
		text.Warnf("origin AS numbers stand in for next hops")
	}
	return nil
}

func warnOfHosts(f *infile.File, n int) {
	if n > 0 {
		f.Warnf("addresses without a length, taken as host routes: %d", n)
	}
}

func (r *plainReader) parse(fields []string) (c fib.Change, update bool, err error) {
	withdraw := false
	if len(fields) > 0 && len(fields[0]) == 1 {
		if withdraw, update = parseOperation(fields[0]); update {
			fields = fields[1:]
		}
	}
	if len(fields) == 0 {
		return c, update, errors.New("no prefix")
	}
	prefix, rest := fields[0], fields[1:]
	switch {
	case strings.Contains(prefix, "/"):
	case len(rest) == 2 && isOrigin(rest[1]), len(rest) > 0 && (notation.IsNumber(rest[0]) || resemblesNetmask(rest[0])):
		if err := checkNetwork(prefix, rest); err != nil {
			return c, update, err
		}
		if len(rest) == 2 && !resemblesNetmask(rest[0]) && isOrigin(rest[1]) {
			r.origins++
		}
		prefix, rest = prefix+"/"+notation.TidyLength(rest[0]), rest[1:]
	default:
		r.hosts++
	}
	if c.Prefix, err = notation.ParsePrefix(prefix); err != nil {
		return c, update, err
	}
	switch {
	case withdraw && len(rest) > 0:
		err = fmt.Errorf("%s follows a withdrawal: want W PREFIX", infile.Quote(rest[0]))
	case len(rest) > 1:
		err = fmt.Errorf("%s follows the next hop: want PREFIX [NEXT-HOP]", infile.Quote(rest[1]))
	case !withdraw:
		c.Action, err = r.actions.Parse(strings.Join(rest, ""))
	}
	return c, update, err
}

// parseOperation reads the word that begins an update.
func parseOperation(word string) (withdraw, ok bool) {
	switch strings.ToLower(word) {
	case "a", "add", "announce":
		return false, true
	case "w", "withdraw", "del", "delete":
		return true, true
	}
	return false, false
}

func isOrigin(word string) bool { return word != "" && strings.Trim(word, "0123456789_,") == "" }

// resemblesNetmask includes wildcard masks and masks with holes, which are
// errors but no gateways either.
func resemblesNetmask(word string) bool {
	mask, err := netip.ParseAddr(word)
	if err != nil {
		return false
	}
	_, err = notation.ParseLength(word, mask)
	first := cidr.KeyOf(mask).Hi >> 56
	return err == nil || mask.Is4() && (first == 0 || first == 255)
}

// checkNetwork refuses "192.0.2.7 20", which is far more likely a line of
// traffic than a /20.
func checkNetwork(address string, rest []string) error {
	if p, err := netip.ParsePrefix(address + "/" + rest[0]); err == nil && len(rest) == 1 && p != p.Masked() {
		return fmt.Errorf("%s is no network of length %s: write PREFIX/LENGTH, or is this a traffic file?", p.Addr(), rest[0])
	}
	return nil
}
