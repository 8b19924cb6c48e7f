// Package lpm is a longest-prefix-match table for IPv4 and IPv6, built for
// many readers beside a stream of changes.
//
// Host bits are masked, zones are ignored, and IPv4-mapped addresses and
// prefixes are IPv4. An invalid prefix is an error to a change; an invalid
// prefix or address matches nothing.
//
// # Structure
//
// A table has three parts, and the comment on each says why a reader needs no lock.
//
//   - Its values are numbered, and equal ones share a number (values.go).
//   - A trie for each family has every route. It is all that a small table has:
//     six routes take under 2 KiB (trie.go).
//   - From some hundred routes in one /8 on, an index of plain arrays answers most
//     lookups: with one read for IPv4 up to /24, and one more for each further
//     byte of IPv6 up to /64. It leaves the rest to the trie (index.go).
//
// No change does more than a bounded amount of work, whatever the table holds.
//
// # Values
//
// Any type will do. The fastest are one pointer, or one number of four bytes or a
// machine word, in a table with fewer than 65,535 distinct values. Values are not
// shared if they cannot be compared, or hold floating-point numbers or
// interfaces: each route then counts as distinct. A table may keep a few replaced
// values from the garbage collector for a while, at most 1 for every 64 in use.
//
// On Linux, a large table asks for transparent huge pages. The build tag purego
// leaves out the assembly for amd64.
package lpm
