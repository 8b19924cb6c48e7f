package main

import (
	"fmt"
	"io"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/switchlab"
)

// switchLabReport is the output of "fwdemo lab --scenario switch --json". Its
// hit ratio is that of the phases in which hotfib ran.
type switchLabReport struct {
	switchLabCounts
	Routes      int              `json:"routes"`
	Capacity    int              `json:"capacity"`
	PeakEntries int              `json:"peak_entries"`
	Leaked      int              `json:"leaked"`
	Phases      []switchLabPhase `json:"phases"`
}

type switchLabPhase struct {
	Name string `json:"name"`
	switchLabCounts
	Entries       int     `json:"entries"`
	SettleSeconds float64 `json:"settle_seconds"`
}

type switchLabCounts struct {
	Sent      int     `json:"sent"`
	Delivered int     `json:"delivered"`
	Wrong     int     `json:"wrong"`
	HitRatio  float64 `json:"hit_ratio"`
}

func runSwitchLab(cmd *cobra.Command, asJSON bool) error {
	for _, name := range []string{"xdp-mode", "layout", "slow-path"} {
		if cmd.Flags().Changed(name) {
			return fmt.Errorf("--%s is for --scenario xdp", name)
		}
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	result, err := switchlab.Run(cmd.Context(), self)
	if len(result.Phases) == 0 {
		return err
	}
	return finishLab(cmd, newSwitchLabReport(result), asJSON, err)
}

func newSwitchLabReport(result switchlab.Report) *switchLabReport {
	r := &switchLabReport{Routes: result.Routes, Capacity: switchlab.Capacity, PeakEntries: result.PeakEntries, Leaked: result.Leaked}
	var hits, cached int
	for _, p := range result.Phases {
		counts := switchLabCounts{p.Sent, p.Delivered, p.Wrong, float64(p.Hits) / float64(p.Sent)}
		r.Phases = append(r.Phases, switchLabPhase{p.Name, counts, p.Entries, p.Settled.Seconds()})
		r.Sent += p.Sent
		r.Delivered += p.Delivered
		r.Wrong += p.Wrong
		if p.Running {
			hits += p.Hits
			cached += p.Sent
			r.HitRatio = float64(hits) / float64(cached)
		}
	}
	return r
}

func (r *switchLabReport) print(out io.Writer) error {
	fmt.Fprintf(out, "UDP over IPv4 and IPv6, synthetic: source -> switch with %d slots -> 3 sinks, or by a slow router with %s routes\n\n", r.Capacity, commas(r.Routes))
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(w, "phase\tready after\tentries\tsent\tdelivered\twrong\thit ratio\t")
	for _, p := range r.Phases {
		fmt.Fprintf(w, "%s\t%.2f s\t%d\t%s\t%s\t%s\t%.1f%%\t\n", p.Name, p.SettleSeconds, p.Entries, commas(p.Sent), commas(p.Delivered), commas(p.Wrong), 100*p.HitRatio)
	}
	if err := w.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "\n%s of %s packets delivered and %s wrong. The switch held at most %d entries, and passed %d to its other peer.\n",
		commas(r.Delivered), commas(r.Sent), commas(r.Wrong), r.PeakEntries, r.Leaked)
	return err
}
