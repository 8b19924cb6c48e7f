package show

// Cisco's forwarding table comes in columns for IPv4, and otherwise with each path
// on a line below its prefix.
//
//	198.51.100.0/24      192.0.2.1            GigabitEthernet1
//	2001:DB8::/32
//	  nexthop FE80::1 GigabitEthernet1

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/infile"
)

type cef struct {
	detailed  bool       // attributes stand among the paths
	recursive netip.Addr // the gateway that the next lines resolve
	labels    string     // and what it adds to them
}

func (*cef) name() string { return `"show ip cef"` }

var (
	cefHeading = regexp.MustCompile(`(?i)^VRF:? +(\S+)$`)
	cefAside   = regexp.MustCompile(`(?i)^(Prefix\s+Next Hop|IPv[46] CEF is |\d+ prefixes |Table id |Database epoch|repair: )`)
)

// cefEnds are the next hops that are a word.
var cefEnds = map[string]fib.Kind{
	"drop": fib.Drop, "discard": fib.Drop, "null0": fib.Drop, "receive": fib.Local, "broadcast": fib.Local,
	"attached": fib.Connected, "connected": fib.Connected, "point2point": fib.Connected, "no": fib.Unreachable,
	"multicast": fib.Unsupported, "punt": fib.Unsupported, "lookup": fib.Unsupported, "unresolved": fib.Unsupported,
}

func (c *cef) line(b *builder, text string) error {
	word, rest := cutWord(text)
	second, _ := cutWord(rest)
	_, isEnd := cefEnds[strings.ToLower(second)]
	// XR gives gateways a length too, but an interface follows those.
	if prefix, detailed := strings.CutSuffix(word, ","); isAddress(word) && strings.Contains(word, "/") && (rest == "" || detailed || isEnd || isAddress(second) || !isHost(word)) {
		*c = cef{detailed: detailed}
		if err := b.begin(prefix); err != nil || detailed || rest == "" {
			return err
		}
		word, rest = cutWord(rest)
		if err := c.path(b, word, rest); !errors.Is(err, errUnknown) {
			return err
		}
		return fmt.Errorf("bad next hop %s: want an address, or a word such as attached, receive or drop", infile.Quote(word))
	}
	if err := c.path(b, word, rest); !errors.Is(err, errUnknown) {
		return err
	}
	if match := cefHeading.FindStringSubmatch(text); match != nil {
		return b.heading(match[1])
	}
	if cefAside.MatchString(text) || c.detailed && !startsWithDigit(word) && !is(word, "via", "next") {
		return nil
	}
	return errUnknown
}

func isHost(prefix string) bool {
	return strings.HasSuffix(prefix, "/128") || strings.HasSuffix(prefix, "/32") && !strings.Contains(prefix, ":")
}

func (c *cef) path(b *builder, word, rest string) error {
	kind, isEnd := cefEnds[strings.ToLower(word)]
	p := path{kind: kind, detail: c.labels}
	switch {
	case is(word, "no") && !is(rest, "route"), c.detailed && is(word, "connected"):
		return errUnknown
	case is(word, "no"), kind == fib.Drop && strings.Contains(strings.ToLower(rest), "handler"):
		// The table has a default entry even where the router has no default route.
		return b.add(path{kind: fib.Unreachable}, b.route.prefix.Bits() != 0)
	case is(word, "recursive") && isAddress(rest): // XR, which does not resolve it
		return c.path(b, rest, "")
	case is(word, "recursive"):
		via, rest := cutWord(rest)
		gateway, labels := cutWord(rest)
		if !is(via, "via") {
			return errUnknown
		}
		b.route.otherwise = fib.Unsupported
		if !strings.Contains(gateway, "/") {
			if err := p.setGateway(strings.TrimSuffix(gateway, ",")); err != nil {
				return err
			}
			c.recursive, c.labels = p.gateway, cmp.Or(labels, c.labels)
		}
		return b.add(p, false)
	case isEnd:
		if to, device := cutWord(rest); is(to, "to", "for") {
			rest = device
		}
		if kind == fib.Connected && c.recursive.IsValid() {
			p.kind, p.gateway = 0, c.recursive
		}
	case is(word, "nexthop"):
		word, rest = cutWord(rest)
		fallthrough
	case isAddress(word):
		if err := p.setGateway(word); err != nil {
			return err
		}
	default:
		return errUnknown
	}
	device, labels := cutWord(rest)
	if !is(device, "<recursive>") {
		p.device = strings.TrimSuffix(device, ",")
	}
	// The local label is the router's own name for the prefix, not a way to it.
	labels, _, _ = strings.Cut(labels, "-(local")
	p.note(labels)
	return b.add(p, !strings.Contains(labels, "(!)"))
}
