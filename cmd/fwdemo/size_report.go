package main

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sizing"
)

type sizeReport struct {
	Routes     int            `json:"routes"`
	Unit       string         `json:"unit"`
	Split      string         `json:"split"`
	Planned    int64          `json:"planned"`
	Scored     int64          `json:"scored"`
	Target     float64        `json:"target"`
	WholeTable sizing.Point   `json:"whole_table"`
	Curves     []sizing.Curve `json:"curves"`
	// Unsupported names the planners that cannot keep to the chip's limits.
	Unsupported []string  `json:"unsupported_planners"`
	Basis       sizeBasis `json:"basis"`
	Warnings    []string  `json:"warnings"`

	limited bool // the chip has limits beyond its size
}

type sizeBasis struct {
	sizing.Basis
	LeftOut float64 `json:"left_out_share"` // of the file's traffic
}

func (r sizeReport) method() string {
	format := "%s routes; planned on a random %s %s, scored on the other %s"
	if r.Split == "time" {
		format = "%s routes; planned on the earlier %s %s, scored on the later %s"
	}
	return fmt.Sprintf(format, commas(r.Routes), commas(r.Planned), r.Unit, commas(r.Scored))
}

func (r sizeReport) print(w io.Writer) error {
	var text bytes.Buffer
	fmt.Fprintf(&text, "%s.\n\n", r.method())
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	row := func(head string, cell func(sizing.Curve) string) {
		fmt.Fprint(table, head, "\t")
		for _, curve := range r.Curves {
			fmt.Fprint(table, cell(curve), "\t")
		}
		fmt.Fprintln(table)
	}
	row("capacity", func(c sizing.Curve) string { return c.Planner })
	for i, point := range r.Curves[0].Points {
		row(commas(point.Capacity), func(c sizing.Curve) string { return flooredPercent(c.Points[i].HitRatio) })
	}
	target := fmt.Sprintf("%.6g%%", 100*r.Target)
	row("slots for "+target, func(c sizing.Curve) string {
		if c.Needed == nil {
			return "-"
		}
		return commas(c.Needed.Capacity)
	})
	if err := table.Flush(); err != nil {
		return err
	}
	fmt.Fprintf(&text, "\n%s\nThe whole table takes %s slots and answers %s.\n",
		r.verdict(target), commas(r.WholeTable.Capacity), flooredPercent(r.WholeTable.HitRatio))
	if len(r.Unsupported) > 0 {
		fmt.Fprintf(&text, "Not shown, because they cannot plan for this chip: %s.\n", strings.Join(r.Unsupported, ", "))
	}
	for _, warning := range r.Warnings {
		fmt.Fprintln(&text, "Warning:", warning)
	}
	r.Basis.print(&text)
	_, err := text.WriteTo(w)
	return err
}

// winner returns the curve that needs the fewest slots or, if none reaches the
// target, that comes closest.
func (r sizeReport) winner() sizing.Curve {
	reaching := slices.DeleteFunc(slices.Clone(r.Curves), func(c sizing.Curve) bool { return c.Needed == nil })
	if len(reaching) == 0 {
		return slices.MaxFunc(r.Curves, func(a, b sizing.Curve) int { return cmp.Compare(a.Best, b.Best) })
	}
	return slices.MinFunc(reaching, func(a, b sizing.Curve) int { return cmp.Compare(a.Needed.Capacity, b.Needed.Capacity) })
}

func (r sizeReport) verdict(target string) string {
	if least := r.winner(); least.Needed != nil {
		text := fmt.Sprintf("%s needs %s slots with %s.", target, commas(least.Needed.Capacity), least.Planner)
		if slices.ContainsFunc(r.Curves, func(c sizing.Curve) bool { return c.Needed == nil }) {
			text += ` A "-" does not reach it even with unlimited slots.`
		}
		return text
	}
	best := r.winner()
	text := fmt.Sprintf("%s is not reached, even with unlimited slots; the best is %s, with %s.", target, flooredPercent(best.Best), best.Planner)
	if rest := r.WholeTable.HitRatio - best.Best; rest > 0 {
		text += fmt.Sprintf("\n%.2f%% has a route that no plan held. A longer sample of traffic may help.", 100*rest)
		if r.limited {
			text += " So may a chip with fewer limits."
		}
	}
	if rest := 1 - r.WholeTable.HitRatio; rest > 0 {
		text += fmt.Sprintf("\n%.2f%% has no route, or one that only the slow path can follow.", 100*rest)
	}
	return text
}

// flooredPercent rounds down, so that a ratio just short of a target never
// reads as reaching it.
func flooredPercent(ratio float64) string {
	return fmt.Sprintf("%.2f%%", math.Floor(ratio*10000+1e-9)/100)
}

// print writes what the answer rests on.
func (b sizeBasis) print(w io.Writer) {
	hops := commas(b.NextHops)
	if b.NextHops > 0 {
		hops += "; the commonest has " + sharePercent(b.TopNextHop) + " of the routes"
	}
	if b.UnnamedRoutes > 0 {
		hops += "; routes that name none: " + commas(b.UnnamedRoutes)
	}
	fmt.Fprintf(w, `
The answer rests on, over both halves:
  distinct next hops               %s
  destinations                     %s; 90%% of the traffic goes to %s
  samples                          %s
  traffic left out                 %s
  traffic unrouted                 %s
  traffic on a default route only  %s
  traffic that can never hit       %s
`, hops, commas(b.Destinations), commas(b.HotDestinations), commas(b.Samples),
		sharePercent(b.LeftOut), sharePercent(b.Unrouted), sharePercent(b.DefaultOnly), sharePercent(b.SlowPath))
}

// sharePercent keeps a little from reading as nothing.
func sharePercent(share float64) string {
	if share > 0 && share < 0.00005 {
		return "under 0.01%"
	}
	return fmt.Sprintf("%.2f%%", 100*share)
}
