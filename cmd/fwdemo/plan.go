package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile"
)

type planCommand struct {
	in       *input
	planning plannerFlags
	capacity plan.Capacity
	json     bool
}

type planReport struct {
	Planner      string      `json:"planner"`
	Routes       int         `json:"routes"`
	Capacity     int         `json:"capacity"`
	UsedSlots    int         `json:"used_slots"`
	Total        int64       `json:"total"`
	Hit          int64       `json:"hit"`
	Bound        *int64      `json:"bound"`
	SolveSeconds float64     `json:"solve_seconds"`
	Entries      []planEntry `json:"entries"`
}

type planEntry struct {
	Prefix  netip.Prefix `json:"prefix"`
	NextHop string       `json:"next_hop,omitempty"`
	Punt    bool         `json:"punt,omitempty"`
}

func newPlanCommand() *cobra.Command {
	var c planCommand
	cmd := &cobra.Command{
		Use:   "plan --routes FILE --traffic FILE --capacity N",
		Short: "Choose the entries of a cache, once",
		Long: `Plan chooses the entries that answer the most of the traffic, every line of it
counted, and proves them safe for the whole address space before it prints them.

The bound is a weight that no plan of the planner's kind can exceed. A next hop
is written as "fwdemo routes" writes it; for a route without one, the route's
prefix stands in.

Planners:
  baselines          leaves, hosts, expand, partial
  routes, no punts   bottom-up, left-right, bottom-up-profit, left-right-profit,
                     fptas, ptas, density, region-heap
  routes and punts   punt-dp, punt-greedy, optimal
  any prefixes       compact, disjoint (no entry within another)

Compact and disjoint plan for every limit of a chip: --v4-pool, --v6-pool,
--v4-lengths, --v6-lengths, --max-actions and --no-nesting. The other planners
refuse a limit that they cannot keep to.`,
		Example: `  fwdemo plan --routes rib.txt.gz --traffic uplink.pcap --capacity 10000
  fwdemo plan --routes rib.txt.gz --traffic flows.csv --capacity 4096 --v6-slots 2 --planner optimal --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return c.run(cmd) },
	}
	c.in = newInput(cmd)
	flags := cmd.Flags()
	flags.Var(atLeast(&c.capacity.Slots, 0, 0), "capacity", "size of the cache, in `slots`")
	addIPv6Slots(cmd, &c.capacity.IPv6Slots)
	addLimitFlags(cmd, &c.capacity)
	c.planning.add(cmd)
	flags.BoolVar(&c.json, "json", false, "print one JSON object, with every entry")
	return cmd
}

func (c *planCommand) run(cmd *cobra.Command) error {
	if c.in.routesPath == "" || c.in.trafficPath == "" || !cmd.Flags().Changed("capacity") {
		return errors.New("plan needs --routes, --traffic and --capacity")
	}
	planner, err := c.planning.planner()
	if err != nil {
		return err
	}
	collectWithinMemory()
	problem := plan.Problem{Capacity: c.capacity}
	if problem.Routes, err = c.in.routes(); err != nil {
		return err
	}
	if problem.Demand, err = c.in.demand(); err != nil {
		return err
	}
	report, err := planAndVerify(cmd, planner, problem)
	if err != nil {
		return withRemedy(err)
	}
	if report.Planner = c.planning.name; c.json {
		return printJSON(cmd.OutOrStdout(), report)
	}
	return report.print(cmd.OutOrStdout(), c.in.weigh)
}

func planAndVerify(cmd *cobra.Command, planner plan.Planner, problem plan.Problem) (planReport, error) {
	start := time.Now()
	p, err := planner.Plan(cmd.Context(), problem)
	report := planReport{Routes: len(problem.Routes), Capacity: problem.Capacity.Slots, SolveSeconds: time.Since(start).Seconds()}
	if err != nil {
		return report, err
	}
	if err := cmd.Context().Err(); err != nil { // optimal returns a plan even so
		return report, err
	}
	if err := plan.Verify(problem, p.Entries); err != nil {
		return report, err
	}
	if report.Hit = plan.Score(p.Entries, problem.Demand); report.Hit != p.Hit {
		return report, fmt.Errorf("the planner claims a weight of %d, but its entries answer %d", p.Hit, report.Hit)
	}
	if p.Bounded {
		report.Bound = &p.Bound
	}
	for _, d := range problem.Demand {
		report.Total += d.Weight
	}
	for _, e := range p.Entries {
		report.UsedSlots += problem.Capacity.SlotsFor(e.Prefix)
	}
	report.Entries, err = describeEntries(p.Entries, problem.Routes)
	return report, err
}

// describeEntries spells each action of a verified plan as a route file does.
func describeEntries(entries []plan.Entry, routes []fib.Route) ([]planEntry, error) {
	words := map[fib.Action]string{}
	for _, e := range entries {
		words[e.Action] = ""
	}
	var examples []fib.Route
	for _, route := range routes {
		if word, ok := words[route.Action]; ok && word == "" {
			words[route.Action], examples = route.Prefix.String(), append(examples, route)
		}
	}
	var file strings.Builder
	if err := routefile.Write(&file, examples); err != nil {
		return nil, err
	}
	for i, line := range strings.Split(file.String(), "\n") {
		if _, word, ok := strings.Cut(line, " "); ok {
			words[examples[i].Action] = word
		}
	}
	described := make([]planEntry, len(entries))
	for i, e := range entries {
		described[i] = planEntry{e.Prefix, words[e.Action], e.Punt()}
	}
	return described, nil
}

func (r planReport) print(out io.Writer, unit string) error {
	punts := 0
	for _, e := range r.Entries {
		if e.Punt {
			punts++
		}
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "planner\t%s, %.3f s\n", r.Planner, r.SolveSeconds)
	fmt.Fprintf(w, "routes\t%s\n", commas(r.Routes))
	fmt.Fprintf(w, "entries\t%s in %s of %s slots\n", commas(len(r.Entries)), commas(r.UsedSlots), commas(r.Capacity))
	fmt.Fprintf(w, "punts\t%s\n", commas(punts))
	fmt.Fprintf(w, "hit\t%s of %s %s (%.2f%%)\n", commas(r.Hit), commas(r.Total), unit, 100*float64(r.Hit)/float64(max(r.Total, 1)))
	switch {
	case r.Bound == nil:
		fmt.Fprintln(w, "bound\tnone")
	case *r.Bound == r.Hit:
		fmt.Fprintf(w, "bound\t%s: no plan of this kind is better\n", commas(*r.Bound))
	default:
		fmt.Fprintf(w, "bound\t%s: a plan of this kind answers at most %s more\n", commas(*r.Bound), commas(*r.Bound-r.Hit))
	}
	const shown = 20
	if len(r.Entries) > 0 {
		fmt.Fprintln(w)
	}
	for _, e := range r.Entries[:min(len(r.Entries), shown)] {
		if e.Punt {
			e.NextHop = "(punt)"
		}
		fmt.Fprintf(w, "%s\t%s\n", e.Prefix, printable(e.NextHop))
	}
	if len(r.Entries) > shown {
		fmt.Fprintf(w, "and %s more; --json lists them all\n", commas(len(r.Entries)-shown))
	}
	return w.Flush()
}
