// Package cache keeps the most used part of a [fib.Table] in a small fast table.
//
// It makes one promise: for every address, at every instant, the fast table
// either misses or gives the full table's answer. That holds between any two
// writes, while routes change, and after any failure.
//
// A [Cache] samples where traffic goes. Each refresh gives that demand to a
// [plan.Planner], proves the plan safe, and writes what differs to the
// [Backend] in an order that is safe at every step. Between refreshes it admits
// new traffic. A route change repairs the entries that it touches before it takes
// effect. When the backend fails, it is bypassed until a refresh has rebuilt it.
//
// One table serves any number of caches, each with its own backend and demand.
package cache
