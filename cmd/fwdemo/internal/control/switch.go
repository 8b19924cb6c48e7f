package control

import (
	"fmt"
	"net/netip"
	"strconv"
	"time"
)

// Switch is the part of a [Status] that "fwdemo switch" adds. With it, the hits
// and misses of the status are estimates from the samples.
type Switch struct {
	// DryRun says that there is no switch to write to.
	DryRun bool `json:"dry_run"`
	// HitRatio is the estimate for all the Packets that the samples stand for.
	HitRatio float64 `json:"hit_ratio"`
	Packets  uint64  `json:"packets"`
	// RecentHitRatio is the estimate for the last interval that had samples, or
	// nil before the first.
	RecentHitRatio *float64 `json:"recent_hit_ratio"`
	// LocalPackets are left out of the estimate: they went to an excluded prefix,
	// or to an address that no router forwards.
	LocalPackets uint64 `json:"local_packets"`

	Peers              []Peer `json:"peers"`
	RefusedConnections uint64 `json:"refused_connections"`
	Flows              Flows  `json:"flows"`
}

// Peer is a BGP neighbour.
type Peer struct {
	Address     netip.Addr `json:"address"`
	Role        string     `json:"role"` // "router" or "switch"
	Established bool       `json:"established"`
	Sessions    uint64     `json:"sessions"`
	LastError   string     `json:"last_error,omitempty"`

	Routes           int     `json:"routes"`
	Updates          uint64  `json:"updates"`
	MalformedUpdates uint64  `json:"malformed_updates"`
	Queued           int     `json:"queued"`
	LagSeconds       float64 `json:"lag_seconds"`
	PeakLagSeconds   float64 `json:"peak_lag_seconds"`
}

// Flows counts what has come from the exporters.
type Flows struct {
	Datagrams uint64 `json:"datagrams"`
	// Rejected counts the datagrams that were not used in full, by reason.
	Rejected  Rejected `json:"rejected"`
	Samples   uint64   `json:"samples"`
	Unscaled  uint64   `json:"unscaled_samples"` // their exporter had stated no rate
	Templates int      `json:"templates"`
}

// Rejected is a part of [Flows].
type Rejected struct {
	Sender     uint64 `json:"sender"`
	Malformed  uint64 `json:"malformed"`
	OverLimit  uint64 `json:"over_limit"`
	NoTemplate uint64 `json:"no_template"`
}

func (s *Switch) print(p *printer) {
	label, estimate := "hit ratio", "not known: no sample has come"
	if s.DryRun {
		label = "hit ratio would be"
	}
	if s.Packets > 0 {
		estimate = fmt.Sprintf("%.1f%% of about %d packets", 100*s.HitRatio, s.Packets)
	}
	if s.RecentHitRatio != nil {
		estimate = fmt.Sprintf("%.1f%% in the last interval, and %s in all", 100**s.RecentHitRatio, estimate)
	}
	p.section(label, estimate)
	f, r := s.Flows, s.Flows.Rejected
	p.row("samples", fmt.Sprintf("%d in %d datagrams, %d without a sampling rate", f.Samples, f.Datagrams, f.Unscaled))
	if r != (Rejected{}) {
		p.row("datagrams rejected", fmt.Sprintf("%d for their sender, %d malformed, %d over a limit, %d before their template",
			r.Sender, r.Malformed, r.OverLimit, r.NoTemplate))
	}
	if s.RefusedConnections > 0 {
		p.row("connections refused", strconv.FormatUint(s.RefusedConnections, 10))
	}

	p.section("PEER", "ROLE", "STATE", "ROUTES", "QUEUED", "LAG", "PEAK LAG", "LAST ERROR")
	for _, peer := range s.Peers {
		state, queued, lag, peak := "down", "-", "-", "-"
		if peer.Established {
			state = "up"
		}
		if peer.Role == "switch" {
			queued, lag, peak = strconv.Itoa(peer.Queued), milliseconds(peer.LagSeconds), milliseconds(peer.PeakLagSeconds)
		}
		p.row(peer.Address.String(), peer.Role, state, strconv.Itoa(peer.Routes), queued, lag, peak, orDash(peer.LastError))
	}
}

func milliseconds(seconds float64) string {
	return time.Duration(seconds * float64(time.Second)).Round(time.Millisecond).String()
}
