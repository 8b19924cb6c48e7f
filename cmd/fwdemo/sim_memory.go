package main

import (
	"fmt"
	"runtime/debug"

	"github.com/hotfib/hotfib/ebpf"
)

// Generous estimates of the bytes that each thing in a simulation keeps.
const (
	bytesPerRoute       = 400 // in the table, and while a plan is made
	bytesPerCard        = 4 << 20
	bytesPerTCAMSlot    = 9
	bytesPerEntry       = 800 // in a backend and in its cache
	bytesPerRemembered  = 25  // destination, in a cache's demand
	bytesPerPlanned     = 150 // destination, while a plan is made
	bytesPerDestination = 24  // of synthetic traffic on one card
	bytesPerRank        = 8   // of synthetic traffic on any number
	bytesPerRow         = 300 // of the report
	bytesPerJSONRow     = 2000
	bytesPerPacket      = 120 // of a file, or an update, with room for its list to grow
)

// liveShare is the part of the free memory that a simulation may keep. The rest is
// for garbage, and for the gaps in the heap.
const liveShare = 0.7

// memoryUse is one part of what a simulation needs, and what would shrink it.
type memoryUse struct {
	bytes  float64
	remedy string
}

// memoryUses estimates what the simulation needs, but for the packets of a file.
func (s *simCommand) memoryUses(routes, intervals int) []memoryUse {
	perSlot := float64(bytesPerTCAMSlot)
	switch {
	case s.backend == "ebpf" && s.layout == ebpf.LayoutArray:
		perSlot = 500
	case s.backend == "ebpf":
		perSlot = 250
	}
	var cards, mostRemembered float64
	for card := range s.shape.Cards {
		slots := float64(s.slotsOf(card))
		// A plan may cut routes up, into a few entries each.
		entries, remembered := min(slots, 3*float64(routes)), min(100*slots, 1<<20)
		cards += bytesPerCard + slots*perSlot + remembered*bytesPerRemembered + entries*bytesPerEntry*float64(1+len(s.baselines))
		mostRemembered = max(mostRemembered, remembered)
	}
	perRow := float64(bytesPerRow)
	if s.json {
		perRow = bytesPerJSONRow
	}
	uses := []memoryUse{
		{float64(routes) * bytesPerRoute, "a smaller table"},
		{cards + mostRemembered*bytesPerPlanned, "a lower --capacity or fewer --cards"},
		{float64(intervals) * float64(s.shape.Cards) * perRow, "fewer --intervals or --cards, or a longer --interval"},
	}
	if s.in.trafficPath == "" {
		each := bytesPerRank + float64(s.shape.Cards)*bytesPerDestination
		uses = append(uses, memoryUse{float64(s.shape.Destinations) * each, "fewer --destinations or --cards"})
	}
	return uses
}

// spareMemory returns how many packets or updates there is room for besides the
// uses, or an error that names the largest of those.
func spareMemory(uses []memoryUse, free int64) (packets int64, err error) {
	var need float64
	var largest memoryUse
	for _, use := range uses {
		need += use.bytes
		if use.bytes > largest.bytes {
			largest = use
		}
	}
	spare := liveShare*float64(free) - need
	if spare < bytesPerPacket {
		return 0, fmt.Errorf("this simulation needs about %s MiB of memory, and %s MiB are free; try %s",
			commas(int64(need/liveShare/(1<<20))), commas(free>>20), largest.remedy)
	}
	return int64(spare / bytesPerPacket), nil
}

// collectWithinMemory makes the garbage collector work harder before memory runs out.
func collectWithinMemory() {
	debug.SetMemoryLimit(min(debug.SetMemoryLimit(-1), freeMemory()/10*8))
}
