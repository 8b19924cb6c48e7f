package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sim"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/xdpsim"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/tcam"
)

const (
	builtInRoutes = 200_000
	maxCards      = 256
	// admitRate is the cache's default, which --max-writes would otherwise turn off.
	admitRate = 500
)

// simCommand holds the flags of sim.
type simCommand struct {
	in         *input
	backend    string
	layout     ebpf.Layout
	capacities []int
	chip       plan.Capacity // but for its Slots
	baselines  []sim.Baseline
	planning   plannerFlags
	maxWrites  int
	admit      bool
	admitRate  int
	shape      sim.Shape
	json       bool
}

func newSimCommand() *cobra.Command {
	s := simCommand{capacities: []int{4000}}
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Run traffic through a cache, and check every answer",
		Long: `Sim runs traffic through the cache and the slow path, interval by interval, and
checks every answer against the full table. Each interval's entries are planned
from the traffic before it.

Without --routes it makes up a table, and without --traffic it makes up Zipf
traffic whose hot set drifts. A traffic file with times is replayed by them. One
without is cut into --intervals: in order if it lists single packets, and at
random if it has weights.

With --admit, each packet is followed at once by the cache's chance to admit its
prefix. --baseline runs per-packet caches on the same packets, to compare with.`,
		Example: `  fwdemo sim --routes rib.mrt.gz --traffic edge.pcap --capacity 10000
  fwdemo sim --routes rib.txt --updates updates.txt --cards 2 --capacity 1000,8000
  fwdemo sim --routes rib.txt --traffic log.csv --interval 1h --admit --baseline lru
  sudo fwdemo sim --backend ebpf`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return s.run(cmd) },
	}
	s.in = newInput(cmd)
	s.in.addUpdatesFlag()
	flags := cmd.Flags()
	flags.Var(oneOf(&s.backend, "tcam", "ebpf"), "backend", "`kind` of cache: tcam, or ebpf for the real XDP program (needs root)")
	flags.TextVar(&s.layout, "layout", ebpf.LayoutLPM, "`layout` of the ebpf backend: lpm or array")
	flags.Var(&capacityList{slots: &s.capacities}, "capacity", "size of the cache, in `slots`: one number, or one for each card")
	addIPv6Slots(cmd, &s.chip.IPv6Slots)
	addLimitFlags(cmd, &s.chip)
	flags.Var(between(&s.shape.Cards, 1, 1, maxCards), "cards", "line cards on the one table, each with its own traffic")
	s.planning.add(cmd)
	flags.Var(atLeast(&s.maxWrites, 0, 0), "max-writes", "limit on the writes of one refresh (default: none)")
	flags.BoolVar(&s.admit, "admit", false, "replay in order, and admit busy prefixes between refreshes")
	flags.Var(atLeast(&s.admitRate, admitRate, 1), "admit-rate", "most `writes` a second for --admit")
	flags.Func("baseline", "`names` of per-packet caches to run too: lru, lru-merged, minimal-expansion, multizone or all", s.addBaselines)
	flags.Var(between(&s.shape.Intervals, 8, 1, 1_000_000), "intervals", "intervals of traffic without times")
	flags.DurationVar(&s.shape.Interval, "interval", 30*time.Second, "`time` between refreshes")
	flags.Var(between(&s.shape.Packets, 250_000, 1, 100_000_000), "packets", "synthetic packets for each card in an interval")
	flags.Var(between(&s.shape.Destinations, 50_000, 1, 100_000_000), "destinations", "destinations of synthetic traffic")
	flags.Float64Var(&s.shape.Drift, "drift", 0.02, "`fraction` of the synthetic destinations that each interval replaces")
	flags.Uint64Var(&s.shape.Seed, "seed", 1, "`number` that seeds all that is random")
	flags.BoolVar(&s.json, "json", false, "print one JSON object")
	return cmd
}

func (s *simCommand) addBaselines(names string) error {
	for name := range strings.SplitSeq(names, ",") {
		known := false
		for _, b := range sim.Baselines() {
			if name != b.Name && name != "all" {
				continue
			}
			known = true
			if !slices.ContainsFunc(s.baselines, func(other sim.Baseline) bool { return other.Name == b.Name }) {
				s.baselines = append(s.baselines, b)
			}
		}
		if !known {
			return errors.New("choose from lru, lru-merged, minimal-expansion, multizone, all")
		}
	}
	return nil
}

func (s *simCommand) checkFlags(cmd *cobra.Command) error {
	if !cmd.Flags().Changed("cards") {
		s.shape.Cards = len(s.capacities)
	}
	switch {
	case s.shape.Cards > maxCards:
		return fmt.Errorf("--capacity has numbers for more than %d cards", maxCards)
	case len(s.capacities) != 1 && len(s.capacities) != s.shape.Cards:
		return fmt.Errorf("--capacity has %d numbers for %d cards", len(s.capacities), s.shape.Cards)
	case s.shape.Interval <= 0:
		return errors.New("--interval must be above 0")
	case !(s.shape.Drift >= 0 && s.shape.Drift <= 1):
		return errors.New("--drift must be from 0 to 1")
	case s.backend == "tcam" && cmd.Flags().Changed("layout"):
		return errors.New("--layout needs --backend ebpf")
	case !s.admit && cmd.Flags().Changed("admit-rate"):
		return errors.New("--admit-rate needs --admit")
	case len(s.baselines) > 0 && s.chip != plan.Capacity{IPv6Slots: s.chip.IPv6Slots, Disjoint: s.chip.Disjoint}:
		return errors.New("--baseline cannot keep to pools, prefix lengths or --max-actions")
	}
	return nil
}

func (s *simCommand) run(cmd *cobra.Command) (err error) {
	if err := s.checkFlags(cmd); err != nil {
		return err
	}
	planner, err := s.planning.planner()
	if err != nil {
		return err
	}
	config := sim.Config{
		Table: new(fib.Table), Admit: s.admit, Baselines: s.baselines,
		Cache: cache.Config{Planner: planner, MaxWrites: s.maxWrites, AdmitRate: s.admitRate},
	}
	s.shape.Ordered = s.admit || len(s.baselines) > 0
	if err := s.load(&config); err != nil {
		return err
	}
	for card := range s.shape.Cards {
		backend, err := s.newBackend(s.slotsOf(card))
		if err != nil {
			return err
		}
		if closer, ok := backend.(io.Closer); ok {
			defer closer.Close()
		}
		config.Cards = append(config.Cards, backend)
	}
	if config.Traffic.Intervals == 1 {
		fmt.Fprintln(cmd.ErrOrStderr(), "fwdemo: warning: the traffic makes one interval, which is planned blind; see --interval and --intervals")
	}

	out := cmd.OutOrStdout()
	if !s.json {
		s.printHeading(out, config)
		config.OnInterval = func(i sim.Interval) { s.printInterval(out, i) }
	}
	result, err := sim.Run(cmd.Context(), config)
	if err != nil {
		return withRemedy(err)
	}
	report := s.report(config.Table, result)
	if s.json {
		err = printJSON(out, report)
	} else {
		report.print(out)
	}
	for _, total := range result.Totals {
		if total.Wrong > 0 {
			return fmt.Errorf("%s answers of %s differ from the full table's", commas(total.Wrong), total.Cache)
		}
	}
	return err
}

func (s *simCommand) slotsOf(card int) int { return s.capacities[card%len(s.capacities)] }

func (s *simCommand) newBackend(slots int) (sim.Backend, error) {
	capacity := s.chip
	capacity.Slots = slots
	if s.backend == "ebpf" {
		return xdpsim.New(ebpf.Config{Capacity: capacity, Layout: s.layout})
	}
	return tcam.NewBackend(capacity)
}

// load fills in the table, the traffic and the updates. Before each step, it checks
// that all which is known by then fits in memory.
func (s *simCommand) load(config *sim.Config) error {
	collectWithinMemory()
	intervals := s.shape.Intervals
	if s.in.trafficPath != "" {
		intervals = 1 // until the file is read
	}
	if _, err := spareMemory(s.memoryUses(0, intervals), freeMemory()); err != nil {
		return err
	}
	routes, err := s.routes()
	if err != nil {
		return err
	}
	room, err := spareMemory(s.memoryUses(len(routes), intervals), freeMemory())
	if err != nil {
		return err
	}
	if config.Updates, err = s.updates(room); err != nil {
		return err
	}
	s.shape.MostHeld = room - int64(len(config.Updates))
	if s.in.trafficPath == "" {
		config.Traffic = sim.Zipf(routes, s.shape)
	} else if config.Traffic, err = sim.Replay(s.in.records(), s.shape); err != nil {
		return err
	}
	uses := s.memoryUses(len(routes), config.Traffic.Intervals)
	uses = append(uses, memoryUse{float64(config.Traffic.Held+int64(len(config.Updates))) * bytesPerPacket, "a part of the traffic"})
	if _, err := spareMemory(uses, freeMemory()); err != nil {
		return err
	}
	return config.Table.Load(routes)
}

func (s *simCommand) routes() ([]fib.Route, error) {
	if s.in.routesPath == "" {
		return synth.Table(s.shape.Seed, builtInRoutes), nil
	}
	return s.in.routes()
}

// updates returns those of --updates, if they are fewer than room.
func (s *simCommand) updates(room int64) (updates []fib.Change, err error) {
	if s.in.updatesPath == "" {
		return nil, nil
	}
	for change, err := range s.in.updates() {
		if err != nil {
			return nil, err
		}
		updates = append(updates, change)
		if int64(len(updates)) >= room {
			return nil, fmt.Errorf("the updates do not fit in memory: there are over %s", commas(room-1))
		}
	}
	return updates, nil
}
