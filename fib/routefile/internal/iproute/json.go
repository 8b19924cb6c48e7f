package iproute

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/fib/routefile/internal/transcript"
	"github.com/hotfib/hotfib/internal/infile"
)

// jsonHop and jsonRoute are what "ip -j route" prints. An encapsulation's
// attributes come among the route's and repeat its "dst", "tos" and "table".
type jsonHop struct {
	Gateway string
	Via     struct{ Host string }
	Dev     string
	Weight  json.Number
	Flags   []string
	Encap   json.RawMessage
	Flow    json.RawMessage // realms
}

type jsonRoute struct {
	jsonHop
	Dst, Type, Table, From, Tos, Pref, Prefsrc, Metric firstValue
	Protocol, Expires, Nhid                            firstValue
	Metrics                                            []struct{ MTU firstValue }
	Nexthops                                           []jsonHop
}

// firstValue is a string or a number that keeps the first value it is given.
type firstValue string

func (v *firstValue) UnmarshalJSON(data []byte) error {
	switch {
	case *v != "" || string(data) == "null":
		return nil
	case data[0] == '"':
		return json.Unmarshal(data, (*string)(v))
	}
	*v = firstValue(data)
	return nil
}

// ReadJSON is like [ReadText] for the output of "ip -j".
func ReadJSON(text *infile.Text, table string, emit tables.Sink) error {
	return readLinux(text.File, table, emit, func(into *linuxTables) error { return readArrays(text, into) })
}

// readArrays reads arrays of routes, one route at a time. There are several
// where the outputs of two commands were joined.
func readArrays(text *infile.Text, into *linuxTables) error {
	decoder := transcript.NewDecoder(text)
	whole := 0
	array := func() error {
		for decoder.More() {
			raw, err := decoder.Value()
			if err != nil {
				return err
			}
			route, err := parseJSONRoute(raw)
			if err == nil {
				err = into.add(route)
			}
			if err != nil {
				return err
			}
			whole++
		}
		_, err := decoder.Token()
		return err
	}
	for {
		token, err := decoder.Token()
		if err == nil && token != json.Delim('[') {
			err = errors.New("want a JSON array of routes")
		}
		if err == nil {
			if err = array(); errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
		}
		if err != nil {
			return text.End(err, whole, "route")
		}
	}
}

func parseJSONRoute(raw []byte) (*ipRoute, error) {
	var j jsonRoute
	if err := json.Unmarshal(raw, &j); err != nil {
		return nil, err
	}
	r := &ipRoute{kind: fib.Forward, destination: string(j.Dst)}
	var err error
	set := func(name, value string) {
		if value != "" && err == nil {
			err = r.set(name, value)
		}
	}
	if j.Type != "" {
		var ok bool
		if r.kind, ok = routeKind(string(j.Type)); !ok {
			return nil, fmt.Errorf("unknown route type %s", infile.Quote(string(j.Type)))
		}
	}
	hops := j.Nexthops
	if hops == nil && (j.Gateway != "" || j.Via.Host != "" || j.Dev != "") {
		hops = []jsonHop{j.jsonHop}
	}
	// ip prints flags for every route, even where a filter hides the device.
	if j.Dst != "" && hops == nil && j.Flags == nil && j.Type == "" && j.Nhid == "" {
		return nil, errors.New(`it has no "gateway", "dev" or "nexthops", so this is not the JSON of "ip -j route"; write other tables as CSV`)
	}
	for _, hop := range hops {
		err = cmp.Or(err, r.startHop())
		set("via", hop.Gateway)
		set("via inet6", hop.Via.Host)
		set("dev", hop.Dev)
		set("weight", string(hop.Weight))
		set("realm", string(hop.Flow))
		set("encap", string(hop.Encap))
		if slices.Contains(hop.Flags, "dead") {
			r.hop().Dead = true
		}
	}
	for _, metrics := range j.Metrics {
		set("mtu", string(metrics.MTU))
	}
	set("table", string(j.Table))
	set("metric", string(j.Metric))
	set("proto", string(j.Protocol))
	set("expires", string(j.Expires))
	set("from", string(j.From))
	if j.Encap == nil {
		set("tos", string(j.Tos))
	}
	set("src", string(j.Prefsrc))
	set("pref", string(j.Pref))
	return r, err
}
