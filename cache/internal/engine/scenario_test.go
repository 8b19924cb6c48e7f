package engine_test

import (
	"flag"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/internal/engine"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

var rewrite = flag.Bool("rewrite", false, "write the scenarios' output into their files")

// TestScenarios plays the files of testdata. In them, a command is followed by its
// output, indented, with a line for each batch. A rule is PREFIX=ACTION, or a
// bare prefix for a punt or a withdrawal. The commands are:
//
//	chip LIMIT=N...       starts afresh; the limits are slots, pool6, actions, longest, disjoint
//	room N                makes the backend refuse entries beyond N slots
//	routes RULE...        fills the table
//	demand ADDR=WEIGHT... sets the demand for the plans
//	plan RULE...          adopts a plan, and writes nothing yet; "gradual" does so for single writes
//	write [N]             writes N batches, or all and ends the plan
//	change RULE...        makes one batch of route changes
//	exclude PREFIX
//	traffic ADDR=WEIGHT... observes samples, and admits
//	entries               shows what is held
func TestScenarios(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			text, err := os.ReadFile(file)
			require.NoError(t, err)
			s := scenario{t: t}
			for line := range strings.Lines(string(text)) {
				if strings.HasPrefix(line, " ") {
					continue
				}
				s.out.WriteString(line)
				if command, args, _ := strings.Cut(strings.TrimSpace(line), " "); command != "" && command != "#" {
					s.do(command, args)
				}
			}
			if *rewrite {
				require.NoError(t, os.WriteFile(file, []byte(s.out.String()), 0o644))
				return
			}
			require.Equal(t, string(text), s.out.String())
		})
	}
}

type scenario struct {
	*rig
	t      *testing.T
	demand []plan.Demand
	out    strings.Builder
}

func (s *scenario) do(command, args string) {
	switch command {
	case "chip":
		limits := s.numbers(args)
		capacity := plan.Capacity{Slots: limits["slots"], IPv6Pool: limits["pool6"], Actions: limits["actions"], Disjoint: limits["disjoint"] > 0}
		if longest := limits["longest"]; longest > 0 {
			capacity.IPv4Lengths = plan.LengthRange(0, longest)
		}
		s.rig, s.demand = newRig(s.t, capacity), nil
	case "room":
		s.backend.Room = &plan.Capacity{Slots: s.number(args)}
	case "routes":
		s.apply(ruletext.Parse[fib.Change](args))
	case "demand":
		s.demand = s.weights(args)
	case "plan", "gradual":
		entries, draft := ruletext.Parse[plan.Entry](args), s.Draft()
		require.NoError(s.t, plan.Verify(plan.Problem{Routes: routesOf(draft.Routes()), Capacity: s.backend.Declared}, entries))
		require.False(s.t, draft.Copy(s.Engine, 100))
		draft.Weigh(s.demand, 1)
		draft.Propose(engine.Proposal{Planned: entries, Gradual: command == "gradual"})
		s.Adopt(draft)
	case "write":
		if args != "" {
			s.write(engine.Plan, s.number(args))
			return
		}
		s.write(engine.Plan, 100)
		s.EndPlan()
	case "change":
		changes := ruletext.Parse[fib.Change](args)
		s.Begin(changes)
		s.write(engine.Urgent, 100)
		s.apply(changes)
		s.out.WriteString("    the table changes\n")
		s.End()
		s.write(engine.Repair, 100)
	case "exclude":
		s.Routes.Excluded = s.Routes.Excluded.With(netip.MustParsePrefix(args))
		s.Exclude(netip.MustParsePrefix(args))
		s.write(engine.Repair, 100)
	case "traffic":
		var samples []engine.Sample
		for _, d := range s.weights(args) {
			samples = append(samples, engine.Sample{Addr: d.Addr, Weight: float64(d.Weight), Certain: float64(d.Weight)})
		}
		s.Observe(samples, 1, true)
		s.Admit(100)
		s.write(engine.Repair, 100)
	case "entries":
		fmt.Fprintf(&s.out, "    %s\n", format(s.Entries()))
	default:
		s.t.Fatalf("unknown command %q", command)
	}
}

func (s *scenario) apply(changes []fib.Change) {
	for _, c := range changes {
		s.backend.Probes = append(s.backend.Probes, model.Edges(c.Prefix)...)
		require.NoError(s.t, s.table.Apply(c))
		s.backend.Check()
	}
}

func (s *scenario) write(lane engine.Lane, batches int) {
	for range batches {
		batch := s.Next(lane, 100)
		if batch.Len() == 0 {
			return
		}
		line := "put " + format(batch.Puts)
		if len(batch.Deletes) > 0 {
			line = "delete " + strings.Trim(fmt.Sprint(batch.Deletes), "[]")
		}
		written := s.put(batch)
		if written < batch.Len() {
			line += fmt.Sprintf(" (no room after %d)", written)
		}
		fmt.Fprintf(&s.out, "    %s\n", line)
		s.done(written)
	}
}

func format(entries []plan.Entry) string {
	var rules []string
	for _, e := range entries {
		rules = append(rules, strings.TrimSuffix(fmt.Sprintf("%v=%v", e.Prefix, e.Action), "=none"))
	}
	return strings.Join(rules, " ")
}

func (s *scenario) number(text string) int {
	n, err := strconv.Atoi(text)
	require.NoError(s.t, err)
	return n
}

func (s *scenario) numbers(args string) map[string]int {
	numbers := map[string]int{}
	for field := range strings.FieldsSeq(args) {
		name, value, _ := strings.Cut(field, "=")
		numbers[name] = s.number(value)
	}
	return numbers
}

func (s *scenario) weights(args string) (demand []plan.Demand) {
	for field := range strings.FieldsSeq(args) {
		addr, weight, _ := strings.Cut(field, "=")
		demand = append(demand, plan.Demand{Addr: netip.MustParseAddr(addr), Weight: int64(s.number(weight))})
	}
	return demand
}
