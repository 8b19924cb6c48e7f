package iproute

// Linux keeps several tables, and several routes for a prefix in each. This file
// reduces them to the one route for each prefix that the kernel would use.

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/notation"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/infile"
	"github.com/hotfib/hotfib/internal/linuxroute"
)

// routeKinds has the kind of each route type that ip prints.
var routeKinds = map[string]fib.Kind{
	"unicast": fib.Forward, "blackhole": fib.Drop, "unreachable": fib.Unreachable, "prohibit": fib.Prohibit,
	"local": fib.Local, "broadcast": fib.Local, "anycast": fib.Local,
	"multicast": fib.Unsupported, "throw": fib.Unsupported, "nat": fib.Unsupported,
}

// routeTypeNumbers are the types as "ip -N" prints them.
var routeTypeNumbers = map[string]string{
	"1": "unicast", "2": "local", "3": "broadcast", "4": "anycast", "5": "multicast",
	"6": "blackhole", "7": "unreachable", "8": "prohibit", "9": "throw", "10": "nat",
}

// Kind returns the kind of a route type by its name in lower case, or zero.
func Kind(routeType string) fib.Kind { return routeKinds[routeType] }

func routeKind(routeType string) (fib.Kind, bool) {
	routeType = strings.ToLower(routeType)
	kind, ok := routeKinds[cmp.Or(routeTypeNumbers[routeType], routeType)]
	return kind, ok
}

func tableName(name string) string {
	switch strings.ToLower(name) {
	case "", "main", "254":
		return "main"
	case "local", "255":
		return "local"
	case "default", "253":
		return "default"
	}
	return name
}

// linuxTables gathers the routes of the wanted tables.
type linuxTables struct {
	want    string
	counts  tables.Counts
	hopless int // unicast routes that show no next hop
	routes  []tableRoute

	// What the routes so far say about the family of a bare "default".
	afterIPv6, sawPref bool
}

type tableRoute struct {
	Prefix netip.Prefix
	linuxroute.Candidate
}

func readLinux(f *infile.File, table string, emit tables.Sink, read func(*linuxTables) error) error {
	t := &linuxTables{want: tableName(table), counts: tables.Counts{}}
	if err := read(t); err != nil {
		return err
	}
	if err := t.counts.Report(f, t.want, t.wants); err != nil {
		return err
	}
	if t.hopless > 0 {
		f.Warnf("routes that show no next hop, and so cannot hit: %d; for those with an nhid, set net.ipv4.nexthop_compat_mode=1", t.hopless)
	}
	routes := t.resolve()
	if hidden := len(t.routes) - len(routes); hidden > 0 {
		f.Warnf("left out routes that are dead or behind another for the same prefix: %d", hidden)
	}
	dropNeedlessDevices(routes)
	for _, route := range routes {
		if err := emit(fib.Change(route), false); err != nil {
			return f.Errorf("%w", err)
		}
	}
	return nil
}

func (t *linuxTables) wants(table string) bool {
	return table == t.want || table == "local" && t.want == "main"
}

func (t *linuxTables) add(r *ipRoute) error {
	prefix, err := t.prefix(r)
	if err != nil {
		return err
	}
	t.afterIPv6, t.sawPref = prefix.Addr().Is6(), t.sawPref || r.hasPref
	table := tableName(r.table)
	if err := t.counts.Add(table); err != nil {
		return err
	}
	if t.wants(table) {
		if r.kind == fib.Forward && r.hops == nil {
			t.hopless++
		}
		t.routes = append(t.routes, tableRoute{prefix, linuxroute.Candidate{Action: r.action(), Metric: r.metric, Local: table == "local", Partial: r.partial}})
	}
	if len(t.routes) > tables.MaxRoutes {
		return tables.ErrTooManyRoutes
	}
	return nil
}

func (t *linuxTables) prefix(r *ipRoute) (netip.Prefix, error) {
	switch {
	case r.destination == "":
		return netip.Prefix{}, errors.New("the route has no destination")
	case !strings.EqualFold(r.destination, "default"):
		return notation.ParsePrefix(r.destination)
	// ip spells both families' default alike. Old versions print no "pref" for
	// IPv6, but always a metric, and the default comes after other routes.
	case r.family == ipv6, r.family == unknownFamily && r.hasMetric && t.afterIPv6 && !t.sawPref:
		return netip.PrefixFrom(netip.IPv6Unspecified(), 0), nil
	}
	return netip.PrefixFrom(netip.IPv4Unspecified(), 0), nil
}

// resolve returns one route for each prefix.
func (t *linuxTables) resolve() (routes []fib.Route) {
	rank := func(r tableRoute) uint64 {
		if r.Local {
			return uint64(r.Metric)
		}
		return 1<<32 | uint64(r.Metric)
	}
	slices.SortStableFunc(t.routes, func(a, b tableRoute) int {
		return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(rank(a), rank(b)))
	})
	var candidates []linuxroute.Candidate
	var shadow netip.Prefix // the widest route of the local table around here
	for rest := t.routes; len(rest) > 0; {
		first := rest[0]
		candidates = candidates[:0]
		for ; len(rest) > 0 && rest[0].Prefix == first.Prefix; rest = rest[1:] {
			candidates = append(candidates, rest[0].Candidate)
		}
		action, shadowed := linuxroute.Choose(candidates, first.Prefix.Addr().Is6()), cidr.Covers(shadow, first.Prefix)
		switch {
		case action.IsZero():
			continue
		case first.Local && !shadowed:
			shadow = first.Prefix
		case !first.Local && shadowed: // which of the two wins depends on the host's history
			action = fib.Unsupported.Action()
		}
		routes = append(routes, fib.Route{Prefix: first.Prefix, Action: action})
	}
	return routes
}

// dropNeedlessDevices leaves a gateway its device only if it has several, so
// that a plain next hop is the same action as in any other format.
func dropNeedlessDevices(routes []fib.Route) {
	devices := map[netip.Addr]string{}
	ambiguous := map[netip.Addr]bool{{}: true}
	for hop := range tables.Hops(routes) {
		if device, ok := devices[hop.Gateway]; ok && device != hop.Label {
			ambiguous[hop.Gateway] = true
		}
		devices[hop.Gateway] = hop.Label
	}
	tables.Relabel(routes, func(hop fib.NextHop) string {
		if ambiguous[hop.Gateway] {
			return hop.Label
		}
		return ""
	})
}
