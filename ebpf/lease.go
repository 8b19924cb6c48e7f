package ebpf

import (
	"sync"
	"time"
)

// maxSettling is how long a lease that has run out stays so after a renewal. A
// process that wakes from a hang renews before it has read the route changes
// that it slept through, and needs a moment to find that its table is stale.
const maxSettling = 500 * time.Millisecond

// A lease decides when a renewal reaches the program.
type lease struct {
	extend func() error
	alive  func() bool // what the program goes by is being kept up to date

	mu               sync.Mutex
	length           time.Duration // 0 or less if nothing is held back
	renewed, settled time.Time
}

func (l *lease) renew() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.length <= 0 {
		return l.extend()
	}
	if !l.alive() {
		return nil
	}
	now := time.Now()
	if !l.renewed.IsZero() && now.Sub(l.renewed) > l.length {
		settling := min(maxSettling, l.length/2)
		l.settled = now.Add(settling)
		// If this fails, the lease stays out and the next renewal says why.
		time.AfterFunc(settling, func() { _ = l.renew() })
	}
	if l.renewed = now; now.Before(l.settled) {
		return nil
	}
	return l.extend()
}

// close lets every renewal through, to fail on the closed table.
func (l *lease) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.length = 0
}
