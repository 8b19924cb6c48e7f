package notation

// An action is one word: an address, "drop", a label, or KIND(HOP,...) for all
// that those cannot say. A hop is [GATEWAY[%ZONE]][@LABEL][^INTERFACE][*WEIGHT].

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
)

// Actions saves parsing and interning a next hop once for every route. Make one
// with a literal, for one goroutine.
type Actions map[string]fib.Action

// Parse gives the empty word an action of its own.
func (c Actions) Parse(word string) (fib.Action, error) {
	if word == "" {
		return fib.Unnamed(), nil
	}
	if action, ok := c[word]; ok {
		return action, nil
	}
	word = strings.Clone(word)
	action, err := parseAction(word)
	if err != nil {
		return fib.Action{}, fmt.Errorf("bad next hop %s: %w", infile.Quote(word), err)
	}
	if len(c) < 1<<16 && len(word) < 256 {
		c[word] = action
	}
	return action, nil
}

// ParseGateway reads the address of a next hop. A link-local one keeps its zone,
// since it says nothing without its link.
func ParseGateway(s string) (netip.Addr, error) {
	gateway, err := infile.Addr("gateway", s)
	if _, zone, ok := strings.Cut(s, "%"); ok && gateway.IsLinkLocalUnicast() {
		gateway = gateway.WithZone(zone)
	}
	return gateway, err
}

func kindWord(kind fib.Kind) string {
	if kind == fib.Forward {
		return "via"
	}
	return kind.String()
}

func parseAction(word string) (fib.Action, error) {
	if strings.EqualFold(word, "drop") {
		return fib.Drop.Action(), nil
	}
	if name, hops, ok := strings.Cut(word, "("); ok {
		for kind := fib.Forward; kind <= fib.Unsupported; kind++ {
			if strings.EqualFold(name, kindWord(kind)) {
				return parseHops(kind, hops)
			}
		}
	}
	gateway, err := netip.ParseAddr(word)
	switch {
	case err == nil && !strings.ContainsAny(gateway.Zone(), ",%@"):
		return fib.Via(fib.NextHop{Gateway: gateway}), nil
	case err == nil, resemblesAddress(word):
		return fib.Action{}, errors.New("it looks like an address but is none; write several as via(A,B), and such a label as via(@LABEL)")
	}
	return fib.Via(fib.NextHop{Label: word}), nil
}

// resemblesAddress tells a mistyped address from a label such as "eth0.100",
// "xe-0/0/0:1", an AS number in dotted form, a host name or a MAC address.
func resemblesAddress(word string) bool {
	word = strings.Trim(word, "[]<>'")
	if end := strings.IndexAny(word, " ,;/@*]"); end > 0 && resemblesAddress(word[:end]) {
		return true
	}
	if groups := strings.Split(word, ":"); len(groups) > 2 {
		hex := 0
		for _, group := range groups {
			if len(group) <= 5 && strings.Trim(group, "0123456789abcdefABCDEF") == "" {
				hex++
			}
		}
		mac := len(groups) == 6 && len(word) == 17
		return !mac && (hex == len(groups) || hex == len(groups)-1 && hex > 2 ||
			strings.Contains(word, "::") && len(groups[0]) == 4 && strings.Trim(groups[0], "0123456789abcdefABCDEF") == "")
	}
	parts := strings.FieldsFunc(word, func(r rune) bool { return r == '.' || r == ':' || r == ',' })
	numbers, longest := 0, 0
	for _, part := range parts {
		if IsNumber(part) {
			numbers++
		} else {
			longest = max(longest, len(part))
		}
	}
	if strings.Count(word, ".") < 2 || len(parts) < 2 || len(parts[0]) > 4 || len(word) == 14 && len(parts) == 3 {
		return false
	}
	return numbers == len(parts) || len(parts) >= 4 && numbers == len(parts)-1 && longest <= 4
}

func parseHops(kind fib.Kind, list string) (fib.Action, error) {
	list, ok := strings.CutSuffix(list, ")")
	if !ok {
		return fib.Action{}, errors.New(`it must end in ")"`)
	}
	var hops []fib.NextHop
	for word := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' }) {
		hop, err := parseHop(strings.TrimSpace(word))
		if err != nil {
			return fib.Action{}, err
		}
		if hops = append(hops, hop); len(hops) > tables.MaxPaths {
			return fib.Action{}, tables.ErrTooManyPaths
		}
	}
	if kind == fib.Forward && hops == nil {
		return fib.Action{}, errors.New("it has no hops")
	}
	return kind.Action(hops...), nil
}

func parseHop(word string) (hop fib.NextHop, err error) {
	word, weight, ok := strings.Cut(word, "*")
	if ok {
		if hop.Weight, err = ParseWeight(weight); err != nil {
			return hop, err
		}
	}
	word, index, ok := strings.Cut(word, "^")
	if ok {
		if hop.Interface, err = strconv.Atoi(index); err != nil {
			return hop, fmt.Errorf("bad interface index %s", infile.Quote(index))
		}
	}
	word, label, _ := strings.Cut(word, "@")
	if hop.Label, err = url.PathUnescape(label); err != nil {
		return hop, err
	}
	if address, zone, ok := strings.Cut(word, "%"); ok {
		if zone, err = url.PathUnescape(zone); err != nil {
			return hop, err
		}
		word = address + "%" + zone
	}
	if word != "" {
		hop.Gateway, err = ParseGateway(word)
	}
	return hop, err
}

// ParseWeight reads a hop's share of a multipath route.
func ParseWeight(s string) (uint32, error) {
	n, err := strconv.ParseUint(s, 10, 32)
	if err != nil || n == 0 {
		return 0, fmt.Errorf("bad weight %s: want a positive number", infile.Quote(s))
	}
	return uint32(n), nil
}

// FormatAction returns the word that parses as action, which is empty for an
// unnamed one.
func FormatAction(action fib.Action) string {
	hops := action.NextHops()
	switch {
	case action.Kind() == fib.Drop:
		return "drop"
	case action.Kind() == fib.Forward && len(hops) == 0:
		return ""
	}
	// The short form serves where it is one word and means the same.
	short := action.String()
	if !strings.ContainsFunc(short, breaksWord) && !strings.ContainsAny(short[:1], ",;") {
		if parsed, _ := parseAction(short); parsed == action {
			return short
		}
	}
	words := make([]string, len(hops))
	for i, hop := range hops {
		if hop.Gateway.IsValid() {
			words[i] = hop.Gateway.WithZone("").String()
		}
		if zone := hop.Gateway.Zone(); zone != "" {
			words[i] += "%" + strings.ReplaceAll(escapeLabel(zone), "@", "%40")
		}
		if hop.Label != "" || !hop.Gateway.IsValid() && hop.Interface == 0 {
			words[i] += "@" + escapeLabel(hop.Label)
		}
		if hop.Interface != 0 {
			words[i] += "^" + strconv.Itoa(hop.Interface)
		}
		if hop.Weight > 1 {
			words[i] += "*" + strconv.FormatUint(uint64(hop.Weight), 10)
		}
	}
	return kindWord(action.Kind()) + "(" + strings.Join(words, ",") + ")"
}

func breaksWord(r rune) bool {
	return r == ' ' || r == '#' || r == '"' || r == utf8.RuneError || !strconv.IsPrint(r)
}

func escapeLabel(label string) string {
	var escaped []byte
	for label != "" {
		r, size := utf8.DecodeRuneInString(label)
		for _, b := range []byte(label[:size]) {
			if breaksWord(r) || strings.ContainsRune("%,()^*", r) {
				escaped = fmt.Appendf(escaped, "%%%02X", b)
			} else {
				escaped = append(escaped, b)
			}
		}
		label = label[size:]
	}
	return string(escaped)
}
