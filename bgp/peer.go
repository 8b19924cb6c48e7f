package bgp

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// handover is how long a connection waits for the peer's last session to end. A
// peer that restarts can be back before we have read that it left.
const handover = 2 * time.Second

// peer is what outlasts the sessions of a router or a switch.
type peer struct {
	addr    netip.Addr
	turn    chan struct{} // holds a token while a connection has the peer
	waiting atomic.Bool   // another connection waits for the token

	mu    sync.Mutex
	stats PeerStats
	feed  *feed // while a switch is established
}

func newPeer(addr netip.Addr) *peer {
	return &peer{addr: addr, turn: make(chan struct{}, 1), stats: PeerStats{Addr: addr}}
}

// claim reports whether the caller has become the peer's one connection. Of two,
// the older stays (RFC 4271, section 6.8).
func (p *peer) claim(ctx context.Context) bool {
	if !p.waiting.CompareAndSwap(false, true) {
		return false
	}
	defer p.waiting.Store(false)
	select {
	case p.turn <- struct{}{}:
		return true
	case <-time.After(handover):
	case <-ctx.Done():
	}
	return false
}

func (p *peer) release() { <-p.turn }

func (p *peer) record(change func(*PeerStats)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.stats)
}

func (p *peer) up(f *feed) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.feed = f
	p.stats.Established = true
	p.stats.Sessions++
}

func (p *peer) down(reason error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stats.PeakLag = p.current().PeakLag
	p.feed = nil
	p.stats.Established, p.stats.Routes, p.stats.LastError = false, 0, reason
}

func (p *peer) snapshot() PeerStats {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.current()
}

func (p *peer) current() PeerStats {
	stats := p.stats
	if p.feed != nil {
		p.feed.describe(&stats)
	}
	return stats
}
