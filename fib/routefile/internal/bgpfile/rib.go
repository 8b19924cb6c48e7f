package bgpfile

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
)

type operation uint8

const (
	announce operation = iota
	withdraw
	sessionEnd
)

// event is what a peer did, with prefixes and next hops by their numbers.
type event struct {
	op     operation
	prefix uint32
	path
}

// path is one way to a prefix, with its parts by their numbers. One peer has
// several only with add-path.
type path struct{ peer, id, hop, merit uint32 }

// names has what the numbers in events stand for.
type names struct {
	prefixes numbering[netip.Prefix]
	hops     numbering[netip.Addr]
	speakers numbering[netip.Addr]
	merits   numbering[merit]
}

// rib is the paths of one peer, or of all. It turns their events into changes of
// the best routes. The zero rib only keeps the paths.
type rib struct {
	paths map[uint32][]path
	total int

	*names
	emit    tables.Sink
	quiet   bool // a change that leaves the best next hop as it is says nothing
	actions map[uint32]fib.Action

	sessionEnds int
}

func (r *rib) apply(e event) error {
	if e.op != sessionEnd {
		return r.change(e)
	}
	r.sessionEnds++
	var prefixes []uint32
	for prefix, paths := range r.paths {
		if slices.ContainsFunc(paths, func(p path) bool { return p.peer == e.peer }) {
			prefixes = append(prefixes, prefix)
		}
	}
	slices.Sort(prefixes)
	for _, prefix := range prefixes {
		e.prefix = prefix
		if err := r.change(e); err != nil {
			return err
		}
	}
	return nil
}

func (r *rib) change(e event) error {
	paths := r.paths[e.prefix]
	before := r.bestHop(paths)
	r.total -= len(paths)
	paths = slices.DeleteFunc(paths, func(p path) bool { return p.peer == e.peer && (p.id == e.id || e.op == sessionEnd) })
	if e.op == announce {
		paths = append(paths, e.path)
	}
	r.total += len(paths)
	switch {
	case len(paths) > tables.MaxPaths:
		return tables.ErrTooManyPaths
	case r.total > 2*tables.MaxRoutes:
		return fmt.Errorf("%w: more than %d paths", infile.ErrLimit, 2*tables.MaxRoutes)
	case len(paths) == 0:
		delete(r.paths, e.prefix)
	case r.paths == nil:
		r.paths = map[uint32][]path{e.prefix: paths}
	default:
		r.paths[e.prefix] = paths
	}
	after := r.bestHop(paths)
	if r.emit == nil || r.quiet && after == before {
		return nil
	}
	change := fib.Change{Prefix: r.prefixes.values[e.prefix]}
	if after >= 0 {
		change.Action = r.action(uint32(after))
	}
	return r.emit(change, true)
}

// bestHop returns the number of the best path's next hop, or -1.
func (r *rib) bestHop(paths []path) int64 {
	if len(paths) == 0 || r.emit == nil {
		return -1
	}
	best, _ := r.best(paths)
	return int64(best.hop)
}

func (r *rib) action(hop uint32) fib.Action {
	gateway := r.hops.values[hop]
	if !gateway.IsValid() {
		return fib.Unnamed()
	}
	if r.actions == nil {
		r.actions = map[uint32]fib.Action{}
	}
	if r.actions[hop].IsZero() {
		r.actions[hop] = fib.Via(fib.NextHop{Gateway: gateway})
	}
	return r.actions[hop]
}

// warn reports the choices behind the table as it stands.
func (r *rib) warn(f *infile.File) {
	if r.sessionEnds > 0 {
		f.Warnf("a session ended %s, which withdrew all its peer's routes", infile.Count(r.sessionEnds, "time"))
	}
	if r.total > len(r.paths) {
		f.Warnf("left out paths behind a better one for the same prefix: %d", r.total-len(r.paths))
	}
	unnamed, ties := 0, 0
	for _, paths := range r.paths {
		best, tied := r.best(paths)
		if !r.hops.values[best.hop].IsValid() {
			unnamed++
		}
		if tied {
			ties++
		}
	}
	if unnamed > 0 {
		f.Warnf("routes without a next hop, each taken to have its own: %d", unnamed)
	}
	if ties > 0 {
		f.Warnf("prefixes whose peers tie in all but their identifiers, where the router may go by IGP cost or age, or use several: %d", ties)
	}
}
