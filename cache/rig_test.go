package cache_test

import (
	"context"
	"net/netip"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/internal/testkit/strict"
)

var (
	prefix = netip.MustParsePrefix
	addr   = netip.MustParseAddr

	errInjected = strict.ErrInjected
	declined    = strict.Declined
)

// rig is a cache on the strict backend. Unless the config has a planner, it plans
// whatever the test has put in planner.
type rig struct {
	*cache.Cache
	t       require.TestingT
	table   *fib.Table
	backend *strict.Backend
	planner plan.Planner
}

func newRig(t require.TestingT, slots int, config cache.Config, routes ...string) *rig {
	table := new(fib.Table)
	for _, route := range parse(routes...) {
		require.NoError(t, table.Insert(route.Prefix, route.Action))
	}
	return attach(t, table, plan.Capacity{Slots: slots}, config)
}

func attach(t require.TestingT, table *fib.Table, capacity plan.Capacity, config cache.Config) *rig {
	r := &rig{t: t, table: table, backend: strict.New(t, table, capacity), planner: plan.Compact{}}
	if config.Planner == nil {
		config.Planner = plan.PlannerFunc(func(ctx context.Context, p plan.Problem) (plan.Plan, error) { return r.planner.Plan(ctx, p) })
	}
	var err error
	r.Cache, err = cache.New(table, r.backend, config)
	require.NoError(t, err)
	return r
}

// parse reads lines of "PREFIX LABEL". The label "-" is a punt or a withdrawal.
func parse(lines ...string) []plan.Entry {
	entries := []plan.Entry{}
	for _, line := range lines {
		p, label, _ := strings.Cut(line, " ")
		e := plan.Entry{Prefix: prefix(p)}
		if label == "local" {
			e.Action = fib.Local.Action()
		} else if label != "-" {
			e.Action = fib.Via(fib.NextHop{Label: label})
		}
		entries = append(entries, e)
	}
	return entries
}

func fixed(entries ...string) plan.Planner {
	return plan.PlannerFunc(func(context.Context, plan.Problem) (plan.Plan, error) {
		return plan.Plan{Entries: parse(entries...)}, nil
	})
}

// replan refreshes even with nothing new, since the planner may be another.
func (r *rig) replan(ctx context.Context) error {
	require.NoError(r.t, r.Release(prefix("192.0.2.255/32")))
	return r.Refresh(ctx)
}

func (r *rig) refresh() { require.NoError(r.t, r.replan(context.Background())) }

func (r *rig) install(entries ...string) {
	r.planner = fixed(entries...)
	r.refresh()
}

func (r *rig) change(route string) error {
	c := fib.Change(parse(route)[0])
	r.backend.Probes = append(r.backend.Probes, model.Edges(c.Prefix)...)
	err := r.table.Apply(c)
	r.backend.Check()
	return err
}

// written returns the prefixes that work wrote to, in order.
func (r *rig) written(work func()) (prefixes []string) {
	r.backend.Writes = nil
	work()
	for _, p := range r.backend.Writes {
		prefixes = append(prefixes, p.String())
	}
	return prefixes
}

func (r *rig) requireEntries(entries ...string) {
	require.Equal(r.t, parse(entries...), r.backend.Snapshot())
	require.Equal(r.t, parse(entries...), r.Entries())
}
