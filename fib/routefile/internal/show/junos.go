package show

// Junos lists every route for a prefix, stars the active one, and puts next hops
// on lines of their own.
//
//	198.51.100.0/24    *[OSPF/10] 1d 02:00:00, metric 2
//	                    >  to 192.0.2.1 via ge-0/0/0.0
//	                    [BGP/170] 1d 02:00:00, localpref 100

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/hotfib/hotfib/fib"
)

type junos struct {
	foreign bool // the table holds no IP routes
	active  bool // the route at hand is
}

func (*junos) name() string {
	return `Junos's "show route"; its terse, detail and extensive forms are not read`
}

var (
	junosHeading = regexp.MustCompile(`(?i)^(\S+): (\d+) destinations, \d+ routes`)
	junosIPTable = regexp.MustCompile(`(?i)(^|\.)inet6?\.[023]$`)
	junosAside   = regexp.MustCompile(`(?i)^(AS path:|validation-state:|[+@] = |Restart |Limit/Threshold|logical-system:|[\d\s(){}\[\]]+[IE?]\b)`)
)

// junosEnds are the next hops that are a word, and no way on.
var junosEnds = map[string]fib.Kind{
	"discard": fib.Drop, "reject": fib.Unreachable, "local": fib.Local, "receive": fib.Local, "multirecv": fib.Local,
	"multicast": fib.Unsupported, "indirect": fib.Unsupported, "table": fib.Unsupported, "service": fib.Unsupported,
	"tunnel": fib.Unsupported, "unusable": fib.Unsupported, "dead": fib.Unsupported, "fictitious": fib.Unsupported,
}

func (j *junos) line(b *builder, text string) error {
	first, rest := cutWord(strings.TrimLeft(text, "> \t"))
	if strings.HasSuffix(first, ":") {
		if match := junosHeading.FindStringSubmatch(text); match != nil {
			j.foreign = !junosIPTable.MatchString(match[1])
			if j.foreign {
				b.omitted["tables that hold no IP unicast routes"]++
			}
			return b.heading(match[1])
		}
	}
	end, isEnd := junosEnds[strings.ToLower(first)]
	switch {
	case j.foreign:
		return nil
	case is(first, "to", "via"):
		return j.hop(b, first, rest)
	case isEnd:
		return b.add(path{kind: end}, j.active)
	}
	// A prefix that fills its column runs into the mark.
	prefix, entry := text, ""
	if at := strings.IndexByte(text, '['); at >= 0 && strings.Contains(text[at:], "/") {
		prefix, entry = strings.TrimRight(text[:at], "*+-@# \t"), text[:at]
		if prefix == "" {
			j.active = strings.ContainsAny(entry, "*+#")
			return b.add(path{}, false)
		}
	}
	if !isAddress(prefix) || strings.ContainsAny(prefix, " \t") {
		if junosAside.MatchString(text) {
			return nil
		}
		return errUnknown
	}
	if err := b.begin(prefix); err != nil {
		return err
	}
	// A filter may hide the active route, but its prefix is in the table all the same.
	b.route.otherwise = fib.Unsupported
	j.active = strings.ContainsAny(entry, "*+#")
	return nil
}

// hop takes "to GATEWAY via DEVICE, LABELS" or "via DEVICE".
func (j *junos) hop(b *builder, first, rest string) error {
	var p path
	if is(first, "to") {
		var gateway, via string
		gateway, rest = cutWord(rest)
		if is(gateway, "table") {
			return b.add(path{kind: fib.Unsupported}, j.active)
		}
		if err := p.setGateway(gateway); err != nil {
			return err
		}
		if via, rest = cutWord(rest); !is(via, "via") {
			return fmt.Errorf(`no "via" follows the gateway %v`, p.gateway)
		}
	}
	device, labels, _ := strings.Cut(rest, ",")
	p.device = strings.TrimSpace(device)
	p.note(strings.ReplaceAll(labels, ",", ""))
	return b.add(p, j.active && !strings.Contains(labels, "Bypass->"))
}
