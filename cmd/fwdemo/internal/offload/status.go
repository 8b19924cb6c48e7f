package offload

import (
	"context"

	"github.com/hotfib/hotfib/bgp"
	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
	"github.com/hotfib/hotfib/fib"
)

// Instance returns what answers "fwdemo status", "entries" and "explain".
func (o *Offload) Instance(command string) control.Instance {
	return control.Instance{Command: command, Table: o.table, Cache: o.cache, Status: o.completeStatus, Explain: o.completeExplanation}
}

// Status describes the sessions, the exports and the estimate.
func (o *Offload) Status() *control.Switch {
	sessions, flows := o.speaker.Stats(), o.collector.Stats()
	s := &control.Switch{
		DryRun:             o.dryRun(),
		Peers:              []control.Peer{describe(sessions.Router, "router")},
		RefusedConnections: sessions.Refused,
		Flows: control.Flows{
			Datagrams: flows.Datagrams, Samples: flows.Samples, Unscaled: flows.Unscaled, Templates: flows.Templates,
			Rejected: control.Rejected{Sender: flows.Refused, Malformed: flows.Malformed, OverLimit: flows.OverLimit, NoTemplate: flows.NoTemplate},
		},
	}
	for _, p := range sessions.Switches {
		s.Peers = append(s.Peers, describe(p, "switch"))
	}
	e := o.estimate
	e.mu.Lock()
	defer e.mu.Unlock()
	s.HitRatio, s.Packets, s.RecentHitRatio, s.LocalPackets = e.total.HitRatio(), e.total.Hits+e.total.Misses, e.recent, e.local
	return s
}

func describe(p bgp.PeerStats, role string) control.Peer {
	peer := control.Peer{
		Address: p.Addr, Role: role, Established: p.Established, Sessions: p.Sessions,
		Routes: p.Routes, Updates: p.Updates, MalformedUpdates: p.Malformed,
		Queued: p.Queued, LagSeconds: p.Lag.Seconds(), PeakLagSeconds: p.PeakLag.Seconds(),
	}
	if p.LastError != nil {
		peer.LastError = p.LastError.Error()
	}
	return peer
}

func (o *Offload) completeStatus(s *control.Status) {
	s.Switch = o.Status()
	o.completeCures(s.Bypasses)
}

func (o *Offload) completeCures(bypasses []control.Bypass) {
	if o.speaker.Stats().Router.Established {
		return
	}
	for i := range bypasses {
		bypasses[i].Cure = "bring the router's session up: it must connect to " + o.speaker.Addr().String()
	}
}

func (o *Offload) completeExplanation(_ context.Context, x *control.Explanation) {
	o.completeCures(x.Bypasses)
	action, _ := o.table.Lookup(x.Address)
	_, result := o.estimate.Match(x.Address)
	switch hit := x.Result == cache.Hit.String(); {
	case hit && o.dryRun():
		x.Reason += ", but there is no switch to install it to"
	case hit && result != cache.Hit:
		x.Result, x.Reason = cache.Miss.String(), "it has an entry, but no switch that takes such entries is connected"
	case action.Kind() == fib.Unsupported && len(x.Bypasses) == 0:
		x.Reason = "its route leads to the slow path, a switch or a link-local address, or is a blackhole, a tunnel or malformed"
	}
}
