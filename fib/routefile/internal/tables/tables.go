// Package tables is what the readers of route formats share: where their routes
// go, how many there may be, and the choice among a file's named tables.
package tables

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/infile"
)

// Sink takes a file's changes in order. An update is meant to replace an
// earlier route; a line of a table is not.
type Sink func(change fib.Change, update bool) error

// The limits on what a file may hold.
const (
	MaxRoutes = 10_000_000 // about eight Internet tables
	MaxPaths  = 1024       // next hops of one route, or BGP paths of one prefix
	maxTables = 1 << 16
)

// The errors for the limits.
var (
	ErrTooManyRoutes = fmt.Errorf("%w: more than %d routes", infile.ErrLimit, MaxRoutes)
	ErrTooManyPaths  = fmt.Errorf("%w: more than %d paths for one prefix", infile.ErrLimit, MaxPaths)
)

// Counts has the number of routes in each of a file's tables.
type Counts map[string]int

// Add counts a route.
func (c Counts) Add(table string) error {
	if _, ok := c[table]; !ok && (len(c) == maxTables || len(table) > 256) {
		return fmt.Errorf("%w: more than %d tables, or a name of over 256 bytes", infile.ErrLimit, maxTables)
	}
	c[strings.Clone(table)]++
	return nil
}

// Report warns of the tables that are left out, and fails if that is all of them.
func (c Counts) Report(f *infile.File, want string, wanted func(table string) bool) error {
	var others []string
	for _, name := range slices.Sorted(maps.Keys(c)) {
		if !wanted(name) {
			others = append(others, fmt.Sprintf("%s (%s)", infile.Quote(name), infile.Count(c[name], "route")))
		}
	}
	if others == nil {
		return nil
	}
	list := strings.Join(others[:min(len(others), 20)], ", ")
	if len(others) > 20 {
		list += ", ..."
	}
	if len(others) == len(c) {
		return f.Errorf("no routes in table %s; the file has %s", infile.Quote(want), list)
	}
	f.Warnf("using table %s, and leaving out %s", infile.Quote(want), list)
	return nil
}

// Default is the name of the table that is in no VRF.
const Default = "default"

// vrfOf returns the VRF that a table belongs to. Junos and BIRD have a table for
// each family, and every vendor has its own word for the default.
func vrfOf(table string) string {
	lower := strings.ToLower(table)
	for _, family := range [...]string{".inet.0", ".inet6.0"} {
		if end := len(table) - len(family); end > 0 && strings.EqualFold(table[end:], family) {
			return vrfOf(table[:end])
		}
	}
	switch lower {
	case "", Default, "global", "main", "254", "local", "255", "master", "master4", "master6", "inet.0", "inet6.0", "default-ip-routing-table":
		return Default
	}
	return table
}

// Chooser keeps the rows of one VRF or table. Without a wish, that is the
// default one, or else the only one. Make one with [NewChooser].
type Chooser[Row any] struct {
	want   string
	counts Counts
	vrf    string // of rows, for want of a wish
	rows   []Row
}

// NewChooser returns a Chooser for the VRF or table want, which may be empty.
func NewChooser[Row any](want string) *Chooser[Row] {
	return &Chooser[Row]{want: want, counts: Counts{}}
}

func (c *Chooser[Row]) wants(table string) bool {
	switch {
	case c.want == "":
		return vrfOf(table) == c.vrf
	case slices.Contains([]string{Default, "global", "main", "master"}, strings.ToLower(c.want)):
		return vrfOf(table) == Default
	}
	return table == c.want || vrfOf(table) == c.want
}

// Add offers a row of the given table.
func (c *Chooser[Row]) Add(table string, row Row) error {
	table = cmp.Or(table, Default)
	if err := c.counts.Add(table); err != nil {
		return err
	}
	if vrf := vrfOf(table); c.want == "" && (c.vrf == "" || vrf == Default && c.vrf != Default) {
		c.vrf, c.rows = strings.Clone(vrf), nil
	}
	if c.wants(table) {
		c.rows = append(c.rows, row)
	}
	if len(c.rows) > MaxRoutes {
		return ErrTooManyRoutes
	}
	return nil
}

// Rows returns the chosen rows in the order given, and reports the choice.
func (c *Chooser[Row]) Rows(f *infile.File) ([]Row, error) {
	if c.want == "" && c.vrf != "" && c.vrf != Default {
		for table := range c.counts {
			if !c.wants(table) {
				return nil, c.counts.Report(f, Default, func(string) bool { return false })
			}
		}
		f.Warnf("using table %s, the only one with routes", infile.Quote(c.vrf))
	}
	return c.rows, c.counts.Report(f, cmp.Or(c.want, c.vrf), c.wants)
}
