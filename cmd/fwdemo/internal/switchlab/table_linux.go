package switchlab

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"syscall"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

const (
	routesPerFamily = 1500
	destinations    = 1000
)

// table is what the upstream announces: a made-up Internet with routes several
// levels deep. It is the model that packets and entries are checked against.
type table struct {
	rng    *rand.Rand
	routes map[netip.Prefix]int // to the index of a sink
	busy   []netip.Addr         // the destinations, the busiest first
}

func newTable() *table {
	t := &table{rng: rand.New(rand.NewPCG(1, 2)), routes: map[netip.Prefix]int{}}
	for family, space := range internet {
		t.routes[space] = 0
		for len(t.routes) < (family+1)*routesPerFamily {
			t.routes[netip.PrefixFrom(t.addressIn(space), space.Bits()+4+t.rng.IntN(9)).Masked()] = t.rng.IntN(sinks)
		}
	}
	for i := range destinations {
		t.busy = append(t.busy, t.addressIn(internet[i%2]))
	}
	return t
}

// addressIn avoids the ends of every prefix, which may be taken for broadcast or anycast.
func (t *table) addressIn(space netip.Prefix) netip.Addr {
	bytes := space.Addr().AsSlice()
	for bit := space.Bits(); bit < 8*len(bytes)-2; bit++ {
		bytes[bit/8] |= byte(t.rng.IntN(2)) << (7 - bit%8)
	}
	bytes[len(bytes)-1] |= 1
	addr, _ := netip.AddrFromSlice(bytes)
	return addr
}

// route returns the longest match.
func (t *table) route(addr netip.Addr) (prefix netip.Prefix, sink int) {
	for bits := addr.BitLen(); bits >= 0; bits-- {
		prefix = netip.PrefixFrom(addr, bits).Masked()
		if sink, ok := t.routes[prefix]; ok {
			return prefix, sink
		}
	}
	return netip.Prefix{}, -1
}

func (t *table) sorted() (routes []fib.Route) {
	for _, prefix := range slices.SortedFunc(maps.Keys(t.routes), cidr.Compare) {
		gateway := addresses(bridged, firstSink+t.routes[prefix])[prefix.Addr().BitLen()/128].Addr()
		routes = append(routes, fib.Route{Prefix: prefix, Action: fib.Via(fib.NextHop{Gateway: gateway})})
	}
	return routes
}

// upstreamConfig has one session that gives the router the table, and one that
// puts whatever the switch tells it in the kernel.
const upstreamConfig = `router id 198.18.0.4;
ipv4 table heard4;
ipv6 table heard6;
protocol device {}
protocol kernel { ipv4 { table heard4; export all; }; }
protocol kernel { ipv6 { table heard6; export all; }; }
template bgp peer { local 198.18.0.4 as 64513; passive; graceful restart off; error wait time 1, 1; }
protocol bgp to_router from peer {
  neighbor 198.18.0.2 as 64512;
  ipv4 { table master4; import none; export all; next hop keep; };
  ipv6 { table master6; import none; export all; next hop keep; };
}
protocol bgp from_switch from peer {
  neighbor 198.18.0.1 as 64512;
  ipv4 { table heard4; import all; export none; };
  ipv6 { table heard6; import all; export none; };
}
protocol static { ipv4 { table master4; }; %s }
protocol static { ipv6 { table master6; }; %s }
`

// CarelessPeer is for the end of [SwitchConfig]. It exports every route to the upstream.
const CarelessPeer = `protocol bgp upstream {
  local 198.18.0.1 as 64512;
  neighbor 198.18.0.4 as 64513;
  connect delay time 1; connect retry time 1; error wait time 1, 1;
  ipv4 { import none; export all; };
  ipv6 { import none; export all; };
}
`

func (t *table) config() string {
	var families [2]strings.Builder
	for _, r := range t.sorted() {
		fmt.Fprintf(&families[r.Prefix.Addr().BitLen()/128], "route %v via %v;\n", r.Prefix, r.Action)
	}
	return fmt.Sprintf(upstreamConfig, &families[0], &families[1])
}

func (n *Network) startUpstream() (err error) {
	n.upstreamDaemon, err = n.StartBIRD(n.upstream, "upstream", n.table.config())
	return err
}

// Routes returns how many routes the upstream announces.
func (n *Network) Routes() int { return len(n.table.routes) }

// changed is how many of the busiest destinations each change is aimed at.
const changed = 20

// AnnounceSpecifics gives each of the busiest destinations a more specific route
// to another sink. It needs an upstream whose routes have been seen to arrive.
func (n *Network) AnnounceSpecifics() error {
	for _, addr := range n.table.busy[:changed] {
		prefix, sink := n.table.route(addr)
		n.table.routes[netip.PrefixFrom(addr, min(prefix.Bits()+2, addr.BitLen())).Masked()] = (sink + 1) % sinks
	}
	return n.reloadUpstream()
}

// Withdraw takes away the routes of each of the busiest destinations, until one
// to another sink is uncovered. It needs the same as [Network.AnnounceSpecifics].
func (n *Network) Withdraw() error {
	for _, addr := range n.table.busy[:changed] {
		prefix, was := n.table.route(addr)
		for sink := was; sink == was && !slices.Contains(internet, prefix); prefix, sink = n.table.route(addr) {
			delete(n.table.routes, prefix)
		}
	}
	return n.reloadUpstream()
}

func (n *Network) reloadUpstream() error {
	if err := n.writeBIRDConfig("upstream", n.table.config()); err != nil {
		return err
	}
	return n.upstreamDaemon.Signal(syscall.SIGHUP)
}
