// Package metrics exports the statistics of a cache to Prometheus.
//
// It only collects: nothing is registered and nothing listens unless the caller
// sees to it. To register several caches, give each a label of its own with
// [prometheus.WrapRegistererWith]. docs/inspecting.md lists the metrics.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/hotfib/hotfib/cache"
)

var (
	packets        = describe("packets_total", "Packets looked up in the fast table, by result.", "result")
	entries        = describe("entries", "Entries in the fast table, by kind.", "kind")
	slots          = describe("slots", "Size of the fast table.")
	usedSlots      = describe("used_slots", "Slots that the entries take.")
	writes         = describe("writes_total", "Entries put and deleted, by refreshes, repairs after route changes and admission.")
	admissions     = describe("admissions_total", "Entries chosen between refreshes.")
	refusals       = describe("refusals_total", "Entries that the fast table had no room for.")
	stalled        = describe("backend_stalled_seconds", "How long the fast table has been in one call, once that is over a second.")
	refreshes      = describe("refreshes_total", "Refreshes that installed a plan.")
	refreshTime    = describe("last_refresh_duration_seconds", "How long the last refresh took.")
	destinations   = describe("destinations", "Destinations that the last refresh had demand for.")
	gap            = describe("plan_gap_ratio", "Share of the demand between the last plan and the planner's upper bound.")
	routeChanges   = describe("route_changes_total", "Changes to the full table.")
	droppedSamples = describe("dropped_samples_total", "Sampled destinations that were lost on their way to the demand.")
	failures       = describe("errors_total", "Failed refreshes and backend calls.")
	bypassed       = describe("bypassed", "1 while every packet takes the slow path, otherwise 0.")
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("hotfib_"+name, help, labels, nil)
}

// NewCollector returns a collector that reads [cache.Cache.Stats] at each
// scrape, and so never waits for a refresh. It is safe for concurrent use.
func NewCollector(c *cache.Cache) prometheus.Collector { return collector{c.Stats} }

type collector struct{ stats func() cache.Stats }

func (collector) Describe(out chan<- *prometheus.Desc) {
	everything := collector{func() cache.Stats { return cache.Stats{Refreshes: 1, Bounded: true} }}
	prometheus.DescribeByCollect(everything, out)
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	counter := func(desc *prometheus.Desc, value uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
	}
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	s := c.stats()
	counter(packets, s.Hits, cache.Hit.String())
	counter(packets, s.Punts, cache.Punt.String())
	counter(packets, s.Misses, cache.Miss.String())
	gauge(entries, float64(s.HitEntries), cache.Hit.String())
	gauge(entries, float64(s.PuntEntries), cache.Punt.String())
	gauge(slots, float64(s.Slots))
	gauge(usedSlots, float64(s.UsedSlots))
	counter(writes, s.Writes)
	counter(admissions, s.Admissions)
	counter(refusals, s.Refusals)
	gauge(stalled, s.Stalled.Seconds())
	counter(refreshes, s.Refreshes)
	counter(routeChanges, s.RouteChanges)
	counter(droppedSamples, s.DroppedSamples)
	counter(failures, s.Errors)
	if s.Bypass != nil {
		gauge(bypassed, 1)
	} else {
		gauge(bypassed, 0)
	}
	// What is not known is left out, since a gap of zero would claim an optimum.
	if s.Refreshes > 0 {
		gauge(refreshTime, s.RefreshTime.Seconds())
		gauge(destinations, float64(s.Destinations))
	}
	if s.Bounded {
		gauge(gap, s.Gap)
	}
}
