package show

// FRR's "show ip route json" is an object with an array of routes for each prefix.
// For all VRFs, those objects are the values of another, or simply follow each other.

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/fib/routefile/internal/transcript"
	"github.com/hotfib/hotfib/internal/infile"
)

type frrRoute struct {
	Protocol, VRFName                   string
	VRFID, Table                        int64
	Selected, Installed, Failed, Queued bool
	Nexthops                            []frrHop
}

type frrHop struct {
	IP, InterfaceName, VRF            string
	FIB, Active, Recursive, Duplicate bool
	Unreachable, Blackhole, Reject    bool
	Prohibited                        bool `json:"admin-prohibited"`
	AdminProhibited                   bool
	Weight                            uint32
	Labels                            []uint32
}

var errNotFRR = errors.New(`this is not the JSON of FRR's "show ip route json" or of "ip -j route"; write other tables as CSV`)

// ReadJSON is like [Output.Read] for FRR's JSON.
func ReadJSON(text *infile.Text, table string, emit tables.Sink) error {
	r := frrReader{transcript.NewDecoder(text), newBuilder(table)}
	for {
		token, err := r.Token()
		if err == nil && token != json.Delim('{') {
			err = errNotFRR
		}
		if err == nil {
			if err = r.object(""); errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
		}
		if err != nil {
			if err := text.End(err, r.builder.count, "route"); err != nil {
				return err
			}
			return r.builder.emit(text.File, emit)
		}
	}
}

type frrReader struct {
	transcript.Decoder
	builder *builder
}

// object reads what follows a "{".
func (r frrReader) object(vrf string) error {
	for r.More() {
		token, err := r.Token()
		if err != nil {
			return err
		}
		key, _ := token.(string)
		if isAddress(key) {
			err = r.prefix(vrf, key)
		} else if token, err = r.Token(); err == nil {
			if token != json.Delim('{') || vrf != "" || key == "" {
				return errNotFRR
			}
			err = r.object(key)
		}
		if err != nil {
			return err
		}
	}
	_, err := r.Token()
	return err
}

func (r frrReader) prefix(vrf, key string) error {
	raw, err := r.Value()
	if err != nil {
		return err
	}
	if !utf8.Valid(raw) { // which would make different names alike
		return errors.New("it is not UTF-8, as JSON must be")
	}
	var routes []frrRoute
	if err := json.Unmarshal(raw, &routes); err != nil {
		return fmt.Errorf("%w: %w", errNotFRR, err)
	}
	prefix, source := cutWord(key)
	b := r.builder
	for _, route := range routes {
		if route.Protocol == "" && route.Nexthops == nil {
			return errNotFRR
		}
		b.table = route.tableName(vrf)
		if err := b.begin(prefix); err != nil {
			return err
		}
		b.route.listed, b.route.special = true, source != ""
		if !route.Selected {
			b.route.rank = 1
		}
		// Routes share their next hops' flags, so the route itself must be installed,
		// which old versions do not say. Some mark no next hop of an installed route.
		installed := route.Installed || route.Selected && !route.Failed && !route.Queued
		marked := slices.ContainsFunc(route.Nexthops, func(h frrHop) bool { return h.FIB })
		for _, hop := range route.Nexthops {
			p, err := hop.path(route.Protocol)
			if err == nil {
				err = b.add(p, installed && (hop.FIB || hop.Active && route.Installed && !marked) && !hop.Recursive && !hop.Duplicate)
			}
			if err != nil {
				return err
			}
		}
		if err := b.finish(); err != nil {
			return err
		}
	}
	return nil
}

func (r frrRoute) tableName(outer string) string {
	const mainTable = 254
	name := cmp.Or(r.VRFName, outer)
	switch {
	case name == "" && r.VRFID != 0:
		return strconv.FormatInt(r.VRFID, 10)
	case (name == "" || is(name, tables.Default)) && r.Table != 0 && r.Table != mainTable:
		return strconv.FormatInt(r.Table, 10)
	}
	return name
}

func (h frrHop) path(protocol string) (p path, err error) {
	p = path{device: h.InterfaceName, weight: h.Weight}
	switch {
	case h.Reject:
		p.kind = fib.Unreachable
	case h.Prohibited, h.AdminProhibited:
		p.kind = fib.Prohibit
	case h.Blackhole, h.Unreachable:
		p.kind = fib.Drop
	case is(protocol, "local"):
		p.kind = fib.Local
	case h.IP != "":
		err = p.setGateway(h.IP)
	}
	p.note(h.VRF)
	for _, label := range h.Labels {
		p.note(strconv.FormatUint(uint64(label), 10))
	}
	return p, err
}
