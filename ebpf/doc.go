// Package ebpf forwards a cache's hits in the Linux kernel, in XDP or at the
// ingress of traffic control (see [Mode]). A hit gets its hop limit lowered and
// its MAC addresses rewritten, and is redirected to its next hop. A blackhole is
// dropped. Everything else is left as it came, for the kernel or for the slow
// path that [Config.Miss] names.
//
// Hits skip the network stack. So the backend leaves to the kernel the packets
// that it would filter, translate, encrypt or shape: [Backend.Findings] lists
// what it has found, and [Config.Waive] overrides it.
//
// # What is never forwarded
//
// These go to the kernel on sight, in every miss mode:
//   - frames that are not plain IPv4 or IPv6, or whose MAC address and VLAN tag
//     are not those of an attached interface or of a device above it;
//   - bad versions, lengths and IPv4 checksums, and truncated packets;
//   - a hop limit of 0 or 1, IPv4 options, and an IPv6 hop-by-hop header;
//   - a source or destination that is this host's own, by an address or by an
//     IPv4 local route, a broadcast address of one of its subnets, or in
//     0.0.0.0/8, 127.0.0.0/8, 169.254.0.0/16, 224.0.0.0/4, 255.255.255.255/32,
//     ::/64, fe80::/10 or ff00::/8. As in Linux, the rest of 240.0.0.0/4 is
//     forwarded;
//   - with proxy_ndp on, neighbour discovery and IPv6 extension headers;
//   - all that arrives on an interface with an [Interface.Obstacle].
//
// These are punted, although their entry is a hit:
//   - the neighbour is unresolved, or its link is down or is a tunnel;
//   - the packet, or a segment of it, is over the outgoing MTU;
//   - it would leave by the interface that it came by, and may be owed an ICMP
//     redirect;
//   - only the slow path knows its multipath member (see below);
//   - in the modes that are XDP alone: the outgoing driver takes no XDP frames,
//     or the sender has left a TCP or UDP checksum or segmentation to offload.
//     The checksums inside a tunnel cannot be checked, so there a sender behind
//     a veth or TAP must have transmit checksum offload off.
//
// [Backend.Reasons] counts each kind, and [Backend.Obstacles] explains a route.
//
// # Multipath
//
// A flow takes the member that its slow path gives it. The kernel's hash has a
// secret key, so a hit asks bpf_fib_lookup, and is punted unless the answer is a
// member of its entry. That works under the default hash policy alone, and not
// for ICMP errors or ICMPv6. With [MissRedirect], or where the kernel has no
// route, the member is that of [fib.Flow.Hash].
//
// # Links and neighbours
//
// A [Backend] follows links, addresses and neighbours through netlink, and
// reads them again every few seconds and whenever events are lost. It reads the
// settings that have no event ten times a second. It has the kernel resolve the
// gateways that its entries use, and confirm them when they go stale, since the
// kernel sees none of their traffic.
//
// # Limits
//
// Hits on an interface that was given to [Backend.Attach] ignore the forwarding
// sysctls, which package fib/kernel follows. Whatever changes in the kernel
// reaches the program only when it has been read. Entries may use as many
// distinct gateways as the table has slots, plus 65,536 in multipath actions.
// The manual's page on Linux has the limits of each mode.
//
// # Requirements
//
// It needs Linux 6.1, and is tested on 6.1, 6.18 and 7.3 on x86-64. The process needs
// CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON, and CAP_SYS_ADMIN if the backend is in
// another network namespace than the process. The programs are compiled already,
// so building needs only Go.
//
// Nothing is pinned. If the process dies the programs stop, and if it hangs
// [Config.Lease] runs out: either way the kernel forwards.
package ebpf
