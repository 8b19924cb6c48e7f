package bgp

import (
	"net/netip"
	"time"
)

// holdDownTime is how long a switch's daemon may take to pass a change on to
// its table. FRR takes about 60 ms.
const holdDownTime = time.Second

// holdDown keeps a prefix from coming back too soon after its slot was given away.
//
// A daemon queues prefixes too, and serves each in the place of its first change.
// So an announcement that finds its own withdrawal still queued overtakes the
// withdrawals that were to make room for it, and the table overflows.
type holdDown struct {
	period    time.Duration
	withdrawn queue     // within the period
	waiting   queue     // those of them that are wanted back
	newcomer  time.Time // when a prefix last came that was not among them
}

// admits reports whether a prefix that the switch lacks may be announced now. If
// not, expired returns it later.
func (h *holdDown) admits(prefix netip.Prefix) bool {
	switch since, recent := h.withdrawn.since(prefix); {
	case !recent:
		h.newcomer = time.Now()
	case !h.newcomer.Before(since):
		h.waiting.add(prefix)
		return false
	}
	h.withdrawn.remove(prefix)
	return true
}

// expired forgets the old withdrawals, and returns those that were waited for.
func (h *holdDown) expired() (prefixes []netip.Prefix) {
	for h.withdrawn.len() > 0 && h.next() <= 0 {
		prefix := h.withdrawn.pop()
		if _, waited := h.waiting.since(prefix); waited {
			h.waiting.remove(prefix)
			prefixes = append(prefixes, prefix)
		}
	}
	return prefixes
}

// next returns the time until a withdrawal expires. There must be one.
func (h *holdDown) next() time.Duration { return h.period - time.Since(h.withdrawn.first().since) }
