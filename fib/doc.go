// Package fib is the full forwarding table: every route, with its next hops.
//
// A [Table] maps prefixes to an [Action]. It is the slow path and the truth:
// caches follow it through [Table.Watch], which lets them stop giving an answer
// before it becomes wrong.
//
// As everywhere in hotfib, host bits are masked, zones are ignored, and
// IPv4-mapped addresses and prefixes are IPv4. An invalid prefix is an error;
// an invalid address matches nothing. Only a link-local gateway can keep a
// zone: see [NextHop].
package fib
