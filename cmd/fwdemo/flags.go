package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/solver"
)

// The flags that several commands share. Each checks its value as it is parsed,
// so that every command refuses it in the same words.

// plannerFlags are --planner and its options.
type plannerFlags struct {
	name    string
	options plan.Options
}

// add gives cmd --planner and its options.
func (p *plannerFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&p.name, "planner", "compact", "`name` of the planner; \"fwdemo plan --help\" lists them")
	addPlannerOptions(cmd, &p.options)
}

func (p *plannerFlags) planner() (plan.Planner, error) { return namedPlanner(p.name, p.options) }

// namedPlanner is [plan.Named], but whatever --limit-bytes says, its solvers refuse
// tables that memory could not hold.
func namedPlanner(name string, options plan.Options) (plan.Planner, error) {
	options.Limit.Bytes = min(options.Limit.Bytes, max(freeMemory()/2, 1))
	return plan.Named(name, options)
}

func addPlannerOptions(cmd *cobra.Command, options *plan.Options) {
	flags := cmd.Flags()
	flags.Func("epsilon", "`fraction` of the best that fptas and ptas may lose (default 0.1 and 0.5)", func(s string) (err error) {
		if options.Epsilon, err = strconv.ParseFloat(s, 64); err != nil || !(options.Epsilon > 0 && options.Epsilon <= 1) {
			return errors.New("must be above 0 and at most 1; --planner optimal --no-punts loses nothing")
		}
		return nil
	})
	flags.BoolVar(&options.NoPunts, "no-punts", false, "make optimal plan without punts")
	flags.Var(atLeast(&options.Limit.Bytes, solver.DefaultBytes, 1), "limit-bytes", "`bytes` that a solver's tables may take")
	flags.Var(atLeast(&options.Limit.Steps, solver.DefaultSteps, 1), "limit-steps", "`steps`, of about a nanosecond, that a solver may take")
}

func addIPv6Slots(cmd *cobra.Command, slots *int) {
	cmd.Flags().Var(between(slots, 1, 1, 256), "v6-slots", "`slots` that an IPv6 entry takes")
}

// addLimitFlags gives cmd the flags that describe a chip, but for its size and
// --v6-slots. They leave the other fields of capacity alone.
func addLimitFlags(cmd *cobra.Command, capacity *plan.Capacity) {
	flags := cmd.Flags()
	flags.Var(atLeast(&capacity.IPv4Pool, 0, 1), "v4-pool", "most `slots` that IPv4 entries may take (default: all)")
	flags.Var(atLeast(&capacity.IPv6Pool, 0, 1), "v6-pool", "most `slots` that IPv6 entries may take (default: all)")
	flags.Func("v4-lengths", "IPv4 prefix `lengths` that the chip takes, as 8-24,32 or none (default: all)", lengthsUpTo(&capacity.IPv4Lengths, 32))
	flags.Func("v6-lengths", "IPv6 prefix `lengths` that the chip takes, as 0-64,128 or none (default: all)", lengthsUpTo(&capacity.IPv6Lengths, 128))
	flags.Var(atLeast(&capacity.Actions, 0, 1), "max-actions", "most distinct next hops and groups, a `number` (default: any)")
	flags.BoolVar(&capacity.Disjoint, "no-nesting", false, "no entry may lie within another")
}

func lengthsUpTo(lengths *plan.Lengths, longest int) func(string) error {
	return func(s string) error {
		if err := lengths.UnmarshalText([]byte(s)); err != nil {
			return err
		}
		for bits := longest + 1; bits <= 128; bits++ {
			if lengths.Has(bits) {
				return fmt.Errorf("no prefix of this family is longer than %d", longest)
			}
		}
		return nil
	}
}

// number is the value of a flag that takes a whole number in a range.
type number[N int | int64] struct {
	value       *N
	least, most N // a most of 0 is no limit
}

func between[N int | int64](value *N, initial, least, most N) number[N] {
	*value = initial
	return number[N]{value, least, most}
}

func atLeast[N int | int64](value *N, initial, least N) number[N] {
	return between(value, initial, least, 0)
}

func (n number[N]) String() string { return strconv.FormatInt(int64(*n.value), 10) }
func (n number[N]) Type() string   { return "number" }

func (n number[N]) Set(s string) error {
	v, err := strconv.ParseInt(s, 10, 64)
	switch {
	case errors.Is(err, strconv.ErrSyntax):
		return errors.New("must be a whole number")
	case n.most > 0 && (v < int64(n.least) || v > int64(n.most)):
		return fmt.Errorf("must be from %d to %s", n.least, commas(n.most))
	case v < int64(n.least):
		return fmt.Errorf("must be at least %d", n.least)
	case err != nil || int64(N(v)) != v:
		return errors.New("is too large")
	}
	*n.value = N(v)
	return nil
}

// capacityList is the value of a --capacity that takes several numbers, with
// commas between them or by being repeated.
type capacityList struct {
	slots *[]int
	least int
	given bool
}

func (c *capacityList) String() string { return strings.Trim(fmt.Sprint(*c.slots), "[]") }
func (c *capacityList) Type() string   { return "slots" }

func (c *capacityList) Set(s string) error {
	if !c.given {
		*c.slots, c.given = nil, true
	}
	for field := range strings.SplitSeq(s, ",") {
		if len(field) > 1 && field[0] == '0' {
			return errors.New("commas part several capacities, so write 10000 and not 10,000")
		}
		var slots int
		if err := atLeast(&slots, 0, c.least).Set(field); err != nil {
			return err
		}
		*c.slots = append(*c.slots, slots)
	}
	return nil
}

// choice is the value of a flag that takes one of a few words.
type choice struct {
	value *string
	words []string
}

// oneOf makes the first word the default.
func oneOf(value *string, words ...string) choice {
	*value = words[0]
	return choice{value, words}
}

func (c choice) String() string { return *c.value }
func (c choice) Type() string   { return "word" }

func (c choice) Set(s string) error {
	if !slices.Contains(c.words, s) {
		return fmt.Errorf("choose from %s", strings.Join(c.words, ", "))
	}
	*c.value = s
	return nil
}
