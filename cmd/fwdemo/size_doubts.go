package main

// Most mistakes in the input make a cache look better than it is, and the cost
// of that is hardware that is too small.

import (
	"fmt"
	"slices"
)

const (
	nearlyAll       = 0.9
	most            = 0.5
	fewDestinations = 10
)

// doubtsOfInput returns the signs that a file is not what the user meant.
func (r sizeReport) doubtsOfInput() (doubts []string) {
	doubt := func(applies bool, format string, args ...any) {
		if applies {
			doubts = append(doubts, fmt.Sprintf(format, args...))
		}
	}
	b := r.Basis
	doubt(b.TopNextHop >= nearlyAll && r.Routes > 1,
		"one next hop has %s of the routes, so they merge into almost nothing; if they are one BGP peer's view, give the router's own table, or --peer all",
		sharePercent(b.TopNextHop))
	doubt(b.HotDestinations <= fewDestinations,
		"a few destinations have nearly all the traffic (%d of %s have 90%%); if they are collectors or the ends of tunnels, see --capture and --decap",
		b.HotDestinations, commas(b.Destinations))
	doubt(b.DefaultOnly >= most, "%s of the traffic matches only a default route; the table may be incomplete", sharePercent(b.DefaultOnly))
	doubt(b.Unrouted >= most, "%s of the traffic has no route; the table may be incomplete, or of another router", sharePercent(b.Unrouted))
	doubt(b.LeftOut > max(1-r.Target, 0.01), "%s of the traffic in the file was left out, which is more than the target lets miss", sharePercent(b.LeftOut))
	return doubts
}

// doubtsOfSample returns the signs that the traffic is too short. It takes the
// slots that the planned half can fill, and the capacities that the user gave.
func (r sizeReport) doubtsOfSample(fillable int, asked []int) (doubts []string) {
	winner := r.winner()
	capacity := 0
	switch {
	case winner.Needed != nil:
		capacity = winner.Needed.Capacity
	case r.WholeTable.HitRatio >= r.Target && !r.limited:
		capacity = r.WholeTable.Capacity
	}
	if capacity = slices.Max(append([]int{capacity}, asked...)); capacity > fillable {
		doubts = append(doubts, fmt.Sprintf("the sample is too small to fill a capacity of %s: the destinations of its planned half take at most %s slots",
			commas(capacity), commas(fillable)))
	}
	// With fewer than three misses to expect, the true rate may well be twice that.
	scored := float64(r.Basis.Samples) * float64(r.Scored) / (float64(r.Planned) + float64(r.Scored))
	if want := 3 / max(1-r.Target, 1e-4); scored < want-0.5 {
		doubts = append(doubts, fmt.Sprintf("the sample is too small to show the target: about %.0f packets were seen in its scored half, and that takes %.0f", scored, want))
	}
	return doubts
}
