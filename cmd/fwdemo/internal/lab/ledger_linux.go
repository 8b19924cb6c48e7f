package lab

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hotfib/hotfib/fib"
)

const (
	// window is how many probes may be under way. A veth queue holds 256
	// frames, so no probe is lost to a full queue, however busy the machine.
	window = 32
	// patience is how long a probe, a transfer or a route may take.
	patience = 10 * time.Second
)

// A probe is one ping or datagram. It is delivered once a sink that it was meant
// for has seen it on the wire, and a socket has accepted it or its answer.
type probe struct {
	flow fib.Flow
	want hostSet

	seen, accepted bool
	settled        bool // out of the window: delivered, misdelivered or blackholed
}

func (p *probe) String() string {
	return fmt.Sprintf("packet to %v (protocol %d) for %v", p.flow.Destination, p.flow.Protocol, p.want)
}

// A ledger follows every probe from source to sink. One goroutine opens probes
// and waits; any may report on them.
type ledger struct {
	patience time.Duration
	progress chan struct{}

	mu         sync.Mutex
	probes     []probe // by id
	underWay   int
	tally      Tally
	firstWrong string
}

func newLedger() *ledger { return &ledger{patience: patience, progress: make(chan struct{}, 1)} }

// open waits for room in the window, and returns the id for a new probe.
func (l *ledger) open(ctx context.Context, flow fib.Flow, want hostSet) (uint32, error) {
	if err := l.wait(ctx, window-1); err != nil {
		return 0, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.probes = append(l.probes, probe{flow: flow, want: want, settled: want == blackhole})
	if want == blackhole {
		l.tally.Blackholed++
	} else {
		l.tally.Sent++
		l.underWay++
	}
	return uint32(len(l.probes) - 1), nil
}

// wait returns once no more than limit probes are under way.
func (l *ledger) wait(ctx context.Context, limit int) error {
	for ctx.Err() == nil {
		l.mu.Lock()
		underWay := l.underWay
		l.mu.Unlock()
		if underWay <= limit {
			return nil
		}
		select {
		case <-l.progress:
		case <-ctx.Done():
		case <-time.After(l.patience):
			return l.lost()
		}
	}
	return context.Cause(ctx)
}

func (l *ledger) lost() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.probes {
		if p := &l.probes[i]; !p.settled {
			return fmt.Errorf("%d lost, the first a %v (seen there: %t)", l.underWay, p, p.seen)
		}
	}
	return nil
}

// see records that a probe has reached a sink's link.
func (l *ledger) see(id uint32, flow fib.Flow, sink hostID) {
	l.update(id, func(p *probe) {
		switch {
		case flow != p.flow:
			l.wrong("a %v reached %v as %+v", p, sink, flow)
		case !p.want.has(sink):
			l.wrong("a %v reached %v", p, sink)
		case p.seen:
			l.wrong("a %v arrived twice", p)
		default:
			p.seen = true
			return
		}
		l.settle(p)
	})
}

// accept records that a socket has taken a probe or its answer.
func (l *ledger) accept(id uint32) {
	l.update(id, func(p *probe) {
		// A request that came twice is counted when it is seen.
		if p.accepted && p.flow.DestinationPort == 0 {
			l.wrong("a %v was answered twice", p)
		}
		p.accepted = true
	})
}

func (l *ledger) update(id uint32, change func(*probe)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if uint64(id) >= uint64(len(l.probes)) {
		l.wrong("a packet arrived that was never sent")
		return
	}
	p := &l.probes[id]
	change(p)
	if p.seen && p.accepted && !p.settled {
		l.tally.Delivered++
		l.settle(p)
	}
}

func (l *ledger) settle(p *probe) {
	if p.settled {
		return
	}
	p.settled = true
	l.underWay--
	select {
	case l.progress <- struct{}{}:
	default:
	}
}

// stray records a packet other than a probe that has reached the wrong sink.
func (l *ledger) stray(flow fib.Flow, sink hostID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.wrong("a packet to %v (protocol %d) strayed to %v", flow.Destination, flow.Protocol, sink)
}

func (l *ledger) wrong(format string, args ...any) {
	if l.tally.Wrong++; l.tally.Wrong == 1 {
		l.firstWrong = fmt.Sprintf(format, args...)
	}
}

// result returns the totals, and an error if a packet has gone wrong.
func (l *ledger) result() (Tally, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tally.Wrong > 0 {
		return l.tally, errors.New(l.firstWrong)
	}
	return l.tally, nil
}
