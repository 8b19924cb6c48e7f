// Package plan decides what a prefix cache should hold. It is pure
// computation: a [Planner] turns a [Problem] (routes, demand and capacity) into
// a [Plan] (entries), and touches no table and no device.
//
// An [Entry] is a prefix with an action, or a punt that sends its packets to
// the slow path. Entries are safe if, at every address, the longest one that
// matches is a punt or has the action of the longest route. [Verify] proves
// that for entries from any source, and [Score] says how much demand they
// answer.
//
// The planners differ in the entries that they may choose, and in how near they
// come to the best choice. [Compact] may choose any prefix, and so answers the
// most. [Disjoint] is the best whose entries do not nest. Both plan for every
// limit of a real chip that a [Capacity] can state.
//
// As everywhere in this module, host bits are masked, zones are ignored, and
// IPv4-mapped addresses and prefixes are IPv4. An invalid prefix is an error,
// and demand for an invalid address is a miss.
package plan
