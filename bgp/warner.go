package bgp

import (
	"log/slog"
	"net/netip"
	"sync"
	"time"
)

// warner logs what a peer can cause at will: at most once a second, and without
// making the caller wait for the log.
type warner struct {
	log   *slog.Logger
	tasks *sync.WaitGroup

	mu   sync.Mutex // held until the message is out
	last time.Time
}

func (w *warner) warn(message string, peer netip.Addr, reason error) {
	if !w.mu.TryLock() {
		return
	}
	if time.Since(w.last) < time.Second {
		w.mu.Unlock()
		return
	}
	w.last = time.Now()
	w.tasks.Go(func() {
		defer w.mu.Unlock()
		w.log.Warn(message, "peer", peer, "reason", reason)
	})
}
