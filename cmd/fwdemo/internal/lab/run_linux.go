package lab

import (
	"context"
	"errors"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/solver"
)

func run(ctx context.Context, config Config) (Report, error) {
	if err := checkPrivilege(); err != nil {
		return Report{}, err
	}
	n, err := newNetwork()
	if err != nil {
		return Report{}, err
	}
	report, err := n.run(ctx, config)
	return report, errors.Join(err, n.close())
}

func (n *network) run(ctx context.Context, config Config) (report Report, err error) {
	if config.Mode == ebpf.ModeNative {
		if err := n.showNativeQueues(); err != nil {
			return Report{}, err
		}
	}
	// With this planner the entries are routes, and the layout forces punts.
	r, err := newRouter(ctx, n, config, ebpf.Config{}, cache.Config{Planner: plan.Knapsack{Solver: solver.PuntGreedy{}}})
	if err != nil {
		return Report{}, err
	}
	defer func() { err = errors.Join(err, r.close()) }()
	t, err := newTraffic(n)
	if err != nil {
		return Report{}, err
	}

	s := &scenario{traffic: t, network: n, change: r.change, exactMember: config.GoSlowPath}
	err = s.play(ctx, func(ctx context.Context) error {
		if err := r.cache.Refresh(ctx); err != nil {
			return err
		}
		report.Refreshes++
		return nil
	})
	if err == nil {
		err = s.awaitFastPath(ctx, r.hits)
	}
	stats := r.cache.Stats()
	report.TCPBytes, report.RouteChanges, report.Counts = s.tcpBytes, s.routeChanges, stats.Counts
	if ctx.Err() != nil {
		err = context.Cause(ctx) // the rest is its echo
	} else {
		err = errors.Join(err, stats.LastError)
	}
	// The last word on strays comes once the sinks have stopped watching.
	closeErr := t.close()
	var wrong error
	report.Tally, wrong = t.result()
	return report, errors.Join(wrong, err, closeErr)
}
