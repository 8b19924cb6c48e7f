package bgp

import (
	"net/netip"
	"time"
)

// batchSize bounds what a later withdrawal can find ahead of it, outside the socket.
const batchSize = 512

// feed is the difference between what one switch has been sent and what it
// should hold. It queues prefixes and not writes, so however often an entry
// changes while the switch is slow, one message settles it.
//
// Nothing is added while anything is stale. So whatever the switch has read, it
// holds a part of the entries that the backend had at one moment, some perhaps
// with a later next hop: they do not nest, and they fit.
//
// The backend's mutex guards it.
type feed struct {
	backend *Backend
	carries kinds
	wake    chan struct{} // holds a token if there may be something to send

	sent    map[netip.Prefix]netip.Addr // with the next hop
	stale   queue                       // sent, and since withdrawn or changed
	missing queue                       // to be announced
	hold    holdDown
	flights []time.Time // for each batch not yet acknowledged, when its clock started
	peakLag time.Duration
}

func newFeed(b *Backend, carries kinds) *feed {
	return &feed{
		backend: b, carries: carries, wake: make(chan struct{}, 1),
		sent: map[netip.Prefix]netip.Addr{}, hold: holdDown{period: b.holdDown},
	}
}

// wanted returns the next hop that the switch should have for prefix, or the
// zero Addr. Leaving out an entry that it cannot take only makes a miss.
func (f *feed) wanted(prefix netip.Prefix) netip.Addr {
	action, ok := f.backend.entries.Get(prefix)
	if !ok || !f.backend.on() || f.carries&kindOfRoute(prefix.Addr(), gatewayOf(action)) == 0 {
		return netip.Addr{}
	}
	return gatewayOf(action)
}

// reconsider queues whatever prefix needs. The caller holds the mutex.
func (f *feed) reconsider(prefix netip.Prefix) {
	f.hold.waiting.remove(prefix)
	switch held, wanted := f.sent[prefix], f.wanted(prefix); {
	case held.IsValid() && held == wanted:
		f.stale.remove(prefix)
	case held.IsValid():
		f.stale.add(prefix)
	case wanted.IsValid():
		f.missing.add(prefix)
	default:
		f.missing.remove(prefix)
	}
	f.signal()
}

func (f *feed) signal() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// resend answers a ROUTE-REFRESH (RFC 2918).
func (f *feed) resend(family kinds) {
	f.backend.mu.Lock()
	defer f.backend.mu.Unlock()
	for prefix := range f.sent {
		if kindOfFamily(familyOf(prefix)) == family {
			f.missing.add(prefix)
		}
	}
	f.signal()
}

// take returns the next batch, which counts as sent and in flight unless it is empty.
func (f *feed) take() batch {
	f.backend.mu.Lock()
	defer f.backend.mu.Unlock()
	since := time.Now()
	if f.stale.len() > 0 {
		since = f.stale.first().since
	}
	var b batch
	for b.size < batchSize && f.stale.len() > 0 {
		prefix := f.stale.pop()
		f.missing.remove(prefix)
		gateway := f.wanted(prefix)
		if gateway.IsValid() && f.backend.capacity.Actions > 0 {
			// The old next hops must leave a full chip before the new ones come.
			f.missing.add(prefix)
			gateway = netip.Addr{}
		}
		f.send(&b, prefix, gateway)
	}
	for _, prefix := range f.hold.expired() {
		f.missing.add(prefix)
	}
	for b.size < batchSize && f.missing.len() > 0 {
		if prefix := f.missing.pop(); f.sent[prefix].IsValid() || f.hold.admits(prefix) {
			f.send(&b, prefix, f.wanted(prefix))
		}
	}
	if b.size > 0 {
		f.flights = append(f.flights, since)
	}
	return b
}

func (f *feed) send(b *batch, prefix netip.Prefix, gateway netip.Addr) {
	b.add(prefix, gateway)
	if gateway.IsValid() {
		f.sent[prefix] = gateway
	} else {
		delete(f.sent, prefix)
		f.hold.withdrawn.add(prefix)
	}
}

// alarm returns a channel for when a prefix may be held down no longer, or nil.
func (f *feed) alarm() <-chan time.Time {
	f.backend.mu.Lock()
	defer f.backend.mu.Unlock()
	if f.hold.waiting.len() == 0 {
		return nil
	}
	return time.After(f.hold.next())
}

// landed notes that the switch has acknowledged so many more batches, and
// returns the lag that is left.
func (f *feed) landed(batches int) time.Duration {
	f.backend.mu.Lock()
	defer f.backend.mu.Unlock()
	f.peakLag = max(f.peakLag, f.lag())
	f.flights = f.flights[batches:]
	return f.lag()
}

func (f *feed) lag() (lag time.Duration) {
	// The first flight is the oldest: additions leave only when nothing is stale.
	switch {
	case len(f.flights) > 0:
		return time.Since(f.flights[0])
	case f.stale.len() > 0:
		return time.Since(f.stale.first().since)
	}
	return 0
}

func (f *feed) describe(stats *PeerStats) {
	f.backend.mu.Lock()
	defer f.backend.mu.Unlock()
	stats.Routes, stats.Queued, stats.Lag = len(f.sent), f.stale.len()+f.missing.len()+f.hold.waiting.len(), f.lag()
	stats.PeakLag = max(stats.PeakLag, f.peakLag, stats.Lag)
}
