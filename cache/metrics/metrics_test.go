package metrics

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/tcam"
)

// gather returns each sample under its name and label values.
func gather(t *testing.T, registry *prometheus.Registry) map[string]float64 {
	families, err := registry.Gather()
	require.NoError(t, err)
	samples := map[string]float64{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			name := family.GetName()
			assert.Equal(t, strings.HasSuffix(name, "_total"), m.Counter != nil, name)
			for _, label := range m.GetLabel() {
				name += " " + label.GetName() + "=" + label.GetValue()
			}
			samples[name] = m.GetCounter().GetValue() + m.GetGauge().GetValue()
		}
	}
	return samples
}

func TestEveryMetric(t *testing.T) {
	var stats cache.Stats
	c, registry := collector{func() cache.Stats { return stats }}, prometheus.NewPedanticRegistry()
	require.NoError(t, registry.Register(c))
	for _, unknown := range []string{"hotfib_plan_gap_ratio", "hotfib_last_refresh_duration_seconds", "hotfib_destinations"} {
		assert.NotContains(t, gather(t, registry), unknown)
	}

	stats = cache.Stats{
		Counts: cache.Counts{Hits: 2, Punts: 3, Misses: 4, DroppedSamples: 5},
		Slots:  6, UsedSlots: 7, HitEntries: 8, PuntEntries: 9, Writes: 10, RouteChanges: 11,
		Refreshes: 12, RefreshTime: 1500 * time.Millisecond, Destinations: 13, Gap: 0.25, Bounded: true,
		Admissions: 15, Refusals: 16, Stalled: 17 * time.Second, Errors: 14, Bypass: errors.New("suspended"),
	}
	assert.Equal(t, map[string]float64{
		"hotfib_packets_total result=hit":      2,
		"hotfib_packets_total result=punt":     3,
		"hotfib_packets_total result=miss":     4,
		"hotfib_dropped_samples_total":         5,
		"hotfib_slots":                         6,
		"hotfib_used_slots":                    7,
		"hotfib_entries kind=hit":              8,
		"hotfib_entries kind=punt":             9,
		"hotfib_writes_total":                  10,
		"hotfib_route_changes_total":           11,
		"hotfib_refreshes_total":               12,
		"hotfib_last_refresh_duration_seconds": 1.5,
		"hotfib_destinations":                  13,
		"hotfib_plan_gap_ratio":                0.25,
		"hotfib_errors_total":                  14,
		"hotfib_admissions_total":              15,
		"hotfib_refusals_total":                16,
		"hotfib_backend_stalled_seconds":       17,
		"hotfib_bypassed":                      1,
	}, gather(t, registry))

	problems, err := testutil.CollectAndLint(c)
	require.NoError(t, err)
	assert.Empty(t, problems)
}

func TestSeveralCaches(t *testing.T) {
	table, registry := new(fib.Table), prometheus.NewPedanticRegistry()
	require.NoError(t, table.Insert(netip.MustParsePrefix("198.18.0.0/15"), fib.Drop.Action()))
	for i, card := range []string{"a", "b"} {
		backend, err := tcam.NewBackend(plan.Capacity{Slots: 4})
		require.NoError(t, err)
		c, err := cache.New(table, backend, cache.Config{})
		require.NoError(t, err)
		defer c.Close()
		labelled := prometheus.WrapRegistererWith(prometheus.Labels{"card": card}, registry)
		require.NoError(t, labelled.Register(NewCollector(c)))
		assert.Error(t, labelled.Register(NewCollector(c)), "two caches under one label")

		addr := netip.MustParseAddr("198.18.0.1")
		c.Lookup(addr)
		require.NoError(t, c.Refresh(t.Context()))
		for range 2 + i {
			c.Lookup(addr)
		}
	}
	samples := gather(t, registry)
	assert.Equal(t, 2.0, samples["hotfib_packets_total card=a result=hit"])
	assert.Equal(t, 3.0, samples["hotfib_packets_total card=b result=hit"])
	assert.Zero(t, samples["hotfib_bypassed card=b"])
	require.NoError(t, table.Suspend(nil))
	assert.Equal(t, 1.0, gather(t, registry)["hotfib_bypassed card=b"])
}
