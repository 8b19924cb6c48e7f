package show

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/notation"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
)

var errNoPath = errors.New("no path follows")

// path is one installed way to a prefix.
type path struct {
	kind    fib.Kind // zero leaves it to the gateway and the device
	gateway netip.Addr
	device  string
	detail  string // what else sets it apart: the VRF of its gateway, MPLS labels, a VNI
	weight  uint32
}

// note adds to the detail, unless that is longer already than any real path's.
func (p *path) note(detail string) {
	if len(p.detail) > 1024 {
		p.kind = fib.Unsupported
		return
	}
	p.detail = strings.TrimSpace(p.detail + " " + detail)
}

// setGateway takes an address, perhaps with a host's length, and after "%" its VRF or link.
func (p *path) setGateway(word string) (err error) {
	word, scope, _ := strings.Cut(word, "%")
	p.note(scope)
	p.gateway, err = infile.Addr("gateway", strings.TrimSuffix(strings.TrimSuffix(word, "/32"), "/128"))
	return err
}

// route is a prefix whose paths are being read.
type route struct {
	prefix    netip.Prefix
	rank      uint32 // among the routes for a prefix, the lowest wins
	listed    bool   // a path was listed, installed or not
	paths     []path
	special   bool     // the destination alone does not decide
	otherwise fib.Kind // without an installed path; zero leaves the route out
	foreign   bool     // an IPv4-mapped prefix, which is no IPv4 route here
}

type row struct {
	fib.Route
	rank uint32
}

// builder turns the routes and paths that a dialect finds into one table.
type builder struct {
	table   string // which the routes are in
	headed  bool   // no route or legend has come since it was named
	route   route
	count   int
	chooser *tables.Chooser[row]
	omitted infile.Omissions
	unknown int // routes that are taken as unsupported for want of a path

	lastPaths  []path // most routes have the paths of the one before
	lastAction fib.Action
}

func newBuilder(want string) *builder {
	return &builder{table: tables.Default, chooser: tables.NewChooser[row](want), omitted: infile.Omissions{}}
}

// heading names the table of the routes that follow.
func (b *builder) heading(table string) error {
	err := b.finish()
	b.table, b.headed = strings.Clone(table), true
	return err
}

// begin starts a route.
func (b *builder) begin(prefix string) error {
	if err := b.finish(); err != nil {
		return err
	}
	if !strings.Contains(prefix, "/") {
		return fmt.Errorf("bad prefix %s: it has no length", infile.Quote(prefix))
	}
	parsed, err := notation.ParsePrefix(prefix)
	b.route.prefix, b.route.foreign = parsed, parsed.Addr().Is4() && strings.Contains(prefix, ":")
	b.headed = false
	return err
}

// add gives the route a path, which counts only if it is installed.
func (b *builder) add(p path, installed bool) error {
	r := &b.route
	if !r.prefix.IsValid() {
		return errors.New("a path without a prefix above it")
	}
	r.listed = true
	if !installed {
		return nil
	}
	nowhere := p.gateway.IsUnspecified()
	if nowhere {
		p.gateway = netip.Addr{}
	}
	device, _, _ := strings.Cut(p.device, "%")
	switch {
	case p.kind != 0 && p.kind != fib.Connected:
	case is(device, "Null0", "Null", "Nu0"):
		p.kind = fib.Drop
	case p.kind == fib.Connected:
		p.gateway = netip.Addr{}
	case p.gateway.IsValid():
		p.kind = fib.Forward
	case device != "":
		p.kind = fib.Connected
	case nowhere: // such as on to another VRF's table
		p.kind = fib.Unsupported
	default:
		return errors.New("the path has neither a gateway nor an interface")
	}
	if !slices.Contains(r.paths, p) {
		r.paths = append(r.paths, p)
	}
	if len(r.paths) > tables.MaxPaths {
		return tables.ErrTooManyPaths
	}
	return nil
}

// finish ends the route, if one is begun.
func (b *builder) finish() error {
	r := b.route
	b.route = route{}
	var action fib.Action
	switch {
	case !r.prefix.IsValid():
		return nil
	case !r.listed:
		return fmt.Errorf("%w %v", errNoPath, r.prefix)
	case r.foreign:
		b.omitted["IPv6 routes for IPv4-mapped addresses"]++
		return nil
	case r.paths == nil && r.otherwise == 0:
		b.omitted["routes that are not installed"]++
		return nil
	case r.paths == nil:
		b.unknown++
		action = r.otherwise.Action()
	case r.special:
		action = fib.Unsupported.Action()
	case slices.Equal(r.paths, b.lastPaths):
		action = b.lastAction
	default:
		action = actionOf(r.paths)
		b.lastPaths, b.lastAction = r.paths, action
	}
	b.count++
	return b.chooser.Add(b.table, row{fib.Route{Prefix: r.prefix, Action: action}, r.rank})
}

// Until the whole table is known, a hop's label is its device and its detail.
const labelJoint = "\n"

func actionOf(paths []path) fib.Action {
	kind, mixed := paths[0].kind, false
	var hops []fib.NextHop
	for _, p := range paths {
		switch {
		case p.kind == fib.Local: // as a loopback's address is, besides connected
			return fib.Local.Action()
		case p.kind != kind: // gateways beside interfaces, which the slow path must sort out
			mixed = true
		}
		hops = append(hops, fib.NextHop{Gateway: p.gateway, Label: p.device + labelJoint + p.detail, Weight: p.weight})
	}
	if mixed {
		return fib.Unsupported.Action(hops...)
	}
	if kind != fib.Forward && kind != fib.Connected {
		return kind.Action()
	}
	return kind.Action(hops...)
}

// emit passes on the chosen table.
func (b *builder) emit(f *infile.File, emit tables.Sink) error {
	rows, err := b.chooser.Rows(f)
	if err != nil {
		return err
	}
	slices.SortStableFunc(rows, func(a, b row) int { return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.rank, b.rank)) })
	routes := make([]fib.Route, 0, len(rows))
	for _, r := range rows {
		if n := len(routes); n == 0 || routes[n-1].Prefix != r.Prefix {
			routes = append(routes, r.Route)
		} else if routes[n-1].Action != r.Action {
			b.omitted["routes behind another for the same prefix"]++
		}
	}
	f.WarnOf(b.omitted)
	if b.unknown > 0 {
		f.Warnf("prefixes whose installed path is not shown, and which therefore cannot hit: %d", b.unknown)
	}
	shortenLabels(routes)
	for _, r := range routes {
		if err := emit(fib.Change(r), false); err != nil {
			return f.Errorf("%w", err)
		}
	}
	return nil
}

// shortenLabels leaves a gateway its device only if it has several, and so its
// detail, so that a plain next hop is the same action as in any other format. A
// recursive route names no device, which is no difference.
func shortenLabels(routes []fib.Route) {
	type use struct {
		device, detail   string
		devices, details bool // there are several
	}
	uses := map[netip.Addr]*use{{}: {devices: true}}
	for hop := range tables.Hops(routes) {
		device, detail, _ := strings.Cut(hop.Label, labelJoint)
		u := uses[hop.Gateway]
		if u == nil {
			u = &use{detail: detail}
			uses[hop.Gateway] = u
		}
		u.device = cmp.Or(u.device, device)
		u.devices = u.devices || device != "" && device != u.device
		u.details = u.details || detail != u.detail
	}
	tables.Relabel(routes, func(hop fib.NextHop) string {
		device, detail, _ := strings.Cut(hop.Label, labelJoint)
		if !uses[hop.Gateway].devices {
			device = ""
		}
		if !uses[hop.Gateway].details {
			detail = ""
		}
		return strings.Join(strings.Fields(device+" "+detail), ":")
	})
}
