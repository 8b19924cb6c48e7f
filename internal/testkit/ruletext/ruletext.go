// Package ruletext lets tests write routes and entries as one line of text.
package ruletext

import (
	"net/netip"
	"strings"

	"github.com/hotfib/hotfib/fib"
)

// rule is a route, or an entry of a cache.
type rule interface {
	~struct {
		Prefix netip.Prefix
		Action fib.Action
	}
}

// Parse reads "PREFIX=ACTION ...". No action is a punt.
func Parse[R rule](text string) []R {
	var rules []R
	for field := range strings.FieldsSeq(text) {
		prefix, name, _ := strings.Cut(field, "=")
		r := fib.Route{Prefix: netip.MustParsePrefix(prefix)}
		switch name {
		case "":
		case "local":
			r.Action = fib.Local.Action()
		default:
			r.Action = fib.Via(fib.NextHop{Label: name})
		}
		rules = append(rules, R(r))
	}
	return rules
}

// Scan is longest-prefix match by brute force.
func Scan[R rule](rules []R, addr netip.Addr) fib.Action {
	var best fib.Route
	for _, r := range rules {
		if r := fib.Route(r); r.Prefix.Contains(addr) && r.Prefix.Bits() >= best.Prefix.Bits() {
			best = r
		}
	}
	return best.Action
}
