package routefile

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/iproute"
	"github.com/hotfib/hotfib/fib/routefile/internal/notation"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
)

// The names of columns, the surest first.
var (
	prefixColumns = []string{
		"prefix", "ipprefix", "destinationprefix", "dstprefix", "cidr", "network", "networkaddress", "networkdestination",
		"destinationnetwork", "subnet", "net", "destination", "dest", "dst", "route", "address", "addr", "ipaddress", "ip",
	}
	lengthColumns  = []string{"prefixlength", "prefixlen", "masklength", "masklen", "length", "len", "netmask", "subnetmask", "genmask", "mask", "bits", "cidr"}
	nextHopColumns = []string{"nexthop", "nexthopip", "nexthopaddress", "nexthops", "nh", "gateway", "gw", "via", "label"}
	weightColumns  = []string{"packets", "pkts", "ipkt", "bytes", "octets", "ibyt"}
)

// origins are what a column called "origin" holds where it has no AS numbers.
var origins = []string{"igp", "egp", "incomplete", "i", "e", "?", "bgp", "ibgp", "ebgp", "ospf", "isis", "rip", "static", "connected", "direct", "local", "kernel"}

// csvReader reads routes or updates from rows under a header.
type csvReader struct {
	prefix, length, nextHop, device, routeType, operation infile.Column
	vrf, distance, metric, installed                      infile.Column

	actions  notation.Actions
	byOrigin bool // the next hops are in a column called "origin"
	best     map[netip.Prefix]csvRow
	omitted  infile.Omissions
	hosts    int // addresses without a length
	origins  int // cells that are BGP's origin
	merged   int // rows that add a next hop to a route
}

type csvRow struct {
	fib.Change
	distance, metric int64
	update           bool
}

func readCSV(f *infile.File, columns *infile.Columns, table string, emit tables.Sink) error {
	r := csvReader{
		prefix:    columns.Find(prefixColumns...),
		length:    columns.Find(lengthColumns...),
		nextHop:   columns.Find(nextHopColumns...),
		device:    columns.Find("interface", "nexthopif", "iface", "dev", "device", "port"),
		routeType: columns.Find("type"),
		operation: columns.Find("op", "operation", "update", "action"),
		vrf:       columns.Find("vrf", "vrfname", "routinginstance", "routingtable", "table"),
		distance:  columns.Find("distance", "admindistance", "administrativedistance", "admindist", "ad", "preference"),
		metric:    columns.Find("metric"),
		installed: columns.Find("installed", "fib", "selected", "active", "best"),
		actions:   notation.Actions{},
		best:      map[netip.Prefix]csvRow{},
		omitted:   infile.Omissions{},
	}
	if r.nextHop < 0 {
		r.nextHop = columns.Find("origin", "asn")
		r.byOrigin = r.nextHop >= 0
	}
	counted := r.nextHop < 0 && r.length < 0 && columns.Find(weightColumns...) >= 0
	vrfs := tables.NewChooser[csvRow](table)
	err := columns.Each(func(cells []string) error {
		if counted && !strings.Contains(r.prefix.In(cells), "/") {
			return fmt.Errorf("addresses with counts: %w", infile.ErrHoldsTraffic)
		}
		counted = false
		row, err := r.parseRow(cells)
		switch {
		case err != nil:
			return err
		case slices.Contains([]string{"false", "no", "n", "0"}, strings.ToLower(r.installed.In(cells))):
			r.omitted["rows that are not installed"]++
		case r.vrf >= 0:
			return vrfs.Add(r.vrf.Optional(cells), row)
		default:
			return r.add(row, emit)
		}
		return nil
	})
	if err != nil {
		return err
	}
	rows, err := vrfs.Rows(f)
	if err != nil {
		return err
	}
	for _, row := range rows {
		if err := r.add(row, emit); err != nil {
			return f.Errorf("%w", err)
		}
	}
	f.WarnOf(r.omitted)
	warnOfHosts(f, r.hosts)
	if r.origins > 0 {
		f.Warnf(`rows without a next hop, since "origin" says how the route arose: %d`, r.origins)
	}
	if r.merged > 0 {
		f.Warnf("rows taken as a further path of a multipath route: %d", r.merged)
	}
	return nil
}

// add weighs a row against the earlier ones for its prefix.
func (r *csvReader) add(row csvRow, emit tables.Sink) error {
	if row.update || r.nextHop < 0 && r.device < 0 && r.distance < 0 && r.metric < 0 {
		delete(r.best, row.Prefix)
		return emit(row.Change, row.update)
	}
	best, seen := r.best[row.Prefix]
	switch order := cmp.Or(cmp.Compare(row.distance, best.distance), cmp.Compare(row.metric, best.metric)); {
	case !seen:
	case order != 0:
		r.omitted["routes behind one with a lower distance or metric"]++
		if order > 0 {
			return nil
		}
		row.update = true
	case row.Action.Kind() == best.Action.Kind() && !r.byOrigin:
		hops, more := best.Action.NextHops(), row.Action.NextHops()
		if len(hops) == 0 || len(more) != 1 {
			break
		}
		if !slices.Contains(hops, more[0]) {
			hops = append(hops, more[0])
			r.merged++
		}
		if len(hops) > tables.MaxPaths {
			return tables.ErrTooManyPaths
		}
		row.Action, row.update = row.Action.Kind().Action(hops...), true
	}
	r.best[row.Prefix] = row
	if len(r.best) > tables.MaxRoutes {
		return tables.ErrTooManyRoutes
	}
	return emit(row.Change, row.update)
}

func (r *csvReader) parseRow(cells []string) (row csvRow, err error) {
	if row.Change, row.update, err = r.parse(cells); err != nil {
		return row, err
	}
	if !strings.Contains(r.prefix.In(cells), "/") && r.length < 0 && row.Prefix.IsSingleIP() {
		r.hosts++
	}
	if row.update {
		return row, nil
	}
	// Routers print the two together, as [110/20].
	distance, metric, _ := strings.Cut(strings.Trim(r.distance.Optional(cells), "[]"), "/")
	if row.distance, err = infile.Number("distance", cmp.Or(distance, "0"), false); err != nil {
		return row, err
	}
	row.metric, err = infile.Number("metric", cmp.Or(r.metric.Optional(cells), metric, "0"), false)
	return row, err
}

func (r *csvReader) parse(row []string) (c fib.Change, update bool, err error) {
	if c.Prefix, err = r.parsePrefix(row); err != nil {
		return c, false, err
	}
	// A column called "type" or "action" may hold an operation, a kind of
	// route, a next hop, or something of no concern here, such as "static".
	withdraw, nextHop := false, r.nextHop.Optional(row)
	if r.byOrigin && slices.Contains(origins, strings.ToLower(nextHop)) {
		nextHop = ""
		r.origins++
	}
	for _, column := range []infile.Column{r.operation, r.routeType} {
		word := strings.ToLower(column.Optional(row))
		switch withdrawal, ok := parseOperation(word); {
		case ok:
			withdraw, update = withdrawal, true
		case word == "drop":
			c.Action = fib.Drop.Action()
		case iproute.Kind(word) > fib.Forward:
			c.Action = iproute.Kind(word).Action()
		case column != r.operation || word == "" || word == "forward":
		case r.nextHop < 0:
			nextHop = column.Optional(row)
		default:
			return c, false, fmt.Errorf("bad operation %s: want A or W", infile.Quote(word))
		}
	}
	switch {
	case withdraw:
		c.Action = fib.Action{}
	case c.Action.IsZero():
		c.Action, err = r.parseAction(nextHop, r.device.Optional(row))
	}
	return c, update, err
}

func (r *csvReader) parsePrefix(row []string) (netip.Prefix, error) {
	cell, length := r.prefix.In(row), notation.TidyLength(r.length.Optional(row))
	if cell == "" {
		return netip.Prefix{}, errors.New("no prefix")
	}
	if strings.EqualFold(cell, "default") {
		cell = "0.0.0.0/0"
		if strings.Contains(r.nextHop.In(row), ":") {
			cell = "::/0"
		}
	}
	if words := strings.Fields(cell); len(words) == 2 && !strings.Contains(cell, "/") {
		cell = words[0] + "/" + words[1]
	}
	address, _, slash := strings.Cut(cell, "/")
	switch {
	case length == "" && r.length >= 0 && !slash:
		return netip.Prefix{}, fmt.Errorf("%s has no length", infile.Quote(cell))
	case length == "":
		return notation.ParsePrefix(cell)
	}
	prefix, err := notation.ParsePrefix(address + "/" + length)
	if err == nil && slash {
		if own, err := notation.ParsePrefix(cell); err != nil || own != prefix {
			return prefix, fmt.Errorf("the prefix %s disagrees with the length %s", infile.Quote(cell), infile.Quote(length))
		}
	}
	return prefix, err
}

func (r *csvReader) parseAction(nextHop, device string) (fib.Action, error) {
	if device != "" {
		gateway, _ := netip.ParseAddr(nextHop)
		hop := fib.NextHop{Label: strings.Clone(device)}
		switch {
		case nextHop == "":
			return fib.Via(hop), nil
		case gateway.IsUnspecified(), nextHop == "*":
			return fib.Connected.Action(hop), nil
		case gateway.IsLinkLocalUnicast(): // which says nothing without its link
			if gateway.Zone() == device {
				gateway = gateway.WithZone("")
			}
			hop.Gateway = gateway
			return fib.Via(hop), nil
		}
	}
	return r.actions.Parse(nextHop)
}
