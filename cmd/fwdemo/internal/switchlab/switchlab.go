// Package switchlab shows "fwdemo switch" at work, in network namespaces with
// real routing daemons and real packets.
//
// A source sends through a "switch": a Linux router whose daemon knows only a
// default route and what hotfib announces. Bridged behind it are three sinks, a
// slow router with the full table, the upstream that gives it that table, and
// hotfib's host. Every sink accepts every destination, so a wrong next hop shows
// as a packet at the wrong one. The upstream also takes all that the switch will
// tell it, so a leaked entry shows there.
package switchlab

import (
	"context"
	_ "embed"
	"time"
)

// The configurations of BIRD that the manual shows.
var (
	//go:embed router.conf
	RouterConfig string
	//go:embed switch.conf
	SwitchConfig string
)

// Capacity is the room in the switch.
const Capacity = 200

// Report is the outcome of [Run].
type Report struct {
	Routes int
	// PeakEntries is the most that the switch ever held, and Leaked how many it passed on.
	PeakEntries, Leaked int
	Phases              []Phase
}

// Phase is one burst of traffic, sent once the switch was right.
type Phase struct {
	Name string
	// Running says whether hotfib was.
	Running bool
	Entries int
	// Settled is how long the switch took to be right, through every daemon.
	Settled time.Duration
	Counts
}

// Counts say what became of packets.
type Counts struct {
	Sent int
	// Delivered packets came to the right sink, and Hits of them without the slow router.
	Delivered, Hits int
	// Wrong packets came to another sink, or twice.
	Wrong int
}

// Run builds the network, runs the program fwdemo in it, and removes it all. It
// fails unless every packet is delivered, and the switch keeps to its capacity
// and passes no entry on. The report has the phases that ran.
func Run(ctx context.Context, fwdemo string) (Report, error) { return run(ctx, fwdemo) }
