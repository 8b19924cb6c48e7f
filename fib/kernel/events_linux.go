package kernel

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// drain handles the events that are waiting. Only then can the table resume.
func (f *follower) drain(ctx context.Context) {
	for ctx.Err() == nil {
		datagram, err := f.events.Receive(false)
		switch {
		case !errors.Is(err, unix.EAGAIN):
			f.handle(datagram, err)
		case f.doubt == nil && (f.policyStale || f.sideTables.due()):
			f.readPolicies()
		case f.pending() > 0:
			f.publishChanges()
		default:
			f.caughtUp = time.Now()
			f.review()
			return
		}
	}
}

// handle takes the result of a read from the event socket.
func (f *follower) handle(datagram []byte, err error) {
	if f.suspension == nil && time.Since(f.caughtUp) > maxLag {
		f.suspend(errBehind)
	}
	for len(datagram) > 0 && err == nil {
		var m nlsock.Message
		if m, datagram, err = nlsock.CutMessage(datagram); err == nil {
			f.handleEvent(m)
		}
	}
	if errors.Is(err, unix.ENOBUFS) {
		f.distrust(errOverflow)
	} else if err != nil {
		f.distrust(fmt.Errorf("kernel: events were lost: %w", err))
	}
}

func (f *follower) handleEvent(m nlsock.Message) {
	if f.doubt != nil && (f.sweep == nil || f.sweep.spoiled) {
		return // the next dump will show it
	}
	switch m.Kind {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		f.handleRoute(m)
	case unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP:
		f.handleCause(f.network.update(m))
	default:
		f.policyStale = true
		f.handleCause(f.network.update(m))
	}
	if f.network.nexthopsStale {
		if err := f.network.readNexthops(f.queries); err != nil {
			f.distrust(fmt.Errorf("kernel: reading nexthops: %w", err))
		}
	}
	if f.pending() >= maxBatch {
		f.publishChanges()
	}
}

func (f *follower) handleRoute(m nlsock.Message) {
	r, w := &f.event, f.sweep
	if !r.parse(m.Body) {
		if f.sideTables.follow(m) && f.doubt == nil {
			f.readPolicies()
		}
		return
	}
	if w != nil && m.Kind == unix.RTM_DELROUTE {
		w.deleted = append(w.deleted, r.place())
	}
	s := f.storeOf(r.prefix)
	if s == nil || !mirrored(r.prefix) {
		return
	}
	if w != nil {
		w.touched[r.prefix] = true
	}
	if f.doubt != nil {
		s.setUnsure(r.prefix, r.local)
	} else {
		s.apply(m, r.prefix, s.single(f.network.body(r)))
	}
}

// handleCause deals with the routes that may have changed in silence. If they
// are all punts, as those of a link with no gateway are, they can do no harm
// while a sweep in the background settles them.
func (f *follower) handleCause(c cause) {
	if c.changes == nil {
		return
	}
	f.sideTables.doubt()
	if f.sweep != nil {
		f.sweep.causes = append(f.sweep.causes, c)
	}
	for _, s := range f.stores {
		if f.doubt != nil {
			return
		}
		punts, exposed := s.suspects(c)
		if exposed {
			f.distrust(fmt.Errorf("kernel: routes may have changed without an event: %s", c.what))
		}
		for _, p := range punts {
			s.setUnsure(p, false)
			if f.sweep != nil {
				f.sweep.touched[p] = true
			}
		}
	}
}
