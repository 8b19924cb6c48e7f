package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/lab"
	"github.com/hotfib/hotfib/ebpf"
)

var labModes = map[string][]ebpf.Mode{
	"both":    {ebpf.ModeNative, ebpf.ModeGeneric},
	"all":     {ebpf.ModeNative, ebpf.ModeGeneric, ebpf.ModeTC},
	"tc":      {ebpf.ModeTC},
	"native":  {ebpf.ModeNative},
	"generic": {ebpf.ModeGeneric},
}

// labReport is the output of "fwdemo lab --json": the totals, and each mode's share.
type labReport struct {
	Layout   ebpf.Layout `json:"layout"`
	SlowPath string      `json:"slow_path"`
	labCounts
	Modes []labMode `json:"modes"`
}

type labMode struct {
	Mode ebpf.Mode `json:"mode"`
	labCounts
}

type labCounts struct {
	Sent         int     `json:"sent"`
	Delivered    int     `json:"delivered"`
	Wrong        int     `json:"wrong"`
	Blackholed   int     `json:"blackholed"`
	TCPBytes     int     `json:"tcp_bytes"`
	Hits         uint64  `json:"hits"`
	Punts        uint64  `json:"punts"`
	Misses       uint64  `json:"misses"`
	HitRatio     float64 `json:"hit_ratio"`
	Refreshes    int     `json:"refreshes"`
	RouteChanges int     `json:"route_changes"`
}

func (c *labCounts) add(r lab.Report) {
	c.Sent += r.Sent
	c.Delivered += r.Delivered
	c.Wrong += r.Wrong
	c.Blackholed += r.Blackholed
	c.TCPBytes += r.TCPBytes
	c.Hits += r.Hits
	c.Punts += r.Punts
	c.Misses += r.Misses
	c.HitRatio = cache.Counts{Hits: c.Hits, Punts: c.Punts, Misses: c.Misses}.HitRatio()
	c.Refreshes += r.Refreshes
	c.RouteChanges += r.RouteChanges
}

func newLabCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lab",
		Short: "Send real packets through the cache, in XDP or behind BGP, in a network of its own (Linux)",
		Long: `Lab builds a source, a router and three sinks in network namespaces, and sends
pings, UDP and TCP over IPv4 and IPv6 through the router while its routes change
and its cache refreshes. It fails unless every packet arrives once, at the right
sink. It needs Linux and root, touches none of the machine's own interfaces, and
leaves nothing behind.

Sent and delivered count pings and datagrams. Hits, punts and misses count all
that XDP looked up, answers and TCP included.

With --scenario switch it runs "fwdemo switch" between two BIRD daemons instead:
a slow router with the full table, and a "switch" that has only our entries and a
default route. A hit is then a packet that did not pass the slow router.`,
		Example: `  sudo fwdemo lab
  sudo fwdemo lab --xdp-mode native --layout array --slow-path go --json
  sudo fwdemo lab --scenario switch`,
		Args: cobra.NoArgs,
	}
	var report labReport
	var scenario, mode string
	flags := cmd.Flags()
	flags.Var(oneOf(&scenario, "xdp", "switch"), "scenario", "`name` of the network to build: xdp, or switch, which needs BIRD 2")
	flags.Var(oneOf(&mode, "both", "native", "generic", "tc", "all"), "xdp-mode", "`mode` of attachment: native, generic, both of those, tc, or all")
	flags.TextVar(&report.Layout, "layout", ebpf.LayoutLPM, "`layout` of the cache: lpm or array")
	flags.Var(oneOf(&report.SlowPath, "kernel", "go"), "slow-path", "`who` forwards misses: kernel, or go through a TAP device")
	asJSON := flags.Bool("json", false, "print one JSON object")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if scenario == "switch" {
			return runSwitchLab(cmd, *asJSON)
		}
		err := report.run(cmd, labModes[mode])
		if len(report.Modes) == 0 {
			return err
		}
		return finishLab(cmd, &report, *asJSON, err)
	}
	return cmd
}

// finishLab prints the report even of a run that went wrong, unless it was interrupted.
func finishLab(cmd *cobra.Command, report interface{ print(io.Writer) error }, asJSON bool, err error) error {
	switch {
	case err != nil && cmd.Context().Err() != nil:
		return err
	case asJSON:
		return errors.Join(err, printJSON(cmd.OutOrStdout(), report))
	}
	return errors.Join(err, report.print(cmd.OutOrStdout()))
}

func (r *labReport) run(cmd *cobra.Command, modes []ebpf.Mode) error {
	config := lab.Config{
		Layout:     r.Layout,
		GoSlowPath: r.SlowPath == "go",
		Logger:     slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelError})),
	}
	for _, config.Mode = range modes {
		result, err := lab.Run(cmd.Context(), config)
		if result != (lab.Report{}) {
			mode := labMode{Mode: config.Mode}
			mode.add(result)
			r.add(result)
			r.Modes = append(r.Modes, mode)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *labReport) print(out io.Writer) error {
	fmt.Fprintf(out, "Ping, UDP and TCP over IPv4 and IPv6: source -> router -> 3 sinks (layout %v, slow path %s)\n\n", r.Layout, r.SlowPath)
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(w, "XDP mode\tsent\tdelivered\twrong\tTCP bytes\thits\tpunts\tmisses\thit ratio\t")
	for _, m := range r.Modes {
		fmt.Fprintf(w, "%v\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%.1f%%\t\n", m.Mode, commas(m.Sent), commas(m.Delivered), commas(m.Wrong),
			commas(m.TCPBytes), commas(m.Hits), commas(m.Punts), commas(m.Misses), 100*m.HitRatio)
	}
	if err := w.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "\n%s of %s packets delivered and %s wrong, across %d refreshes and %d route changes; %s more were sent to blackholes.\n",
		commas(r.Delivered), commas(r.Sent), commas(r.Wrong), r.Refreshes, r.RouteChanges, commas(r.Blackholed))
	return err
}
