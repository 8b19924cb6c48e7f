package bgp

import (
	"net/netip"
	"time"
)

// Stats describes a speaker. Totals count from when it was made.
type Stats struct {
	// Router is the zero PeerStats if there is no router.
	Router PeerStats
	// Switches are in the order of [Config.Switches].
	Switches []PeerStats
	// Refused counts the connections that were turned away: from an address that
	// is no peer, or from a peer that has a session already.
	Refused uint64
}

// PeerStats describes one peer. It is a plain value.
type PeerStats struct {
	Addr netip.Addr
	// Established says whether the session is up.
	Established bool
	// Sessions counts the times that it came up.
	Sessions uint64
	// LastError is why the last session, or the last attempt at one, ended.
	LastError error

	// Routes is how many the router has given in this session, or how many
	// entries a switch has been sent and holds, unless it refused some.
	Routes int
	// Updates counts the UPDATE messages from the router, or to a switch.
	Updates uint64
	// Malformed counts the UPDATE messages from the router that had a bad
	// attribute but did not end the session.
	Malformed uint64

	// Queued is how many prefixes wait to be sent to a switch.
	Queued int
	// Lag is the age of the oldest change that a switch's TCP has not
	// acknowledged, or 0 if there is none. The clock of a withdrawal or a new
	// next hop starts when the backend is written, and that of an addition when
	// it is sent. Outside Linux it stops when the socket takes the change. What
	// the switch does afterwards, BGP does not tell.
	Lag time.Duration
	// PeakLag is the longest that Lag has been.
	PeakLag time.Duration
}

// Stats returns the statistics. It waits for no peer and no route change.
func (s *Speaker) Stats() Stats {
	stats := Stats{Refused: s.refused.Load()}
	for _, p := range s.peers {
		if p.addr == s.config.Router {
			stats.Router = p.snapshot()
		} else {
			stats.Switches = append(stats.Switches, p.snapshot())
		}
	}
	return stats
}
