package xdp

import "github.com/hotfib/hotfib/cache"

// Reason says what became of a packet, and why.
type Reason struct {
	Name    string
	Result  cache.Result // a miss, if it is passed on sight
	OnSight bool         // it is passed without a lookup
	Foreign bool         // it is not for this router to forward
	Help    string
}

// Reasons has the meaning of each value of enum reason.
var Reasons = [len(bpfTally{}.Packets)]Reason{
	{Name: "hit", Result: cache.Hit},
	{Name: "no_entry", Help: "no entry covers the destination: it is not busy enough, or the cache needs more capacity"},
	{Name: "bypass", Help: "the cache is bypassed"},
	{Name: "lease", Help: "the lease has run out: the process is stalled, or its log is blocked"},
	{Name: "guard_in", Help: "the kernel filters, translates or does not forward what arrives on the interface"},
	{Name: "entry", Result: cache.Punt, Help: "the entry is a punt: the route is of a kind that is never cached, or is too quiet"},
	{Name: "neighbor", Result: cache.Punt, Help: "the gateway is unresolved, or on no Ethernet link"},
	{Name: "egress", Result: cache.Punt, Help: "the outgoing interface is down, or takes no packets in this mode"},
	{Name: "guard_out", Result: cache.Punt, Help: "the kernel filters or shapes what leaves by the outgoing interface"},
	{Name: "same_link", Result: cache.Punt, Help: "the packet leaves by the interface that it came by and may be owed an ICMP redirect: " +
		"for IPv4, set send_redirects to 0 for that interface and for all"},
	{Name: "mtu", Result: cache.Punt, Help: "the packet is over the outgoing MTU, or stands for several packets of unknown length"},
	{Name: "offload", Result: cache.Punt, Help: "the sender left the checksum or segmentation to its device, which XDP cannot do: use the mode auto or tc"},
	{Name: "multipath", Result: cache.Punt, Help: "only the slow path knows the flow's member: the packet is ICMP, or fib_multipath_hash_policy is not 0"},
	{Name: "interface", OnSight: true, Help: "the incoming interface has an obstacle, or has IPv6 off"},
	{Name: "hop_limit", OnSight: true, Help: "the hop limit is 0 or 1"},
	{Name: "options", OnSight: true, Help: "the packet has IPv4 options or an IPv6 hop-by-hop header"},
	{Name: "tagged", OnSight: true, Foreign: true, Help: "the frame has a VLAN tag; in the modes auto and tc it is looked at again on its VLAN device"},
	{Name: "other_mac", OnSight: true, Foreign: true, Help: "the frame is not for the interface's MAC address; in the modes auto and tc it is looked at again on a macvlan"},
	{Name: "not_ip", OnSight: true, Foreign: true, Help: "the frame is neither IPv4 nor IPv6"},
	{Name: "address", OnSight: true, Foreign: true, Help: "an address is this host's, multicast, link-local or martian, or the packet is neighbour discovery"},
	{Name: "malformed", OnSight: true, Foreign: true, Help: "a header is cut short or wrong"},
}
