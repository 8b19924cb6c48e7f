package show

// BIRD lists every route for a prefix and stars the best. Version 1 has the next
// hop on the route's line, and later versions on the lines below.
//
//	198.51.100.0/24      unicast [peer1 10:00:00.000] * (100) [AS64500i]
//		via 192.0.2.1 on eth0

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/notation"
	"github.com/hotfib/hotfib/internal/infile"
)

type bird struct {
	best    bool // the route at hand is
	refused bool // and the kernel would not take it
	foreign bool // its network is no IP prefix
}

func (*bird) name() string { return `BIRD's "show route"` }

var (
	birdHeading = regexp.MustCompile(`(?i)^Table (\S+):$`)
	// birdAside includes attributes, and what runs on from a long one.
	birdAside = regexp.MustCompile(`(?i)^([a-z][\w. ]*( \[t\])?:(\s|$)|\(|[\d {}]+$|BIRD \S+ ready|Access restricted|Network not |\d+ of \d+ routes|$)`)
)

// birdDestinations has zero for those that next hops follow.
var birdDestinations = map[string]fib.Kind{
	"unicast": 0, "multipath": 0, "blackhole": fib.Drop, "unreachable": fib.Unreachable, "prohibited": fib.Prohibit, "recursive": fib.Unsupported,
}

func (d *bird) line(b *builder, text string) error {
	// The control socket begins a reply's lines with a code.
	if len(text) > 4 && notation.IsNumber(text[:4]) && (text[4] == '-' || text[0] == '0' && text[4] == ' ') {
		text = strings.TrimSpace(text[5:])
	}
	first, rest := cutWord(text)
	if before, after, ok := strings.Cut(text, " ["); ok && !strings.HasSuffix(first, ":") && !strings.HasPrefix(after, "t]") {
		return d.route(b, strings.TrimSpace(before), after)
	}
	switch {
	case is(first, "via", "dev"):
		return d.hop(b, first, rest)
	case is(first, "Table") && birdHeading.MatchString(text):
		d.foreign = false
		return b.heading(strings.TrimSuffix(rest, ":"))
	case !isAddress(first) && birdAside.MatchString(text):
		return nil
	}
	return errUnknown
}

// route takes a route's line in its parts before and after "[".
func (d *bird) route(b *builder, before, after string) error {
	_, marks, ok := strings.Cut(after, "]")
	if !ok {
		return errors.New(`the route's "[" is never closed`)
	}
	mark, _ := cutWord(strings.TrimSpace(marks))
	d.best, d.refused = mark == "*" || mark == "!", mark == "!"

	word, rest := cutWord(before)
	if _, continued := birdDestinations[strings.ToLower(word)]; !continued && !is(word, "via", "dev") && word != "" {
		// Tables of ROAs, flow rules, VPN routes and labels have other networks.
		d.foreign = strings.HasPrefix(word, "flow") || strings.Contains(word, "-") || notation.IsNumber(word) ||
			strings.Count(word, ":") == 1 && strings.Contains(rest, "/")
		if d.foreign {
			b.omitted["routes that are not IP unicast"]++
			return b.finish()
		}
		if err := b.begin(word); err != nil {
			return err
		}
		// A filter may hide the best route, but its prefix is in the table all the same.
		b.route.otherwise = fib.Unsupported
		if source, ok := cutPrefix(rest, "from "); ok {
			source, rest = cutWord(source)
			b.route.special = source != "::/0"
		}
		word, rest = cutWord(rest)
	}
	if d.refused {
		b.route.otherwise = 0
	}
	switch kind, known := birdDestinations[strings.ToLower(word)]; {
	case d.foreign, known && kind == 0:
		return nil
	case known:
		err := b.add(path{kind: kind}, d.best && !d.refused)
		d.best = false // "recursive" goes on to say what it could not resolve
		return err
	case is(word, "via", "dev"):
		return d.hop(b, word, rest)
	}
	return errUnknown
}

// hop takes "via GATEWAY on DEVICE" or "dev DEVICE", with labels and a weight.
func (d *bird) hop(b *builder, name, rest string) (err error) {
	if d.foreign {
		return nil
	}
	var p path
	for name != "" && err == nil {
		var value string
		if !is(name, "onlink") {
			value, rest = cutWord(rest)
		}
		switch strings.ToLower(name) {
		case "via":
			err = p.setGateway(value)
		case "on", "dev":
			p.device = value
		case "weight":
			p.weight, err = notation.ParseWeight(value)
		case "mpls":
			p.note("mpls " + value)
		case "onlink", "table":
		default:
			err = fmt.Errorf("%s is not a word of BIRD's next hops", infile.Quote(name))
		}
		name, rest = cutWord(rest)
	}
	if err != nil {
		return err
	}
	// The kernel refuses a device route because it has that route already.
	return b.add(p, d.best && (!d.refused || !p.gateway.IsValid()))
}
