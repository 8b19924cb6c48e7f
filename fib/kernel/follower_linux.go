package kernel

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/nlsock"
)

const (
	// maxLag is how far behind the events a table may be and still be used.
	maxLag = 500 * time.Millisecond
	// auditInterval is the time between sweeps that nothing has called for. They
	// bound the life of a change that a kernel makes with no sign at all.
	auditInterval = 5 * time.Minute
	// A background sweep is followed by a rest this many times as long.
	restFactor = 4
	// The pause after a sweep that failed doubles between these limits.
	minPause, maxPause = 5 * time.Millisecond, time.Second
)

var (
	errOverflow = errors.New("kernel: events were lost: the netlink buffer overflowed")
	errBehind   = fmt.Errorf("kernel: the mirror is more than %v behind the events", maxLag)
)

// follower is the single-threaded core of a Mirror. Only wake and objections
// may be used beside its other methods.
type follower struct {
	table      *fib.Table
	log        *slog.Logger
	ingress    []named
	objections objections

	events, queries *nlsock.Socket
	pagers          []*nlsock.Socket // for route dumps, one for each of pageSizes

	stores  []*store
	network *network
	event   record // a buffer

	// doubt says why the stores cannot be trusted. While it is set they do not
	// reach the table.
	doubt error
	// suspension is the reason that the table was last given.
	suspension error
	// outdated says that the table may differ from the stores anywhere.
	outdated    bool
	sideTables  sideTables
	policyStale bool
	caughtUp    time.Time // when no event was last waiting

	sweep  *sweep // the one under way
	sweeps uint32
	// No sweep starts before retryAt, and none in the background before restUntil.
	retryAt, restUntil, auditAt time.Time
	pause                       time.Duration
}

func newFollower(table *fib.Table, config Config) (*follower, error) {
	f := &follower{table: table, log: config.Logger, doubt: errStarting, suspension: errStarting}
	if err := f.open(config); err != nil {
		return nil, errors.Join(err, f.closeSockets())
	}
	if err := table.Suspend(errStarting); err != nil {
		return nil, errors.Join(fmt.Errorf("suspending the table: %w", err), f.closeSockets())
	}
	return f, nil
}

func (f *follower) open(config Config) (err error) {
	groups := []int{unix.RTNLGRP_LINK, unix.RTNLGRP_NEXTHOP}
	if config.Family != IPv6 {
		f.stores = append(f.stores, newStore(unix.AF_INET))
		groups = append(groups, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF)
	}
	if config.Family != IPv4 {
		f.stores = append(f.stores, newStore(unix.AF_INET6))
		groups = append(groups, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF, unix.RTNLGRP_IPV6_IFINFO)
	}
	if f.events, err = nlsock.Open(unix.NETLINK_ROUTE, nlsock.MaxDatagram); err != nil {
		return err
	}
	if err := f.events.Subscribe(config.ReceiveBuffer, groups...); err != nil {
		return err
	}
	if f.queries, err = nlsock.Open(unix.NETLINK_ROUTE, nlsock.MaxDatagram); err != nil {
		return err
	}
	for _, size := range pageSizes {
		pager, err := nlsock.Open(unix.NETLINK_ROUTE, size)
		if err != nil {
			return err
		}
		f.pagers = append(f.pagers, pager)
		// Any read tells the kernel the size of page to use.
		if err := barrier(pager); err != nil {
			return fmt.Errorf("trying a netlink socket: %w", err)
		}
	}
	for _, name := range config.Interfaces {
		l, err := readLink(f.queries, 0, name)
		if err != nil {
			return fmt.Errorf("interface %q: %w", name, err)
		}
		f.ingress = append(f.ingress, named{name, []int{l.index}})
	}
	return nil
}

func (f *follower) close() error {
	err := f.table.Suspend(errStopped)
	if err != nil {
		err = fmt.Errorf("kernel: suspending the table: %w", err)
	} else {
		f.table.Vouch(0)
	}
	f.stores = nil
	return errors.Join(err, f.closeSockets())
}

func (f *follower) closeSockets() (err error) {
	for _, s := range append([]*nlsock.Socket{f.events, f.queries}, f.pagers...) {
		if s != nil {
			err = errors.Join(err, s.Close())
		}
	}
	return err
}

// wake ends the wait for an event. It fails only once there is no more to wake.
func (f *follower) wake() { _ = f.events.SetReadDeadline(time.Unix(1, 0)) }

// run follows the kernel until ctx ends. It answers the questions that take
// gives it, and closes each waiter once the table is in sync.
func (f *follower) run(ctx context.Context, take func() requests) {
	var waiters []chan struct{}
	for {
		// Setting the deadline undoes a wake, so look for work only afterwards.
		// Short waits keep caughtUp fresh, so that a stall of the process shows.
		rest := min(time.Until(f.sweepDue()), maxLag/4)
		_ = f.events.SetReadDeadline(time.Now().Add(rest)) // the file is open and pollable
		if ctx.Err() != nil {
			return
		}
		asked := take()
		for _, q := range asked.questions {
			q.answer <- f.explain(q.prefix)
		}
		if len(asked.waiters) > 0 {
			waiters = append(waiters, asked.waiters...)
			if err := barrier(f.queries); err != nil {
				f.distrust(fmt.Errorf("kernel: netlink: %w", err))
			}
		} else if datagram, err := f.events.Receive(true); !errors.Is(err, os.ErrDeadlineExceeded) {
			f.handle(datagram, err)
		}
		f.drain(ctx)
		if !time.Now().Before(f.sweepDue()) {
			f.sweepNow(ctx)
			f.drain(ctx)
		}
		if ctx.Err() == nil && f.doubt == nil && len(f.unsureStores()) == 0 {
			for _, w := range waiters {
				close(w)
			}
			waiters = nil
		}
	}
}

func (f *follower) unsureStores() (stores []*store) {
	for _, s := range f.stores {
		if s.unsure.users > 0 {
			stores = append(stores, s)
		}
	}
	return stores
}

func (f *follower) sweepDue() time.Time {
	switch {
	case f.doubt != nil:
		return f.retryAt
	case len(f.unsureStores()) > 0:
		return f.restUntil
	}
	return f.auditAt
}

// sweepNow runs a sweep and decides when the next may be.
func (f *follower) sweepNow(ctx context.Context) {
	start, recovery, stores := time.Now(), f.doubt != nil, f.stores
	if !recovery && start.Before(f.auditAt) {
		stores = f.unsureStores()
	}
	err := f.runSweep(ctx, stores)
	for _, s := range f.stores {
		s.collect()
	}
	end := time.Now()
	f.log.Debug("dumped the kernel's routes", "recovery", recovery, "took", end.Sub(start), "error", err)
	if err != nil && !errors.Is(err, errSpoiled) && ctx.Err() == nil {
		f.log.Warn("could not dump the kernel's routes; trying again", "error", err)
	}

	if f.restUntil = end.Add(minPause); !recovery {
		f.restUntil = f.restUntil.Add(restFactor * end.Sub(start))
	}
	if err != nil || f.doubt != nil {
		f.pause = min(max(2*f.pause, minPause), maxPause)
		f.retryAt = end.Add(f.pause)
		f.restUntil = f.restUntil.Add(f.pause)
		if f.auditAt.Before(f.restUntil) {
			f.auditAt = f.restUntil
		}
		return
	}
	f.pause = 0
	if len(stores) == len(f.stores) {
		f.auditAt = end.Add(auditInterval)
	}
}
