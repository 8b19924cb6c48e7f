// Package bgp puts a cache on any switch that speaks BGP.
//
// A [Speaker] accepts internal BGP sessions from the peers that its [Config]
// names, for IPv4 and IPv6 unicast. One peer is a router, whose best routes it
// keeps in a table. The others are switches, to which its [Backend] announces
// the entries of a cache. Either half works without the other.
//
// BGP keeps no order between prefixes and acknowledges nothing, so the promise
// is weaker here than elsewhere: a switch misses, or gives an answer that the
// table gave within the lag. To that end entries never nest, which makes each
// right by itself, and a miss follows the switch's own default route to the slow
// path. Entries are made-up prefixes, and always carry NO_ADVERTISE. A switch is
// never offered graceful restart, so it drops them when the session ends.
//
// docs/switch.md has the network around it, and configurations for the peers.
package bgp
