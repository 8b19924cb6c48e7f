// Package iproute reads what Linux's "ip route" prints, as text or as JSON.
package iproute

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/notation"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
	"github.com/hotfib/hotfib/internal/linuxroute"
)

type family uint8

const (
	unknownFamily family = iota
	ipv4
	ipv6
)

// ipRoute is one route as ip prints it, in text or in JSON.
type ipRoute struct {
	kind               fib.Kind
	destination, table string
	metric             uint32
	hasMetric, hasPref bool
	family             family // as far as the attributes tell
	partial            bool   // for some sources or types of service only
	special            bool   // does more than forward, or changes unannounced
	hops               []linuxroute.Hop
}

// hop returns the next hop that attributes now belong to.
func (r *ipRoute) hop() *linuxroute.Hop {
	if r.hops == nil {
		r.hops = make([]linuxroute.Hop, 1)
	}
	return &r.hops[len(r.hops)-1]
}

func (r *ipRoute) startHop() error {
	if r.hops = append(r.hops, linuxroute.Hop{}); len(r.hops) > tables.MaxPaths {
		return tables.ErrTooManyPaths
	}
	return nil
}

// set takes an attribute by its name in ip's text. "via inet6" is one name.
func (r *ipRoute) set(name, value string) (err error) {
	switch name {
	case "via", "via inet", "via inet6":
		hop := r.hop()
		if hop.Gateway.IsValid() {
			return errors.New(`two gateways without "nexthop" between them`)
		}
		hop.Gateway, err = notation.ParseGateway(value)
		// ip names the gateway's family only where it is not the route's.
		if r.family = ipv4; name == "via" && strings.Contains(value, ":") {
			r.family = ipv6
		}
	case "dev":
		r.hop().Label = strings.Clone(value)
	case "weight":
		r.hop().Weight, err = notation.ParseWeight(value)
	case "table":
		r.table = value
	case "metric":
		metric, err := strconv.ParseInt(value, 10, 64)
		if err != nil || metric < -1<<31 || metric >= 1<<32 { // old versions print it signed
			return fmt.Errorf("bad metric %s", infile.Quote(value))
		}
		r.metric, r.hasMetric = uint32(metric), true
	case "src":
		if r.family = ipv4; strings.Contains(value, ":") {
			r.family = ipv6
		}
	case "pref":
		r.family, r.hasPref = ipv6, true
	case "from", "tos", "dsfield":
		r.partial = true
	case "encap", "as", "mtu", "expires", "realm", "realms":
		r.special = true
	case "proto":
		r.special = r.special || strings.EqualFold(value, "ra") || value == "9"
	case "dead":
		r.hop().Dead = true
	}
	return err
}

// action is zero if every next hop is dead.
func (r *ipRoute) action() fib.Action {
	if r.special {
		return fib.Unsupported.Action()
	}
	if r.kind != fib.Forward {
		return r.kind.Action()
	}
	return linuxroute.Unicast(r.hops)
}

// ipKeywords has the number of values after each word that ip prints.
var ipKeywords = func() map[string]int {
	keywords := map[string]int{}
	for values, words := range []string{
		`onlink linkdown dead pervasive offload trap notify unresolved rt_offload rt_trap rt_offload_failed
		 ecn tcp_usec_ts features encap cache`,
		`via dev weight table metric src pref from tos dsfield as nhid proto scope realm realms expires error
		 mtu advmss rtt rttvar rto_min reordering window cwnd initcwnd initrwnd ssthresh hoplimit quickack
		 congctl fastopen_no_cookie ttl-propagate`,
	} {
		for word := range strings.FieldsSeq(words) {
			keywords[word] = values
		}
	}
	return keywords
}()

// IsText looks for a line that the plain format cannot have, and goes by the
// first few only, so that a stray line does not change how a file is read.
func IsText(head []infile.Line) bool {
	return slices.ContainsFunc(head[:min(len(head), 2)], func(line infile.Line) bool {
		words, _ := infile.Words(nil, strings.ToLower(strings.ReplaceAll(line.Text, `\`, " ")))
		if len(words) < 2 {
			return false
		}
		_, typed := routeKind(words[0])
		_, keyword := ipKeywords[words[1]]
		return typed || (keyword || words[1] == "nexthop") && len(words) > 2
	})
}

// ReadText passes on the routes of a table, or if that is empty, of the main
// table under the local one.
func ReadText(text *infile.Text, table string, emit tables.Sink) error {
	return readLinux(text.File, table, emit, func(into *linuxTables) error { return readLines(text, into) })
}

func readLines(text *infile.Text, into *linuxTables) error {
	// A route is whole only when the next begins: "nexthop" lines continue it.
	var route *ipRoute
	var words []string
	err := text.Each(func(line infile.Line) (err error) {
		// With --oneline, a backslash stands for each line end within a route.
		for part := range strings.SplitSeq(line.Text, `\`) {
			if words, err = infile.Words(words[:0], part); err != nil {
				return err
			}
			switch {
			case len(words) == 0, strings.EqualFold(words[0], "nh_info"), strings.EqualFold(words[0], "cache"):
			case !strings.EqualFold(words[0], "nexthop"):
				if route != nil {
					err = into.add(route)
				}
				if route = nil; err == nil {
					route, err = parseIPRoute(words)
				}
			case route == nil:
				err = errors.New(`"nexthop" without a route above it`)
			default:
				if err = route.parseAttributes(words); err != nil {
					route = nil // if a cut is accepted, half a route must not stay
				}
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && route != nil {
		if err := into.add(route); err != nil {
			return text.Errorf("%w", err)
		}
	}
	return err
}

func parseIPRoute(words []string) (*ipRoute, error) {
	r := &ipRoute{kind: fib.Forward}
	if kind, ok := routeKind(words[0]); ok && len(words) > 1 {
		r.kind, words = kind, words[1:]
	}
	r.destination = words[0]
	if !strings.EqualFold(r.destination, "default") {
		if _, err := notation.ParsePrefix(r.destination); err != nil {
			return nil, err
		}
	}
	if err := r.parseAttributes(words[1:]); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *ipRoute) parseAttributes(words []string) error {
	for len(words) > 0 {
		name, value := strings.ToLower(words[0]), ""
		values, known := ipKeywords[name]
		if !known && name != "nexthop" {
			return fmt.Errorf("%s is not a word that ip route prints", infile.Quote(words[0]))
		}
		words = words[1:]
		if values > 0 && len(words) > 1 {
			switch qualifier := strings.ToLower(words[0]); {
			case name == "via" && (qualifier == "inet" || qualifier == "inet6"):
				name, words = name+" "+qualifier, words[1:]
			case qualifier == "lock" && name != "dev" && name != "table", name == "as" && qualifier == "to":
				words = words[1:]
			}
		}
		if values > len(words) {
			return fmt.Errorf("no value after %q", name)
		}
		if values > 0 {
			value, words = words[0], words[1:]
		}
		err := r.set(name, value)
		switch name {
		case "nexthop":
			err = r.startHop()
		case "encap": // its own words are many, and some are a route's too
			for len(words) > 0 && !strings.EqualFold(words[0], "via") && !strings.EqualFold(words[0], "dev") {
				words = words[1:]
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
