package offload

import "github.com/prometheus/client_golang/prometheus"

var (
	sessionUp   = metric("bgp_session_up", "1 while the session is established, otherwise 0.", "peer", "role")
	sessions    = metric("bgp_sessions_total", "Times that the session came up.", "peer", "role")
	routes      = metric("bgp_routes", "Routes from the router, or entries sent to a switch.", "peer", "role")
	updates     = metric("bgp_updates_total", "UPDATE messages from the router, or to a switch.", "peer", "role")
	malformed   = metric("bgp_malformed_updates_total", "UPDATE messages whose prefixes a bad attribute sent to the slow path.", "peer")
	queued      = metric("bgp_queued", "Prefixes that wait to be sent to a switch.", "peer")
	lag         = metric("bgp_lag_seconds", "Age of the oldest change that a switch has not acknowledged.", "peer")
	peakLag     = metric("bgp_peak_lag_seconds", "The longest that the lag has been.", "peer")
	refused     = metric("bgp_refused_connections_total", "Connections from strangers, and second ones from peers.")
	datagrams   = metric("flow_datagrams_total", "Datagrams from exporters.")
	rejected    = metric("flow_rejected_datagrams_total", "Datagrams that were not used in full, by reason.", "reason")
	samples     = metric("flow_samples_total", "Sampled packets and flow records.")
	unscaled    = metric("flow_unscaled_samples_total", "Samples whose exporter had stated no rate.")
	templates   = metric("flow_templates", "Templates and rates that are kept.")
	recentRatio = metric("estimated_hit_ratio", "Share of the sampled packets that had an entry, in the last interval with samples.")
)

func metric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("hotfib_"+name, help, labels, nil)
}

// Describe implements [prometheus.Collector].
func (o *Offload) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{
		sessionUp, sessions, routes, updates, malformed, queued, lag, peakLag, refused,
		datagrams, rejected, samples, unscaled, templates, recentRatio,
	} {
		out <- desc
	}
}

// Collect implements [prometheus.Collector].
func (o *Offload) Collect(out chan<- prometheus.Metric) {
	counter := func(desc *prometheus.Desc, value uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
	}
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	s := o.Status()
	for _, p := range s.Peers {
		peer, up := p.Address.String(), 0.0
		if p.Established {
			up = 1
		}
		gauge(sessionUp, up, peer, p.Role)
		counter(sessions, p.Sessions, peer, p.Role)
		gauge(routes, float64(p.Routes), peer, p.Role)
		counter(updates, p.Updates, peer, p.Role)
		if p.Role == "router" {
			counter(malformed, p.MalformedUpdates, peer)
			continue
		}
		gauge(queued, float64(p.Queued), peer)
		gauge(lag, p.LagSeconds, peer)
		gauge(peakLag, p.PeakLagSeconds, peer)
	}
	counter(refused, s.RefusedConnections)
	counter(datagrams, s.Flows.Datagrams)
	counter(rejected, s.Flows.Rejected.Sender, "sender")
	counter(rejected, s.Flows.Rejected.Malformed, "malformed")
	counter(rejected, s.Flows.Rejected.OverLimit, "over_limit")
	counter(rejected, s.Flows.Rejected.NoTemplate, "no_template")
	counter(samples, s.Flows.Samples)
	counter(unscaled, s.Flows.Unscaled)
	gauge(templates, float64(s.Flows.Templates))
	if s.RecentHitRatio != nil {
		gauge(recentRatio, *s.RecentHitRatio)
	}
}
