// Package lab sends real packets through a cache in the kernel. It builds this network
// out of namespaces and veth pairs, and leaves nothing behind:
//
//	                  +--- sink1
//	source --- router +--- sink2
//	                  +--- sink3
//
// The source sends pings, UDP datagrams and TCP streams, over IPv4 and IPv6,
// while the router's routes change and its cache refreshes. A model of the routes
// says where each packet should go. Every sink owns every destination and
// watches its own link, so a packet that goes astray is seen where it lands.
//
// Only a few packets are under way at a time, so that no queue can overflow: a
// lost packet is the router's fault. The addresses are in 198.18.0.0/15,
// 240.0.0.0/4 and 2001:db8::/32, and no link leads out of the lab.
//
// The package's tests and benchmarks use the same network to compare hits with
// the kernel, byte for byte and in speed, and to kill a router under traffic.
package lab

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/ebpf"
)

// Config describes one run. It is a plain value, and the zero Config is valid.
type Config struct {
	Mode   ebpf.Mode
	Layout ebpf.Layout
	// GoSlowPath redirects misses to a TAP device and forwards them in Go, with
	// the kernel knowing none of the routes. Otherwise the routes are the
	// kernel's, and it forwards the misses.
	GoSlowPath bool
	// Logger hears from the backend, the cache and the mirror. Nil is silent.
	Logger *slog.Logger
}

// Tally counts pings and datagrams. It is a plain value.
type Tally struct {
	// Sent should each arrive once, and Delivered did so at the right sink. A
	// ping is delivered when its answer is back.
	Sent, Delivered int
	// Wrong counts the packets, TCP segments too, that reached the wrong sink,
	// came twice or escaped a blackhole.
	Wrong int
	// Blackholed were sent besides, and should arrive nowhere.
	Blackholed int
}

// Report is what a run has seen. It is a plain value.
type Report struct {
	Tally
	// TCPBytes crossed the router and came out as they went in.
	TCPBytes int
	// Counts is what the program did with all packets, answers and TCP included.
	cache.Counts
	Refreshes int
	// RouteChanges counts those made once the traffic had begun.
	RouteChanges int
}

// Run builds the lab, sends its traffic and removes it, also after an error or
// when ctx ends. The error is nil only if every packet was delivered and none
// went wrong; either way the report holds what was seen.
//
// Without privilege the error names the missing capabilities. On systems other
// than Linux it wraps [errors.ErrUnsupported].
func Run(ctx context.Context, config Config) (Report, error) {
	report, err := run(ctx, config)
	if err != nil {
		return report, fmt.Errorf("lab: %w", err)
	}
	return report, nil
}
