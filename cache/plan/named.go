package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/solver"
)

// Options are the parameters of the planners that [Named] returns. It is a
// plain value, and a zero field means the default.
type Options struct {
	// Epsilon is the fraction of the best hit weight that fptas and ptas may
	// lose: above 0 and at most 1. The defaults are 0.1 and 0.5.
	Epsilon float64
	// NoPunts keeps optimal from using punts. It is an error with the other
	// planners that use them.
	NoPunts bool
	// Limit caps the planners whose cost grows faster than the table, and is
	// the budget of optimal.
	Limit solver.Limit
}

type namedPlanner struct {
	name    string
	planner Planner
}

func (o Options) planners() []namedPlanner {
	return []namedPlanner{
		{"leaves", Leaves{}},
		{"hosts", Hosts{}},
		{"expand", Expand{}},
		{"partial", Partial{}},
		{"bottom-up", Knapsack{solver.BottomUp{Limit: o.Limit}}},
		{"left-right", Knapsack{solver.LeftRight{Limit: o.Limit}}},
		{"bottom-up-profit", Knapsack{solver.BottomUp{ByProfit: true, Limit: o.Limit}}},
		{"left-right-profit", Knapsack{solver.LeftRight{ByProfit: true, Limit: o.Limit}}},
		{"fptas", Knapsack{solver.FPTAS{Epsilon: o.Epsilon, Limit: o.Limit}}},
		{"ptas", Knapsack{solver.PTAS{Epsilon: o.Epsilon, Limit: o.Limit}}},
		{"density", Knapsack{solver.Density{Limit: o.Limit}}},
		{"region-heap", Knapsack{solver.RegionHeap{}}},
		{"punt-dp", Knapsack{solver.PuntDP{Limit: o.Limit}}},
		{"punt-greedy", Knapsack{solver.PuntGreedy{}}},
		{"optimal", Optimal{NoPunts: o.NoPunts, Limit: o.Limit}},
		{"compact", Compact{}},
		{"disjoint", Disjoint{}},
	}
}

// Names returns the names that [Named] knows: the baselines, the planners of
// whole routes, and those of any prefixes.
func Names() []string {
	var names []string
	for _, p := range (Options{}).planners() {
		names = append(names, p.name)
	}
	return names
}

// Named returns the planner with one of the [Names], for a command line or a
// configuration file.
func Named(name string, options Options) (Planner, error) {
	switch {
	case !(options.Epsilon >= 0 && options.Epsilon <= 1): // NaN fails too
		return nil, fmt.Errorf("plan: epsilon %v is not above 0 and at most 1", options.Epsilon)
	case options.Limit.Bytes < 0 || options.Limit.Steps < 0:
		return nil, fmt.Errorf("plan: the limit %+v is negative", options.Limit)
	case options.NoPunts && slices.Contains([]string{"punt-dp", "punt-greedy", "compact"}, name):
		return nil, fmt.Errorf("plan: %s cannot plan without punts, but optimal can", name)
	}
	for _, p := range options.planners() {
		if p.name == name {
			return p.planner, nil
		}
	}
	return nil, fmt.Errorf("plan: no planner is named %q; choose from %s", name, strings.Join(Names(), ", "))
}
