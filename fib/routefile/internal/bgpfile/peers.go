package bgpfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/infile"
)

const (
	maxPeers    = 1 << 16
	maxLogBytes = 1 << 30 // about 200 million events
	maxMerits   = 1 << 22

	// A route collector has dozens of peers, and an edge router a few.
	fewPeers = 16
)

// Options says whose routes to read. The zero Options picks the peer with the most.
type Options struct {
	Peer   netip.Addr
	All    bool             // the best path over all peers; overrides Peer
	OnPeer func(netip.Addr) // if set, is told which peer was picked
}

// peers takes the events of a BGP file and passes on those of one peer, or of all.
type peers struct {
	names
	want    netip.Addr // if valid, its events go straight to live
	all     bool       // everyone's do
	live    *rib
	known   map[netip.Addr]*peer
	size    int // of all logs
	omitted infile.Omissions

	dumped   bool // the file has a table dump
	policied bool // which has local preferences or routes of the writer's own
	rivals   int  // dumped paths that lost to another of the same peer
}

type peer struct {
	addr          netip.Addr
	log           eventLog
	announcements int
	lastDumped    announcement

	faults     int
	firstFault error
	distrusted bool
}

// announcement is a path as a file gives it. An invalid next hop, or one that
// stands for none, makes an unnamed route.
type announcement struct {
	prefix  netip.Prefix
	nextHop netip.Addr
	merit   merit
	id      uint32
	addPath bool
	dumped  bool
}

// read passes on the wanted changes from those that scan finds.
func read(f *infile.File, opts Options, emit tables.Sink, scan func(*peers) error) error {
	p := &peers{all: opts.All, known: map[netip.Addr]*peer{}, omitted: infile.Omissions{}}
	if !p.all {
		p.want = cidr.Addr(opts.Peer)
	}
	p.merits.number(merit{})
	p.live = &rib{names: &p.names, emit: emit, quiet: p.all}
	if err := scan(p); err != nil {
		return err
	}
	f.WarnOf(p.omitted)
	list := slices.SortedFunc(maps.Values(p.known), func(a, b *peer) int {
		return cmp.Or(cmp.Compare(b.announcements, a.announcements), cmp.Compare(len(b.log.events), len(a.log.events)), a.addr.Compare(b.addr))
	})
	switch {
	case p.want.IsValid() && p.known[p.want] == nil:
		return f.Errorf("no routes or updates from peer %v; the file has %s", p.want, listPeers(list))
	case p.all && !p.dumped && len(list) > 1:
		f.Warnf("the file has no table dump, so a best path is the best of those that its updates name")
	case !p.all && !p.want.IsValid() && len(list) > 0:
		if err := p.pick(f, list, opts.OnPeer); err != nil {
			return f.Errorf("%w", err)
		}
	}
	if err := p.reportFaults(f, list); err != nil {
		return f.Errorf("%w", err)
	}
	if p.rivals > 0 {
		f.Warnf("prefixes that a dump lists again for the same peer, where the better path counts: %d", p.rivals)
	}
	p.live.warn(f)
	return nil
}

// pick replays the peer with the most routes.
func (p *peers) pick(f *infile.File, list []*peer, onPeer func(netip.Addr)) error {
	chosen := list[0]
	if len(list) > 1 {
		var routes int
		var err error
		if chosen, routes, err = mostRoutes(list); err != nil {
			return err
		}
		f.Warnf("using peer %v, which has the most routes (%d); the file has %s", chosen.addr, routes, listPeers(list))
		if p.dumped && (p.policied || len(list) <= fewPeers) {
			f.Warnf("this looks like a router's own dump, and one peer's view is not its table: that has more next hops, " +
				"and needs a larger cache; --peer all takes the best path over all peers")
		}
	}
	if chosen.firstFault != nil {
		return chosen.firstFault
	}
	if onPeer != nil {
		onPeer(chosen.addr)
	}
	if err := chosen.log.replay(p.live); err != nil {
		return fmt.Errorf("peer %v: %w", chosen.addr, err)
	}
	return nil
}

// reportFaults fails if the bad records leave nothing to read.
func (p *peers) reportFaults(f *infile.File, list []*peer) error {
	faulty := slices.DeleteFunc(slices.Clone(list), func(e *peer) bool { return e.faults == 0 })
	if len(faulty) == 0 {
		return nil
	}
	if len(p.live.paths) == 0 && !p.want.IsValid() {
		return faulty[0].firstFault
	}
	count, whose := 0, "other peers' "
	for _, e := range faulty {
		count += e.faults
		if e.distrusted {
			f.Warnf("left out all routes of peer %v, whose prefixes cannot be told from path identifiers", e.addr)
		}
	}
	if p.all {
		whose = ""
	}
	f.Warnf("left out %sbad records: %d, from %s; such as %v", whose, count, listPeers(faulty), faulty[0].firstFault)
	return nil
}

func listPeers(list []*peer) string {
	const most = 8
	var names []string
	for _, e := range list[:min(most, len(list))] {
		names = append(names, e.addr.String())
	}
	if len(list) > most {
		names = append(names, "...")
	}
	return strings.TrimSuffix(infile.Count(len(list), "peer")+": "+strings.Join(names, ", "), ": ")
}

// mostRoutes takes peers with the most announcements first.
func mostRoutes(list []*peer) (best *peer, routes int, err error) {
	for _, e := range list {
		if best != nil && e.announcements <= routes {
			break
		}
		var count rib
		if err := e.log.replay(&count); err != nil {
			return nil, 0, fmt.Errorf("peer %v: %w", e.addr, err)
		}
		if best == nil || len(count.paths) > routes {
			best, routes = e, len(count.paths)
		}
	}
	return best, routes, nil
}

func (p *peers) peer(addr netip.Addr) (*peer, error) {
	if !p.all { // where a zone tells apart the peers on different links
		addr = cidr.Addr(addr)
	}
	addr = addr.Unmap()
	e := p.known[addr]
	if e == nil {
		if len(p.known) == maxPeers {
			return nil, fmt.Errorf("%w: more than %d peers", infile.ErrLimit, maxPeers)
		}
		e = &peer{addr: addr}
		p.known[addr] = e
	}
	return e, nil
}

// reject takes a fault in what a peer sent, also as placed in the file. It
// returns the fault if reading cannot go on.
func (p *peers) reject(addr netip.Addr, fault, placed error) error {
	e, err := p.peer(addr)
	if err != nil || e.addr == p.want || errors.Is(fault, infile.ErrLimit) {
		return cmp.Or(err, fault)
	}
	e.faults++
	e.firstFault = cmp.Or(e.firstFault, placed)
	if p.all && errors.Is(fault, errUnmarkedAddPath) && !e.distrusted {
		// Its other messages may have parsed by chance.
		err = p.add(e, sessionEnd, announcement{})
		e.distrusted = true
	}
	return err
}

// startDump keeps the paths of a dump from vying with those of an earlier one.
func (p *peers) startDump() {
	for _, e := range p.known {
		e.lastDumped = announcement{}
	}
}

func (p *peers) announce(from speaker, a announcement) error {
	if p.all && from.addr.IsLinkLocalUnicast() && from.id.IsValid() {
		from.addr = from.addr.WithZone(from.id.String())
	}
	e, err := p.peer(from.addr)
	if err != nil {
		return err
	}
	a.merit.own = from.addr.IsUnspecified()
	p.policied = p.policied || a.merit.own || a.merit.localPref != defaultLocalPref
	if !p.all {
		a.merit = a.merit.withinPeer()
	}
	if a.dumped {
		p.dumped = true
		// Without add-path, two sessions or tables can share a peer's address.
		if last := e.lastDumped; last.prefix == a.prefix && last.id == a.id {
			if !p.want.IsValid() || e.addr == p.want {
				p.rivals++
			}
			if last.merit.compareEarly(a.merit) <= 0 {
				return nil
			}
		}
		e.lastDumped = a
	}
	if !p.all && !a.addPath {
		a.merit = merit{} // which takes no room in a log
	}
	switch a.nextHop = a.nextHop.Unmap(); {
	case a.nextHop.IsUnspecified(), a.nextHop == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		a.nextHop = netip.Addr{}
	case p.all && a.nextHop.IsLinkLocalUnicast() && a.nextHop.Zone() == "":
		// Two peers may have one link-local address, each on its own link.
		a.nextHop = a.nextHop.WithZone(cmp.Or(e.addr.Zone(), e.addr.String()))
	}
	e.announcements++
	return p.add(e, announce, a)
}

func (p *peers) withdraw(addr netip.Addr, prefix netip.Prefix, id uint32) error {
	e, err := p.peer(addr)
	if err != nil {
		return err
	}
	return p.add(e, withdraw, announcement{prefix: prefix, id: id})
}

// changeState withdraws all of a peer's routes if its session has ended.
func (p *peers) changeState(addr netip.Addr, before, after int) error {
	const established = 6
	e := p.known[cidr.Addr(addr)]
	if before != established || after == established || e == nil {
		return nil
	}
	return p.add(e, sessionEnd, announcement{})
}

func (p *peers) add(from *peer, op operation, a announcement) error {
	if op != announce {
		from.lastDumped = announcement{}
	}
	if p.want.IsValid() && from.addr != p.want || from.distrusted {
		return nil
	}
	e := event{op: op, path: path{id: a.id, hop: p.hops.number(a.nextHop), merit: p.merits.number(a.merit)}}
	if op != sessionEnd {
		prefix, err := cidr.Prefix(a.prefix)
		if err != nil {
			return err
		}
		e.prefix = p.prefixes.number(prefix)
	}
	switch {
	case max(len(p.prefixes.values), len(p.hops.values)) > tables.MaxRoutes:
		return tables.ErrTooManyRoutes
	case len(p.merits.values) > maxMerits:
		return fmt.Errorf("%w: more than %d kinds of path", infile.ErrLimit, maxMerits)
	case p.all:
		e.peer = p.speakers.number(from.addr)
		return p.live.apply(e)
	case p.want.IsValid():
		return p.live.apply(e)
	}
	if p.size += from.log.append(e); p.size > maxLogBytes {
		return fmt.Errorf("%w: too many routes and updates to compare the peers; name one", infile.ErrLimit)
	}
	return nil
}
