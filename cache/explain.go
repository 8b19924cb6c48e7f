package cache

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// Explanation says why an address hits or misses. It is a plain value, and
// the zero Explanation is a miss for no address.
type Explanation struct {
	Addr   netip.Addr
	Result Result
	// Entry is the longest entry that contains Addr, and Route the longest
	// route. Where there is none, the prefix is not valid.
	Entry plan.Entry
	Route fib.Route
	// Reason is for people, and its wording may change.
	Reason string
}

// String returns the explanation as one line.
func (e Explanation) String() string {
	s := fmt.Sprintf("%v: %v: %s", e.Addr, e.Result, e.Reason)
	if e.Entry.Prefix.IsValid() {
		s += fmt.Sprintf("; entry %v", e.Entry.Prefix)
	}
	if e.Route.Prefix.IsValid() {
		s += fmt.Sprintf("; route %v %v", e.Route.Prefix, e.Route.Action)
	}
	return s
}

// Explain says what the entries do with addr, and why. It counts no packet. A
// backend may still pass on a packet that hits, as for an unresolved neighbour.
func (c *Cache) Explain(addr netip.Addr) Explanation {
	addr = cidr.Addr(addr)
	x := Explanation{Addr: addr}
	x.Route, _ = c.table.LookupRoute(addr)
	declined := x.Route.Action.Cacheable() && !c.supports(x.Route.Action)
	host := netip.PrefixFrom(addr, addr.BitLen())
	abstains := c.abstains()

	c.mu.Lock()
	defer c.mu.Unlock()
	match, found := c.engine.Lookup(addr)
	x.Entry = match.Entry
	bypass := cmp.Or(c.health.reason(), abstains)
	if found && bypass == nil {
		x.Result = Hit
		if match.Punt() {
			x.Result = Punt
		}
	}
	switch action := x.Route.Action; {
	case bypass != nil:
		x.Reason = "the cache is bypassed: " + bypass.Error()
	case x.Result == Hit && c.pinned.Covers(host):
		x.Reason = "pinned"
	case x.Result == Hit && match.Admitted:
		x.Reason = "admitted since the last refresh"
	case x.Result == Hit:
		x.Reason = "chosen by the planner"
	case action.IsZero():
		x.Reason = "no route"
	case !action.Cacheable():
		x.Reason = action.Kind().String() + " routes are never hits"
	case declined:
		x.Reason = "the backend cannot carry out the action"
	case c.engine.Routes.Excluded.Covers(host):
		x.Reason = "excluded"
	case match.Demoted:
		x.Reason = "a route changed since the last refresh"
	default:
		x.Reason = "not chosen by the last refresh"
	}
	return x
}

// Entries returns a copy of the installed entries, in prefix order. Like
// [Cache.Explain], it never waits for the backend.
func (c *Cache) Entries() []plan.Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.engine.Entries()
}
