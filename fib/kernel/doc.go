// Package kernel keeps a [fib.Table] equal to the main and local routing tables
// of Linux, so that a cache can run beside a routing daemon such as BIRD or FRR.
//
// For each prefix the table holds what the kernel does with a forwarded packet:
// the live next hops of the route with the lowest metric, each with its
// gateway, interface index and weight. Where the kernel does something that a
// [fib.Action] cannot say, the prefix is [fib.Unsupported], which caches punt.
//
// A [Mirror] follows netlink events, and has two answers to what they leave
// open. If one prefix is in doubt, it is Unsupported until a dump in the
// background has settled it. If the table is in doubt, because events were lost
// or the kernel may have changed routes without any, the table is suspended
// until a fresh dump is in. While it is in use the mirror vouches for it
// ([fib.Table.Vouch]), so a mirror that hangs costs its caches their leases.
//
// Policy rules and forwarding settings can make the two tables less than the
// whole truth for a family. Its routes are then Unsupported, or the table is
// suspended if no other could be a hit. Rules that no forwarded packet can
// match, or whose table is empty, change nothing. Firewalls are no matter for
// a table, and package ebpf looks for them itself.
//
// The table trails the kernel by the time that an event takes to arrive.
// docs/inspecting.md gives that lag, and lists what is punted and what suspends.
//
// The package decodes netlink itself, because it must notice the attributes
// that it does not understand, which a general library drops. It needs Linux
// 5.3 and no privilege.
package kernel
