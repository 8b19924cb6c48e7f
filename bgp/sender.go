package bgp

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// ackPoll is how often the socket is asked what the switch has acknowledged,
// and so the precision of the lag.
const ackPoll = 5 * time.Millisecond

// sender does all the writing of an established session.
type sender struct {
	session *session
	peer    *peer
	feed    *feed // nil for the router, which gets no routes
	maxLag  time.Duration

	written int64   // bytes
	ends    []int64 // where each batch in flight ends among them
}

// run returns when the session must end.
func (s *sender) run(ctx context.Context) error {
	var keepalive <-chan time.Time
	if hold := s.session.terms.hold; hold > 0 {
		ticker := time.NewTicker(hold / 3)
		defer ticker.Stop()
		keepalive = ticker.C
	}
	var wake <-chan struct{}
	if s.feed != nil {
		wake = s.feed.wake
	}
	for filled := false; ; {
		sent, err := s.sendBatch(ctx)
		if err == nil && !sent && !filled {
			filled, err = true, s.sendEndOfRIB(ctx)
		}
		if err != nil {
			return err
		}
		var poll <-chan time.Time
		if len(s.ends) > 0 {
			poll = time.After(ackPoll)
		} else if s.feed != nil {
			poll = s.feed.alarm()
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-keepalive:
			if err := s.write(ctx, codec.NewBGPKeepAliveMessage()); err != nil {
				return err
			}
		case <-wake:
		case <-poll:
		}
	}
}

// sendBatch reports whether there was one.
func (s *sender) sendBatch(ctx context.Context) (bool, error) {
	if s.feed == nil {
		return false, nil
	}
	b := s.feed.take()
	if b.size > 0 {
		messages, err := b.messages()
		if err != nil {
			return false, fmt.Errorf("encode an UPDATE: %w", err)
		}
		if err := s.write(ctx, messages...); err != nil {
			return false, err
		}
		s.ends = append(s.ends, s.written)
		s.peer.record(func(stats *PeerStats) { stats.Updates += uint64(len(messages)) })
		s.feed.signal() // there may be more
	}
	if s.lag() >= s.maxLag {
		return false, s.stalled()
	}
	return b.size > 0, nil
}

func (s *sender) sendEndOfRIB(ctx context.Context) error {
	var markers []*codec.BGPMessage
	for _, family := range families {
		if s.session.terms.carries&kindOfFamily(family) != 0 {
			markers = append(markers, codec.NewEndOfRib(family))
		}
	}
	return s.write(ctx, markers...)
}

// write waits for as long as the lag allows.
func (s *sender) write(ctx context.Context, messages ...*codec.BGPMessage) error {
	n, err := s.session.write(ctx, time.Now().Add(s.maxLag-s.lag()), messages...)
	s.written += int64(n)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return s.stalled()
	}
	return err
}

// stalled ends the session without a NOTIFICATION, which would only queue up
// behind the rest (RFC 9687).
func (s *sender) stalled() error {
	return fmt.Errorf("the peer is not reading: it is %v behind", s.maxLag)
}

// lag brings the feed's account of the batches in flight up to date.
func (s *sender) lag() time.Duration {
	if s.feed == nil {
		return 0
	}
	landed := 0
	if len(s.ends) > 0 {
		acknowledged := s.written - int64(unacknowledged(s.session.conn))
		for landed < len(s.ends) && s.ends[landed] <= acknowledged {
			landed++
		}
		s.ends = s.ends[landed:]
	}
	return s.feed.landed(landed)
}
