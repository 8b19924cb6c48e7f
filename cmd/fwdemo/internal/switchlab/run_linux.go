package switchlab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"
)

const (
	packetsPerPhase = 4000
	// WarmShare is the share of the traffic that a filled switch takes at least.
	WarmShare = 0.8
)

func run(ctx context.Context, fwdemo string) (report Report, err error) {
	if _, err := Find("bird"); err != nil {
		return report, fmt.Errorf("%w: the lab needs BIRD 2, which is Debian's package bird2", err)
	}
	n, err := New()
	if errors.Is(err, os.ErrPermission) {
		return report, fmt.Errorf("%w: run the lab as root", err)
	}
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, n.Close()) }()

	report.Routes = len(n.table.routes)
	if report.Phases, err = n.play(ctx, fwdemo); err != nil && ctx.Err() == nil {
		err = fmt.Errorf("%w\n%s", err, n.Logs())
	}
	var errWatch error
	report.PeakEntries, report.Leaked, errWatch = n.Peaks()
	if report.PeakEntries > Capacity || report.Leaked > 0 {
		err = errors.Join(err, fmt.Errorf("the switch held %d entries in %d slots, and passed %d on", report.PeakEntries, Capacity, report.Leaked))
	}
	return report, errors.Join(err, errWatch)
}

func (n *Network) play(ctx context.Context, fwdemo string) (phases []Phase, err error) {
	var hotfib *Process
	start := func() (err error) {
		hotfib, err = n.StartHotfib(fwdemo, "--interval", "1s")
		if err != nil {
			return err
		}
		return n.Warm(ctx, WarmShare)
	}
	kill := func() error { return errors.Join(hotfib.Kill(), Await(ctx, n.Empty)) }
	for _, step := range []struct {
		name    string
		running bool
		change  func() error
	}{
		{"without hotfib", false, n.startDaemons},
		{"with hotfib", true, start},
		{"more specific routes", true, n.AnnounceSpecifics},
		{"withdrawals", true, n.Withdraw},
		{"after kill -9", false, kill},
	} {
		phase := Phase{Name: step.name, Running: step.running}
		err := n.measure(ctx, &phase, step.change)
		if phase.Sent > 0 {
			phases = append(phases, phase)
		}
		if err != nil {
			return phases, fmt.Errorf("%s: %w", step.name, err)
		}
	}
	return phases, nil
}

func (n *Network) startDaemons() error {
	_, errRouter := n.StartBIRD(n.Router, "router", RouterConfig)
	_, errSwitch := n.StartBIRD(n.Switch, "switch", SwitchConfig+CarelessPeer)
	return errors.Join(errRouter, errSwitch, n.StartSampler())
}

func (n *Network) measure(ctx context.Context, phase *Phase, change func() error) error {
	start := time.Now()
	if err := change(); err != nil {
		return err
	}
	if err := Await(ctx, n.Right); err != nil {
		return err
	}
	phase.Settled = time.Since(start)
	counts, errSend := n.Send(ctx, packetsPerPhase)
	entries, err := n.Entries()
	phase.Counts, phase.Entries = counts, len(entries)
	return errors.Join(errSend, err)
}
