package kernel

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

var (
	errSpoiled = errors.New("the table came into doubt during the dump")
	errChurn   = errors.New("routes are being deleted too fast for a whole dump")
)

// sweep compares the stores with a dump, and corrects them.
//
// A dump is no snapshot, and nothing says whether an event came before or after
// its prefix was dumped. So a sweep believes the dump only for the prefixes
// that no event touches meanwhile. In the background, the others go on following
// their events. In a recovery, where the stores cannot be trusted, the others
// become unsure and are left to the next sweep.
type sweep struct {
	number   uint32
	recovery bool
	spoiled  bool // the table came into doubt again
	// repeating is set while a table is being dumped once more.
	repeating bool
	touched   map[netip.Prefix]bool
	// differing holds what a background sweep has found to differ from the
	// stores. It is not believed before the causes of its time are all known.
	differing map[netip.Prefix]*group
	causes    []cause
	// deleted has the place of each route that an event has deleted.
	deleted  []netip.Addr
	previous dumped
}

type dumped struct {
	prefix netip.Prefix
	single *group
}

// see takes in a dumped route.
func (w *sweep) see(s *store, p netip.Prefix, single *group) {
	e := s.prefixes.get(p)
	if w.touched[p] {
		if e.group == s.unsure {
			s.setUnsure(p, single.local())
		}
		return
	}
	g := w.differing[p]
	if g == nil && e.sweep == w.number {
		g = e.group
	}
	twin := w.previous == dumped{p, single}
	w.previous = dumped{p, single}
	if w.repeating && g != nil {
		// A route that the last dump skipped has no known place among the others.
		if twin || !g.has(single.routes[0]) {
			w.touched[p] = true
			s.setUnsure(p, g.local() || single.local())
		}
		return
	}
	// A route that comes twice may be two, which IPv6 allows. If the dump only
	// repeated itself, the tie changes no answer and its next event ends it.
	if g = s.extend(g, single); g == e.group || w.recovery {
		s.set(p, entry{g, w.number})
		delete(w.differing, p)
	} else {
		w.differing[p] = g
	}
}

// commit corrects a store that has been dumped in full.
func (w *sweep) commit(s *store) {
	for p := range s.prefixes.where(func(e entry) bool { return e.sweep != w.number }) {
		if !w.touched[p] && w.differing[p] == nil {
			s.set(p, entry{})
		}
	}
	for p, g := range w.differing {
		switch {
		case w.touched[p] || p.Addr().Is4() != (s.family == unix.AF_INET):
		case slices.ContainsFunc(w.causes, func(c cause) bool { return c.affects(s.family, g) }):
			s.setUnsure(p, g.local())
		default:
			s.set(p, entry{g, w.number})
		}
	}
}

// runSweep sweeps the given stores, following events all the while.
func (f *follower) runSweep(ctx context.Context, stores []*store) error {
	f.sweeps++
	w := &sweep{number: f.sweeps, recovery: f.doubt != nil, touched: map[netip.Prefix]bool{}, differing: map[netip.Prefix]*group{}}
	if w.recovery {
		network, err := readNetwork(f.queries)
		if err != nil {
			return err
		}
		f.network, f.sideTables = network, nil
	}
	f.policyStale = true
	f.sweep = w
	defer func() { f.sweep = nil }()
	for _, s := range stores {
		for _, table := range []uint8{unix.RT_TABLE_LOCAL, unix.RT_TABLE_MAIN} {
			if err := f.dumpWhole(ctx, s, table); err != nil {
				return fmt.Errorf("reading %s routes: %w", familyName(s.family), err)
			}
		}
	}
	f.sweep = nil
	for _, s := range stores {
		w.commit(s)
	}
	if w.recovery {
		f.recover(ctx, w.causes)
	} else {
		f.publishChanges()
	}
	return nil
}

// dumpWhole dumps a table until no route can have been skipped.
func (f *follower) dumpWhole(ctx context.Context, s *store, table uint8) error {
	w := f.sweep
	var unseen []seam
	for pass := range 2 * len(f.pagers) {
		w.repeating = pass > 0
		causes, deleted := len(w.causes), len(w.deleted)
		if err := barrier(f.queries); err != nil {
			return err
		}
		seams, err := f.dump(ctx, f.pagers[pass%len(f.pagers)], s, table)
		if err == nil {
			err = barrier(f.queries)
		}
		f.drain(ctx)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case w.spoiled:
			return errSpoiled
		case err != nil:
			return err
		}
		if len(w.causes) == causes {
			seams = atRisk(seams, w.deleted[deleted:])
		}
		if pass > 0 {
			seams = intersect(unseen, seams)
		}
		if unseen = seams; len(unseen) == 0 {
			return nil
		}
	}
	return errChurn
}

// atRisk returns the seams at which the deletions can have made a dump skip.
func atRisk(seams []seam, deleted []netip.Addr) []seam {
	return slices.DeleteFunc(seams, func(s seam) bool {
		return !slices.ContainsFunc(deleted, func(place netip.Addr) bool {
			return place.Is6() && s.from.Is6() || s.contains(place)
		})
	})
}

// dump reads a table once, and returns the seams.
func (f *follower) dump(ctx context.Context, pager *nlsock.Socket, s *store, table uint8) ([]seam, error) {
	header := make([]byte, unix.SizeofRtMsg)
	header[rtmFamily], header[rtmTable] = s.family, table
	finder := seamFinder{pageSize: pager.PageSize()}
	var r record
	wanted := true
	err := pager.Do(nlsock.Request{
		Kind: unix.RTM_GETROUTE, Dump: true, Body: header,
		Each: func(m nlsock.Message) {
			// A kernel without the family answers with the routes of all others.
			if !wanted || !r.parse(m.Body) || m.Body[rtmFamily] != s.family {
				return
			}
			finder.record(r.place(), len(m.Body))
			if mirrored(r.prefix) {
				f.sweep.see(s, r.prefix, s.single(f.network.body(&r)))
			}
		},
		EndOfPage: func(size int) {
			finder.endOfPage(size)
			f.drain(ctx)
			wanted = !f.sweep.spoiled && ctx.Err() == nil
		},
	})
	if errors.Is(err, unix.ENOENT) { // a table is made with its first route
		err = nil
	}
	return finder.end(), err
}

// mirrored reports whether a table can hold p. It would take an IPv6 prefix
// within ::ffff:0:0/96 for IPv4, and no IPv6 lookup in it lands there.
func mirrored(p netip.Prefix) bool { return !p.Addr().Is4In6() }
