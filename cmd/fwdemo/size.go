package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sizing"
)

// sizePlanners are those that take about a second on an Internet table.
var sizePlanners = []string{"leaves", "hosts", "expand", "partial", "density", "region-heap", "punt-greedy", "optimal", "compact"}

// leanPlanners take memory in proportion to their input.
var leanPlanners = []string{"leaves", "hosts", "expand", "partial", "region-heap", "punt-greedy", "compact", "disjoint"}

type sizeCommand struct {
	in         *input
	planners   []string
	options    plan.Options
	capacities []int
	chip       plan.Capacity
	target     float64
	seed       uint64
	svg, title string
	json       bool
}

func newSizeCommand() *cobra.Command {
	var c sizeCommand
	cmd := &cobra.Command{
		Use:   "size --routes FILE --traffic FILE",
		Short: "Show hit ratio against capacity, planner by planner",
		Long: `Size says how small a fast table will do for your routes and traffic.

It plans on one half of the traffic and scores on the other: the earlier and the
later half if the traffic has times, and otherwise a random half of the packets.
Beside the answer it prints what that rests on, and warns if it may be too small.`,
		Example: `  fwdemo size --routes rib.bz2 --traffic uplink.pcap --svg size.svg
  ip route | fwdemo size --routes - --traffic flows.csv --weigh bytes --target 0.95`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return c.run(cmd) },
	}
	c.in = newInput(cmd)
	flags := cmd.Flags()
	flags.StringSliceVar(&c.planners, "planner", sizePlanners, "`names` of the planners to compare")
	addPlannerOptions(cmd, &c.options)
	flags.Var(&capacityList{slots: &c.capacities, least: 1}, "capacity", "capacities to measure, in `slots` (default: up to ten that suit the input)")
	addIPv6Slots(cmd, &c.chip.IPv6Slots)
	addLimitFlags(cmd, &c.chip)
	flags.Float64Var(&c.target, "target", 0.99, "hit `ratio` to find the capacity for, above 0 and at most 1")
	flags.Uint64Var(&c.seed, "seed", 1, "`number` that seeds the random split")
	flags.StringVar(&c.svg, "svg", "", "draw the curves in this `file`")
	flags.StringVar(&c.title, "title", "", "`text` above the drawing (default: the names of the files)")
	flags.BoolVar(&c.json, "json", false, "print one JSON object")
	return cmd
}

func (c *sizeCommand) run(cmd *cobra.Command) error {
	planners, err := c.checkFlags()
	if err != nil {
		return err
	}
	collectWithinMemory()
	report := sizeReport{Unit: c.in.weigh, Split: "random", Target: c.target, Unsupported: []string{}, Warnings: []string{}}
	report.limited = c.chip != plan.Capacity{IPv6Slots: c.chip.IPv6Slots}
	study, err := c.read(&report)
	if err != nil {
		return err
	}
	warn := func(doubts []string) {
		for _, doubt := range doubts {
			fmt.Fprintln(cmd.ErrOrStderr(), "fwdemo: warning:", doubt)
		}
		report.Warnings = append(report.Warnings, doubts...)
	}
	warn(report.doubtsOfInput()) // before the long work, which they may spare
	capacities := c.capacities
	if capacities == nil {
		capacities = study.Capacities()
	}
	bar := newProgress(cmd.ErrOrStderr(), "planning", int64(len(planners)*(len(capacities)+1)), false)
	curves, err := study.Sweep(cmd.Context(), planners, capacities, func() { bar.add(1) })
	bar.clear()
	if err != nil {
		return withRemedy(err)
	}
	for _, curve := range curves {
		if curve.Unsupported == nil {
			report.Curves = append(report.Curves, curve)
		} else {
			report.Unsupported = append(report.Unsupported, curve.Planner)
		}
	}
	if len(report.Curves) == 0 {
		return fmt.Errorf("%s: %w", curves[0].Planner, curves[0].Unsupported)
	}
	warn(report.doubtsOfSample(study.Fillable(), c.capacities))
	if c.json {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = report.print(cmd.OutOrStdout())
	}
	if err != nil || c.svg == "" {
		return err
	}
	return c.draw(report)
}

// read loads the files, and puts what they show by themselves in the report.
func (c *sizeCommand) read(report *sizeReport) (study *sizing.Study, err error) {
	c.in.onWarning = func(message string) { report.Warnings = append(report.Warnings, message) }
	c.in.traffic.OnLeftOut = func(share float64) { report.Basis.LeftOut = share }
	study = &sizing.Study{Chip: c.chip, Target: c.target}
	if study.Routes, err = c.in.routes(); err != nil {
		return nil, err
	}
	if len(study.Routes) == 0 {
		return nil, fmt.Errorf("%s has no routes", shortName(c.in.routesPath))
	}
	if study.Traffic, err = sizing.Split(c.in.records(), c.in.byBytes(), c.seed); err != nil {
		return nil, err
	}
	report.Routes, report.WholeTable, report.Basis.Basis = len(study.Routes), study.WholeTable(), study.Basis()
	report.Planned, report.Scored = sizing.Total(study.Traffic.Plan), sizing.Total(study.Traffic.Score)
	if study.Traffic.ByTime {
		report.Split = "time"
	}
	return study, nil
}

// checkFlags finds what mistakes it can before the long work begins.
func (c *sizeCommand) checkFlags() (planners []sizing.Planner, err error) {
	slices.Sort(c.capacities)
	c.capacities = slices.Compact(c.capacities)
	switch {
	case c.in.routesPath == "" || c.in.trafficPath == "":
		return nil, errors.New("size needs --routes and --traffic")
	case !(c.target > 0 && c.target <= 1):
		return nil, fmt.Errorf("--target must be above 0 and at most 1, such as 0.99, not %v", c.target)
	case len(c.planners) == 0:
		return nil, errors.New("--planner must name at least one planner")
	}
	if _, err := os.Stat(filepath.Dir(c.svg)); err != nil {
		return nil, fmt.Errorf("--svg: %w", err)
	}
	if picture, err := os.Stat(c.svg); err == nil {
		for _, path := range []string{c.in.routesPath, c.in.trafficPath} {
			if input, err := os.Stat(path); err == nil && os.SameFile(picture, input) {
				return nil, fmt.Errorf("--svg would overwrite the input %s", path)
			}
		}
	}
	for _, name := range c.planners {
		planner, err := namedPlanner(name, c.options)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(planners, func(p sizing.Planner) bool { return p.Name == name }) {
			planners = append(planners, sizing.Planner{Name: name, Planner: planner, Large: !slices.Contains(leanPlanners, name)})
		}
	}
	return planners, nil
}

func (c *sizeCommand) draw(report sizeReport) error {
	title := cmp.Or(c.title, shortName(c.in.routesPath)+" with "+shortName(c.in.trafficPath))
	var svg bytes.Buffer
	if err := sizing.WriteSVG(&svg, []string{title, report.method()}, report.Curves, c.target); err != nil {
		return err
	}
	return os.WriteFile(c.svg, svg.Bytes(), 0o666)
}
