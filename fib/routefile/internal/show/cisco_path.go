package show

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/notation"
	"github.com/hotfib/hotfib/internal/infile"
)

// ciscoPath is a path in the words of any of the routers that [cisco] reads.
type ciscoPath struct {
	path
	unused    bool // a backup, or inactive
	recursive bool // the paths that follow resolve it
	tunnel    bool // its gateway is a tunnel's far end
}

// phrases yields the words of a path, and each remark in parentheses as one.
type phrases string

func (s *phrases) next() string {
	text := strings.TrimLeftFunc(string(*s), partsPhrases)
	end := strings.IndexFunc(text, func(r rune) bool { return partsPhrases(r) || r == '(' })
	if end == 0 {
		end = strings.IndexByte(text, ')') + 1
	}
	if end <= 0 {
		end = len(text)
	}
	*s = phrases(text[end:])
	return text[:end]
}

func (s phrases) peek() string { return s.next() }

func partsPhrases(r rune) bool { return r == ',' || unicode.IsSpace(r) }

func startsWithDigit(word string) bool { return word != "" && word[0] >= '0' && word[0] <= '9' }

func parseCiscoPath(text string) (p ciscoPath, err error) {
	words := phrases(strings.TrimLeft(text, "*"))
	var sawVia, pastDevice bool
	for word := words.next(); word != "" && err == nil; word = words.next() {
		switch {
		case word[0] == '[':
			pastDevice = sawVia // NX-OS goes on with the protocol
		case word[0] == '(':
			err = p.remark(strings.Trim(word, "()"), sawVia && p.device == "" && !pastDevice)
		case is(word, "via") && sawVia && isAddress(words.peek()):
			err = fmt.Errorf("two gateways in one path: %s", infile.Quote(text))
		case is(word, "via"):
			sawVia = true
			err = p.via(&words)
		case is(word, "weight"):
			p.weight, err = notation.ParseWeight(words.next())
		case is(word, "label", "labels", "VNI", "segid:", "seg6"):
			p.note(strings.TrimSuffix(word, ":") + " " + words.next())
			for notation.IsNumber(words.peek()) {
				p.note(words.next())
			}
		case is(word, "src", "rmapsrc", "dst", "tag", "mtu", "tunnelid:", "router-mac", "local-interface"):
			words.next()
		case is(word, "tunnel") && is(words.peek(), "index") && p.kind != fib.Connected:
			p.tunnel, p.recursive, p.device, pastDevice = p.gateway.IsValid(), !p.gateway.IsValid(), "", true
		case is(word, "backup"): // with a number, it says that the path has one
			p.unused = p.unused || !startsWithDigit(words.peek())
		case is(word, "inactive"):
			p.unused = true
		case is(word, "directly"):
			if !p.gateway.IsValid() {
				p.kind = fib.Connected
			}
		case is(word, "receive"), pastDevice && is(word, "local", "broadcast", "hsrp", "glbp", "vrrp", "vrrp_engine", "vrrpv3"):
			p.kind = fib.Local
		case pastDevice && is(word, "direct") && p.kind == 0:
			p.kind = fib.Connected
		case is(word, "unreachable"): // unless a remark says more
			p.kind = fib.Drop
		case is(word, "rej"):
			p.kind = fib.Unreachable
		case is(word, "is", "a", "summary", "connected", "indirectly", "possibly", "down", "routing", "onlink", "linkdown", "never"):
		case !sawVia && p.kind == 0 && isAddress(word):
			err = fmt.Errorf(`%s has no "via" before it`, infile.Quote(word))
		case strings.Contains(word, "/") && isAddress(word):
			err = fmt.Errorf("a second prefix, %s, within a route", infile.Quote(word))
		case startsWithDigit(word): // its age
		case p.device == "" && !pastDevice:
			p.device = word
		}
	}
	return p, err
}

// via takes what follows that word: a gateway, an interface, or one of Arista's
// longer names.
func (p *ciscoPath) via(words *phrases) error {
	word := words.next()
	switch {
	case is(word, "VTEP"):
		word = words.next()
	case is(word, "Nexthop") && is(words.peek(), "Group"):
		p.kind, p.device = fib.Unsupported, word
		return nil
	}
	if word == "" || startsWithDigit(word) || strings.Contains(word, "::") || isAddress(word) {
		return p.setGateway(word)
	}
	p.device = word
	return nil
}

// remark takes what stood in parentheses. IOS names a gateway's VRF so, with no
// other word.
func (p *ciscoPath) remark(text string, afterGateway bool) error {
	words := strings.Fields(text)
	switch lower := strings.ToLower(text); {
	case lower == "!", lower == "hidden", lower == "duplicate nexthop removed":
		p.unused = true
	case lower == "recursive":
		p.recursive = true
	case strings.HasPrefix(lower, "recursive "): // Quagga resolves it in place
		resolved, err := parseCiscoPath(strings.ReplaceAll(strings.Join(words[1:], " "), "(", ""))
		if resolved.gateway.IsValid() {
			p.gateway = resolved.gateway
		}
		return err
	case lower == "blackhole":
		p.kind = fib.Drop
	case lower == "icmp unreachable":
		p.kind = fib.Unreachable
	case lower == "icmp admin-prohibited":
		p.kind = fib.Prohibit
	case len(words) > 1 && is(words[len(words)-2], "vrf") && !is(words[0], "source"), len(words) == 1 && afterGateway && text != ">":
		p.note(words[len(words)-1])
	}
	return nil
}
