package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
)

// Instance is what a server answers for. Its functions may be nil, and are
// called from any goroutine.
type Instance struct {
	// Command tells it from other instances, as in "run --interfaces eth0".
	Command string
	Table   *fib.Table
	Cache   *cache.Cache
	// Status and Explain complete what the table and the cache have to say.
	Status  func(*Status)
	Explain func(context.Context, *Explanation)
	// Obstacle says why the backend cannot send the packets for an address, or
	// for any if that is zero, to a next hop. It returns "" if it can.
	Obstacle func(to netip.Addr, hop fib.NextHop) string
}

// An inquiry makes one answer.
type inquiry struct {
	Instance
	to      netip.Addr // the address that it is about, if any
	devices map[int]string
	entries map[fib.Action]Entry // without their prefixes
	hops    map[fib.NextHop]NextHop
}

func (i Instance) inquire() *inquiry {
	q := &inquiry{i, netip.Addr{}, map[int]string{}, map[fib.Action]Entry{}, map[fib.NextHop]NextHop{}}
	devices, _ := net.Interfaces() // one without a name is shown by its index
	for _, d := range devices {
		q.devices[d.Index] = d.Name
	}
	return q
}

func (q *inquiry) status(started time.Time) Status {
	stats := q.Cache.Stats()
	s := Status{
		Command: q.Command, PID: os.Getpid(), UptimeSeconds: time.Since(started).Seconds(),
		Routes: q.Table.Len(), Slots: stats.Slots, UsedSlots: stats.UsedSlots,
		HitEntries: stats.HitEntries, PuntEntries: stats.PuntEntries, Refreshes: stats.Refreshes,
		Hits: stats.Hits, Punts: stats.Punts, Misses: stats.Misses, HitRatio: stats.HitRatio(),
		Errors: stats.Errors, Bypassed: stats.Bypass != nil, Bypasses: bypasses(stats.Bypass),
	}
	if stats.LastError != nil {
		s.LastError = stats.LastError.Error()
	}
	seen := map[fib.NextHop]bool{}
	for _, e := range q.Cache.Entries() {
		for _, hop := range e.Action.NextHops() {
			hop.Weight = 0
			if h := q.nextHop(hop, e.Action); h.Obstacle != "" && !seen[hop] {
				s.NextHops = append(s.NextHops, h)
			}
			seen[hop] = true
		}
	}
	if q.Status != nil {
		q.Status(&s)
	}
	return s
}

// Curable is a reason for a bypass that does not end by itself.
type Curable interface {
	error
	// Cure says what to do about it.
	Cure() string
}

func bypasses(reason error) []Bypass {
	if reason == nil {
		return []Bypass{}
	}
	b := Bypass{AllPackets, reason.Error(), "none is needed: it ends by itself once the reason has gone"}
	if curable, ok := errors.AsType[Curable](reason); ok {
		b.Cure = curable.Cure()
	}
	return []Bypass{b}
}

func (q *inquiry) allEntries() Entries {
	all := Entries{[]Entry{}}
	for _, e := range q.Cache.Entries() {
		all.Entries = append(all.Entries, *q.entry(e.Prefix, e.Action))
	}
	return all
}

func (q *inquiry) explain(ctx context.Context, addr netip.Addr) Explanation {
	found := q.Cache.Explain(addr)
	q.to = found.Addr
	x := Explanation{
		Address: found.Addr, Result: found.Result.String(), Reason: found.Reason,
		Route: q.entry(found.Route.Prefix, found.Route.Action), Entry: q.entry(found.Entry.Prefix, found.Entry.Action),
		NextHops: []NextHop{}, Bypasses: bypasses(q.Cache.Stats().Bypass),
	}
	unusable := 0
	for _, hop := range found.Route.Action.NextHops() {
		h := q.nextHop(hop, found.Route.Action)
		x.NextHops = append(x.NextHops, h)
		if h.Obstacle != "" {
			unusable++
		}
	}
	switch {
	case found.Result != cache.Hit || unusable == 0:
	case unusable == len(x.NextHops):
		x.Result, x.Reason = cache.Punt.String(), "it has an entry, but no next hop that can be used"
	default:
		x.Reason += ", but the flows of a next hop that cannot be used are punted"
	}
	if q.Explain != nil {
		q.Explain(ctx, &x)
	}
	return x
}

// entry describes an entry or a route, or returns nil if there is none.
func (q *inquiry) entry(prefix netip.Prefix, action fib.Action) *Entry {
	if !prefix.IsValid() {
		return nil
	}
	e, known := q.entries[action]
	if !known {
		e = q.describe(action)
		q.entries[action] = e
	}
	e.Prefix = prefix
	return &e
}

func (q *inquiry) describe(action fib.Action) (e Entry) {
	if action.IsZero() {
		return Entry{Punt: true}
	}
	var hops []string
	for _, hop := range action.NextHops() {
		h := q.nextHop(hop, action)
		hops = append(hops, h.String())
		if e.Obstacle == "" {
			e.Obstacle = h.Obstacle
		}
	}
	e.NextHop = strings.Join(hops, ",")
	if len(hops) == 0 {
		e.NextHop = action.String()
	} else if action.Kind() != fib.Forward {
		e.NextHop = action.Kind().String() + " " + e.NextHop
	}
	return e
}

// nextHop describes one of the next hops of an action.
func (q *inquiry) nextHop(hop fib.NextHop, of fib.Action) NextHop {
	if h, known := q.hops[hop]; known {
		return h
	}
	h := NextHop{Gateway: hop.Gateway, Device: q.devices[hop.Interface], Label: hop.Label, Weight: hop.Weight}
	if h.Device == "" && hop.Interface != 0 {
		h.Device = fmt.Sprint("if", hop.Interface)
	}
	if q.Obstacle != nil && of.Kind() == fib.Forward {
		h.Obstacle = q.Obstacle(q.to, hop)
	}
	q.hops[hop] = h
	return h
}
