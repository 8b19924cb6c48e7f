package kernel

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

var seeds = flag.Int("seeds", 4, "how many seeds TestRandomOperations tries")

// The prefixes are few and nested, so that operations collide.
var randomPrefixes = [2][]string{
	{"240.0.0.0/8", "240.0.0.0/12", "240.0.0.0/16", "240.1.0.0/16", "240.1.128.0/17", "240.1.128.7/32", "241.0.0.0/24", "242.0.0.0/31"},
	{"2001:db8:8000::/33", "2001:db8:8000::/40", "2001:db8:8000::/48", "2001:db8:8001::/56", "2001:db8:8001::/57", "2001:db8:8001::7/128", "2001:db8:700::/64"},
}

type operations struct{ *rand.Rand }

func (o operations) pick(choices ...string) string { return choices[o.IntN(len(choices))] }

func (o operations) gateway(family int) string {
	n := 1 + o.IntN(3)
	switch {
	case family == 1:
		return fmt.Sprintf("via 2001:db8:%d::%d dev %s", n, 2+o.IntN(2), linkNames[n])
	case o.IntN(6) == 0:
		return "via inet6 fe80::2 dev " + linkNames[n]
	}
	return fmt.Sprintf("via 198.18.%d.%d dev %s", n, 2+o.IntN(2), linkNames[n])
}

// nexthop returns an id: 1 to 3 are IPv4, 4 to 6 IPv6, and 7 and 8 their groups.
func (o operations) nexthop(family int) int { return 1 + 3*family + o.IntN(3) }

func (o operations) route() string {
	family := o.IntN(2)
	prefix := o.pick(randomPrefixes[family]...)
	metric := o.pick("", "", " metric 2000", " metric 3000")
	verb := o.pick("add", "append", "prepend", "replace", "replace")
	switch n := o.IntN(100); {
	case n < 22:
		return "route del " + prefix + metric
	case n < 30:
		return "route del " + prefix + " " + o.gateway(family)
	case n < 58:
		return fmt.Sprintf("route %s %s%s %s", verb, prefix, metric, o.gateway(family))
	case n < 72:
		return fmt.Sprintf("route %s %s%s nexthop %s weight %d nexthop %s", verb, prefix, metric, o.gateway(family), 1+o.IntN(3), o.gateway(family))
	case n < 82:
		return fmt.Sprintf("route %s %s%s nhid %s", verb, prefix, metric, o.pick(fmt.Sprint(o.nexthop(family)), fmt.Sprint(7+family)))
	case n < 91:
		return fmt.Sprintf("route %s %s %s%s", verb, o.pick("blackhole", "blackhole", "unreachable", "prohibit", "throw"), prefix, metric)
	case n < 94:
		return fmt.Sprintf("route %s %s%s dev %s", verb, prefix, metric, o.pick(linkNames[1:]...))
	case n < 97:
		return fmt.Sprintf("route %s %s%s %s %s", verb, o.pick(randomPrefixes[0]...), metric, o.gateway(0), o.pick("mtu 1400", "src 198.19.0.1"))
	}
	return fmt.Sprintf("route %s local %s dev lo", o.pick("add", "del", "del"), prefix)
}

func (o operations) next() []string {
	family, link := o.IntN(2), 1+o.IntN(3)
	switch n := o.IntN(100); {
	case n < 78:
		return []string{o.route()}
	case n < 85:
		return []string{fmt.Sprintf("nexthop replace id %d %s", o.nexthop(family), strings.Replace(o.gateway(family), "inet6 ", "", 1))}
	case n < 88:
		return []string{fmt.Sprintf("nexthop replace id %d group %d/%d", 7+family, o.nexthop(family), o.nexthop(family))}
	case n < 89:
		return []string{fmt.Sprintf("nexthop del id %d", 1+o.IntN(8))}
	case n < 90:
		return []string{"link set dev " + linkNames[link] + " down"}
	case n < 91:
		return []string{strings.Replace(addresses(link)[family], "replace", "del", 1)}
	case n < 93:
		return []string{"addr " + o.pick("add", "del") + " 198.19.0.1/32 dev in"}
	}
	return append([]string{"link set dev " + linkNames[link] + " up"}, addresses(link)...)
}

func TestRandomOperations(t *testing.T) {
	rounds, tries := 40, *seeds
	if testing.Short() {
		rounds, tries = 15, 1
	}
	kinds := map[fib.Kind]int{}
	for seed := range uint64(tries) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r, o := newRouter(t), operations{rand.New(rand.NewPCG(seed, 0))}
			r.sysctl(fmt.Sprint("ipv4/nexthop_compat_mode=", seed/2%2))
			// Every other seed loses events too.
			w := r.mirror(Config{ReceiveBuffer: int(seed%2) * 4096})
			for range rounds {
				var commands []string
				for range 1 + o.IntN(25) {
					commands = append(commands, o.next()...)
				}
				t.Log(strings.Join(commands, "\n"))
				_ = runIP(r.ns, commands...) // the kernel refuses many, which is part of the test
				if o.IntN(6) == 0 {
					name, on := o.pick(linkNames[1:]...), o.IntN(3) > 0
					setting := fmt.Sprintf("%s/conf/%s/ignore_routes_with_linkdown=%d", o.pick("ipv4", "ipv6"), name, o.IntN(2))
					t.Log(setting, "carrier", on)
					// Set without a carrier, it would make the kernel report a hop of a
					// multipath route as dead and yet go on dropping flows there.
					r.carrier(name, true)
					r.sysctl(setting)
					r.carrier(name, on)
				}
				r.requireFresh(w)
				for _, p := range slices.Concat(randomPrefixes[:]...) {
					prefix := netip.MustParsePrefix(p)
					kinds[r.requireKernelAgrees(w, prefix.Addr())]++
					kinds[r.requireKernelAgrees(w, cidr.Last(prefix))]++
				}
			}
		})
	}
	// A mirror that punted everything would agree with the kernel too.
	if len(kinds) > 0 {
		t.Log("answers checked:", kinds)
		assert.Greater(t, kinds[fib.Forward], kinds[fib.Unsupported])
		assert.Positive(t, kinds[fib.Drop])
	}
}
