package cache

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	// A call has hung once it has taken patience, and for each entry that it
	// writes, twice what a write is known to take or else writePatience.
	patience      = 2 * time.Second
	writePatience = 2 * time.Millisecond
	// grace is how long a caller whose context has ended waits for its job to end.
	grace = 200 * time.Millisecond
)

var errExited = errors.New("the call ended its goroutine")

// line is calls to a backend that must take turns. A job of calls runs on a
// goroutine of its own, so whoever waits for it can give up on a backend that hangs.
type line struct {
	turn chan struct{} // holds a token during a job; those who wait are served in order

	mu       sync.Mutex
	name     string // of the call under way, if there is one
	since    time.Time
	allowed  time.Duration
	reported bool
	perWrite time.Duration // in the last call that wrote
}

func newLine() *line { return &line{turn: make(chan struct{}, 1)} }

// do runs a job in its turn. If ctx ends, it waits for a job that has begun only
// as long as linger, and the job goes on without it.
func (l *line) do(ctx context.Context, linger time.Duration, job func() error) error {
	if err := acquire(ctx, l.turn); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() {
		err := errExited
		defer func() {
			<-l.turn
			done <- err
		}()
		growStack(0)
		err = job()
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(linger):
		return context.Cause(ctx)
	}
}

// growStack gives a new goroutine the stack that a write needs, while there are no
// frames to move. Growing it deep in the calls costs more than a fast backend's
// write. The argument only keeps the compiler from dropping the frame.
//
//go:noinline
func growStack(i int) byte {
	var frame [10 << 10]byte
	return frame[i]
}

// doUnlessHung is like do, but also gives up once a call has hung.
func (l *line) doUnlessHung(ctx context.Context, job func() error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for {
			if err := l.hung(); err != nil {
				cancel(err)
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(tick):
			}
		}
	}()
	return l.do(ctx, grace, job)
}

// call makes one call of a job, for so many writes. A panic becomes an error.
func (l *line) call(name string, writes int, method func() error) error {
	l.mu.Lock()
	l.name, l.since, l.reported = name, time.Now(), false
	l.allowed = patience + time.Duration(writes)*max(2*l.perWrite, writePatience)
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.name = ""
		if took := time.Since(l.since); writes > 0 && took < l.allowed {
			l.perWrite = took / time.Duration(writes)
		}
	}()
	if err := safely(method); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// safely turns a panic in code that is not ours into an error.
func safely(call func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v", value)
			if cause, ok := value.(error); ok && !errors.Is(cause, ErrNoRoom) {
				err = fmt.Errorf("panic: %w", cause)
			}
		}
	}()
	return call()
}

func (l *line) busy() bool { return len(l.turn) > 0 }

// busyFor returns how long the call under way has taken, or 0.
func (l *line) busyFor() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.name == "" {
		return 0
	}
	return time.Since(l.since)
}

// hung returns an error if the call under way has hung.
func (l *line) hung() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.hangError()
}

// newlyHung is like hung, but returns an error only once for each call.
func (l *line) newlyHung() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.hangError()
	if err == nil || l.reported {
		return nil
	}
	l.reported = true
	return err
}

func (l *line) hangError() error {
	if took := time.Since(l.since); l.name != "" && took >= l.allowed {
		return fmt.Errorf("%s: the backend has hung for %v", l.name, took.Round(tick))
	}
	return nil
}
