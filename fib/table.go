package fib

import (
	"iter"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotfib/hotfib/lpm"
)

// Route is a prefix and what to do with its packets. It is a plain value, and
// the zero Route is no route.
type Route struct {
	Prefix netip.Prefix
	Action Action
}

// Table is a full forwarding table for IPv4 and IPv6.
//
// The zero Table is empty and ready. It must not be copied after first use. All
// methods are safe for concurrent use: changes take turns, and reads never wait
// for them.
type Table struct {
	routes lpm.Table[Action]

	mu        sync.Mutex // held through a change and its notifications
	watchers  watchList
	suspended error

	due atomic.Pointer[time.Time] // see Vouch
}

// Len returns the number of routes.
func (t *Table) Len() int { return t.routes.Len() }

// Lookup returns the action of the longest route that contains addr. It does
// not allocate.
func (t *Table) Lookup(addr netip.Addr) (Action, bool) { return t.routes.Lookup(addr) }

// LookupBatch looks up addrs[i] into actions[i] and found[i], for as many
// addresses as all three slices have room for. It is faster than a loop.
func (t *Table) LookupBatch(addrs []netip.Addr, actions []Action, found []bool) {
	t.routes.LookupBatch(addrs, actions, found)
}

// LookupBatch4 is [Table.LookupBatch] for IPv4 addresses as they are in a
// packet, and the fastest way to look them up.
func (t *Table) LookupBatch4(addrs [][4]byte, actions []Action, found []bool) {
	t.routes.LookupBatch4(addrs, actions, found)
}

// LookupBatch6 is [Table.LookupBatch4] for IPv6. An IPv4-mapped address is IPv4.
func (t *Table) LookupBatch6(addrs [][16]byte, actions []Action, found []bool) {
	t.routes.LookupBatch6(addrs, actions, found)
}

// LookupRoute returns the longest route that contains addr.
func (t *Table) LookupRoute(addr netip.Addr) (Route, bool) {
	prefix, action, ok := t.routes.LookupPrefix(addr)
	return Route{prefix, action}, ok
}

// Get returns the action of the route with exactly this prefix.
func (t *Table) Get(prefix netip.Prefix) (Action, bool) { return t.routes.Get(prefix) }

// All yields every route in the order of [netip.Prefix.Compare]. Beside a
// change it is no snapshot: a route that changes meanwhile may appear in either
// state, and every other route appears once.
func (t *Table) All() iter.Seq2[netip.Prefix, Action] { return t.routes.All() }

// Subnets is like [Table.All] for the routes within prefix, itself included.
func (t *Table) Subnets(prefix netip.Prefix) iter.Seq2[netip.Prefix, Action] {
	return t.routes.Subnets(prefix)
}

// Supernets yields the routes that cover prefix, itself included, longest first.
func (t *Table) Supernets(prefix netip.Prefix) iter.Seq2[netip.Prefix, Action] {
	return t.routes.Supernets(prefix)
}

// Clone returns a table with the same routes, as they were between two calls
// that change them. It has no watchers and is not suspended. A [Watcher] must
// not call it.
func (t *Table) Clone() *Table {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := new(Table)
	_ = c.routes.Load(t.routes.All()) // a table holds only valid prefixes
	return c
}
