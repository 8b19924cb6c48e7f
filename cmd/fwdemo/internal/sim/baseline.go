package sim

import (
	"container/list"
	"net/netip"
	"slices"
	"sort"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/lpm"
)

// Baseline is a cache of the literature. On every miss it at once installs a
// prefix that is right by itself, in place of the least recently used. It knows
// slots and the width of an entry, and no other limit of a chip.
type Baseline struct {
	Name string
	// prefixFor returns what to install for an address, given its route.
	prefixFor func(table *fib.Table, addr netip.Addr, route fib.Route) netip.Prefix
	// zoned gives short and long prefixes half the slots each.
	zoned bool
}

// Baselines returns them all.
func Baselines() []Baseline {
	return []Baseline{
		{Name: "lru", prefixFor: widestSafe},
		{Name: "lru-merged", prefixFor: widestMerged},
		{Name: "minimal-expansion", prefixFor: minimalExpansion},
		{Name: "multizone", prefixFor: minimalExpansion, zoned: true},
	}
}

// minimalExpansion returns the route or, if it covers others, its widest part
// around addr that covers none.
func minimalExpansion(table *fib.Table, addr netip.Addr, route fib.Route) netip.Prefix {
	longer := func(by int) netip.Prefix { return netip.PrefixFrom(addr, route.Prefix.Bits()+by).Masked() }
	if !coversRoute(table, route.Prefix) {
		return route.Prefix
	}
	return longer(sort.Search(addr.BitLen()-route.Prefix.Bits(), func(by int) bool { return !coversRoute(table, longer(by)) }))
}

// widestSafe returns the widest prefix around addr whose own route, and every
// route within it, has the action of addr.
func widestSafe(table *fib.Table, addr netip.Addr, route fib.Route) netip.Prefix {
	safe := func(bits int) bool {
		prefix := netip.PrefixFrom(addr, bits).Masked()
		for _, action := range table.Subnets(prefix) {
			if action != route.Action {
				return false
			}
		}
		for _, action := range table.Supernets(prefix) {
			return action == route.Action // the longest comes first
		}
		return false
	}
	return netip.PrefixFrom(addr, sort.Search(addr.BitLen(), safe)).Masked()
}

// widestMerged returns the widest prefix around addr that has one answer. That
// may span neighbouring routes which no route with their action covers.
func widestMerged(table *fib.Table, addr netip.Addr, route fib.Route) netip.Prefix {
	prefix := minimalExpansion(table, addr, route)
	for prefix.Bits() > 0 {
		parent := netip.PrefixFrom(addr, prefix.Bits()-1).Masked()
		sibling, upper := halves(parent)
		if sibling == prefix {
			sibling = upper
		}
		if !answersAll(table, sibling, route.Action) {
			break
		}
		prefix = parent
	}
	return prefix
}

// answersAll reports whether every address of prefix has the action.
func answersAll(table *fib.Table, prefix netip.Prefix, action fib.Action) bool {
	if prefix == cidr.Mapped {
		return true // no IPv6 lookup lands there
	}
	if got, _ := table.Lookup(prefix.Addr()); got != action {
		return false
	}
	if !coversRoute(table, prefix) {
		return true
	}
	lower, upper := halves(prefix)
	return answersAll(table, lower, action) && answersAll(table, upper, action)
}

func coversRoute(table *fib.Table, prefix netip.Prefix) bool {
	for route := range table.Subnets(prefix) {
		if route != prefix {
			return true
		}
	}
	return false
}

func halves(p netip.Prefix) (lower, upper netip.Prefix) {
	return netip.PrefixFrom(p.Addr(), p.Bits()+1), netip.PrefixFrom(cidr.Last(p), p.Bits()+1).Masked()
}

// reactiveCache is a Baseline on one card. Its entries never nest.
type reactiveCache struct {
	Baseline
	table    *fib.Table
	capacity plan.Capacity
	entries  lpm.Table[*list.Element]
	zones    [2]zone // for long prefixes, and for short ones
	total    *Total
}

type zone struct {
	recent list.List // of plan.Entry, the last used first
	slots  int
	used   int
}

func newReactiveCache(b Baseline, table *fib.Table, capacity plan.Capacity, total *Total) *reactiveCache {
	c := &reactiveCache{Baseline: b, table: table, capacity: capacity, total: total}
	if b.zoned {
		c.zones[1].slots = capacity.Slots / 2
	}
	c.zones[0].slots = capacity.Slots - c.zones[1].slots
	return c
}

// zoneOf calls a prefix short up to /16 in IPv4, and /32 in IPv6.
func (c *reactiveCache) zoneOf(prefix netip.Prefix) *zone {
	if c.zoned && prefix.Bits() <= min(prefix.Addr().BitLen()/2, 32) {
		return &c.zones[1]
	}
	return &c.zones[0]
}

// match returns the entry for addr, or nil. It counts the weight as wrong if the
// table answers otherwise.
func (c *reactiveCache) match(addr netip.Addr, weight int64) *list.Element {
	element, hit := c.entries.Lookup(addr)
	if want, _ := c.table.Lookup(addr); hit && element.Value.(plan.Entry).Action != want {
		c.total.Wrong += weight
	}
	return element
}

func (c *reactiveCache) send(p Packet) {
	if element := c.match(p.Addr, p.Weight); element != nil {
		c.zoneOf(element.Value.(plan.Entry).Prefix).recent.MoveToFront(element)
		return
	}
	c.total.Misses += p.Weight
	if route, _ := c.table.LookupRoute(p.Addr); route.Action.Cacheable() {
		c.install(plan.Entry{Prefix: c.prefixFor(c.table, p.Addr, route), Action: route.Action})
	}
}

func (c *reactiveCache) install(e plan.Entry) {
	z, width := c.zoneOf(e.Prefix), c.capacity.SlotsFor(e.Prefix)
	if width > z.slots {
		return
	}
	c.forget(e.Prefix) // narrower entries may date from before a route change
	for width > z.slots-z.used {
		c.remove(z.recent.Back())
	}
	_ = c.entries.Insert(e.Prefix, z.recent.PushFront(e)) // the prefix is valid
	z.used += width
	c.total.Writes++
}

// forget removes the entries that overlap prefix.
func (c *reactiveCache) forget(prefix netip.Prefix) {
	var overlapping []*list.Element
	for _, element := range c.entries.Subnets(prefix) {
		overlapping = append(overlapping, element)
	}
	for _, element := range c.entries.Supernets(prefix) {
		overlapping = append(overlapping, element)
	}
	for _, element := range slices.Compact(overlapping) { // the prefix itself is in both
		c.remove(element)
	}
}

func (c *reactiveCache) remove(element *list.Element) {
	prefix := element.Value.(plan.Entry).Prefix
	z := c.zoneOf(prefix)
	z.recent.Remove(element)
	z.used -= c.capacity.SlotsFor(prefix)
	_ = c.entries.Delete(prefix) // the prefix is valid
	c.total.Writes++
}
