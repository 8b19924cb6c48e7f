package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sim"
	"github.com/hotfib/hotfib/fib"
)

// simReport is what sim --json prints.
type simReport struct {
	// The routes are those that the updates leave.
	Routes     int `json:"routes"`
	IPv4Routes int `json:"ipv4_routes"`
	IPv6Routes int `json:"ipv6_routes"`
	Updates    int `json:"updates"`

	Backend   string `json:"backend"`
	Planner   string `json:"planner"`
	Admit     bool   `json:"admit,omitempty"`
	Synthetic bool   `json:"synthetic_traffic"`

	Packets   int64          `json:"packets"`
	HitRatio  float64        `json:"hit_ratio"` // of the last interval, over all cards
	Wrong     int64          `json:"wrong"`
	Intervals []sim.Interval `json:"intervals"`
	// Totals are there for a replay in order.
	Totals []sim.Total `json:"totals,omitempty"`
}

func (s *simCommand) report(table *fib.Table, result sim.Result) simReport {
	intervals := result.Intervals
	r := simReport{Routes: table.Len(), Backend: s.backend, Planner: s.planning.name, Admit: s.admit, Synthetic: s.in.trafficPath == "", Intervals: intervals}
	if s.shape.Ordered {
		r.Totals = result.Totals
	}
	for prefix := range table.All() {
		if prefix.Addr().Is4() {
			r.IPv4Routes++
		}
	}
	r.IPv6Routes = r.Routes - r.IPv4Routes
	var hits, packets int64
	for _, i := range intervals {
		r.Packets += i.Packets
		r.Wrong += i.Wrong
		if i.Card == 1 {
			r.Updates += i.Updates
		}
		if i.Interval == intervals[len(intervals)-1].Interval {
			hits, packets = hits+i.Hits, packets+i.Packets
		}
	}
	r.HitRatio = float64(hits) / float64(max(packets, 1))
	return r
}

const simRow = "%8s %13s %7s %7s %7s %9s %7s %9s %6s\n"

func (s *simCommand) printHeading(w io.Writer, config sim.Config) {
	var slots []string
	for _, card := range config.Cards {
		slots = append(slots, commas(card.Capacity().Slots))
	}
	synthetic := fmt.Sprintf("synthetic: Zipf over %s destinations, with a drifting hot set", commas(s.shape.Destinations))
	fmt.Fprintf(w, "Full table  %s routes (%s)\n", commas(config.Table.Len()), cmp.Or(printable(s.in.routesPath), "synthetic"))
	fmt.Fprintf(w, "Cache       %s slots (%s backend, %s planner)\n", strings.Join(slots, " and "), s.backend, s.planning.name)
	if s.admit {
		fmt.Fprintf(w, "Admission   with no delay, at up to %s writes a second\n", commas(s.admitRate))
	}
	fmt.Fprintf(w, "Traffic     %s\n\n", cmp.Or(printable(s.in.trafficPath), synthetic))
	fmt.Fprintf(w, simRow, "interval", "packets", "hit", "punted", "missed", "entries", "punts", "writes", "wrong")
}

func (s *simCommand) printInterval(w io.Writer, i sim.Interval) {
	percent := func(n int64) string { return fmt.Sprintf("%.1f%%", 100*float64(n)/float64(max(i.Packets, 1))) }
	name := commas(i.Interval)
	if s.shape.Cards > 1 {
		name = fmt.Sprintf("%d card %d", i.Interval, i.Card)
	}
	fmt.Fprintf(w, simRow, name, commas(i.Packets), percent(i.Hits), percent(i.Punts), percent(i.Misses),
		commas(i.Entries), commas(i.PuntEntries), commas(i.Writes), commas(i.Wrong))
}

func (r simReport) print(w io.Writer) {
	fmt.Fprint(w, `
The first interval is planned before any traffic is seen. A punt is an entry that
keeps a cached prefix from hiding a more specific route. Punted and missed
packets are answered by the full table.

`)
	if len(r.Totals) > 0 {
		const row = "%-18s %9s %9s %13s %6s\n"
		fmt.Fprintf(w, row, "all intervals", "slow path", "no route", "writes", "wrong")
		for _, t := range r.Totals {
			fmt.Fprintf(w, row, t.Cache, fmt.Sprintf("%.2f%%", 100*t.MissRatio), fmt.Sprintf("%.2f%%", 100*t.UnroutedRatio), commas(t.Writes), commas(t.Wrong))
		}
		fmt.Fprintln(w)
	}
	if r.Updates > 0 {
		fmt.Fprintf(w, "%s route updates left %s IPv4 and %s IPv6 routes.\n", commas(r.Updates), commas(r.IPv4Routes), commas(r.IPv6Routes))
	}
	fmt.Fprintf(w, "Hit ratio %.1f%% in the last interval. %s wrong answers in %s packets.\n", 100*r.HitRatio, commas(r.Wrong), commas(r.Packets))
}
