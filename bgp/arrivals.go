package bgp

import (
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// arrivals holds a router's table while it arrives. After a flap it stands
// beside the last session's table, so its routes are packed and hold no pointers.
type arrivals struct {
	routes  map[packedPrefix]uint32 // with an index into actions
	actions []fib.Action
	indexes map[fib.Action]uint32
}

// packedPrefix has an IPv4 prefix in its IPv4-mapped form.
type packedPrefix struct {
	addr [16]byte
	bits uint8
}

func pack(p netip.Prefix) packedPrefix {
	return packedPrefix{p.Addr().As16(), uint8(p.Bits() + 128 - p.Addr().BitLen())}
}

func (p packedPrefix) unpack() netip.Prefix {
	prefix, _ := cidr.Prefix(netip.PrefixFrom(netip.AddrFrom16(p.addr), int(p.bits))) // it was valid
	return prefix
}

func newArrivals() *arrivals {
	return &arrivals{routes: map[packedPrefix]uint32{}, indexes: map[fib.Action]uint32{}}
}

func (a *arrivals) apply(c fib.Change) {
	if c.Action.IsZero() {
		delete(a.routes, pack(c.Prefix))
		return
	}
	index, known := a.indexes[c.Action]
	if !known {
		index = uint32(len(a.actions))
		a.actions, a.indexes[c.Action] = append(a.actions, c.Action), index
	}
	a.routes[pack(c.Prefix)] = index
}

// usable counts the routes that can be hits.
func (a *arrivals) usable() (n int) {
	for _, index := range a.routes {
		if a.actions[index].Cacheable() {
			n++
		}
	}
	return n
}

// replace makes the table hold these routes and no others, in one bulk load of
// what differs, which after a flap is little. It uses the arrivals up.
func (a *arrivals) replace(table *fib.Table) error {
	var changes []fib.Change
	for prefix, old := range table.All() {
		switch index, stays := a.routes[pack(prefix)]; {
		case !stays:
			changes = append(changes, fib.Change{Prefix: prefix})
		case a.actions[index] == old:
			delete(a.routes, pack(prefix))
		}
	}
	changes = slices.Grow(changes, len(a.routes))
	for prefix, index := range a.routes {
		changes = append(changes, fib.Change{Prefix: prefix.unpack(), Action: a.actions[index]})
	}
	a.routes = nil
	return table.Apply(changes...)
}
