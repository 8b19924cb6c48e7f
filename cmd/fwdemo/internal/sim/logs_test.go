//go:build long

package sim_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sim"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// The LRU's figures and the unrouted shares come from an independent program.
func TestAdmissionBeatsLRUOnRealLogs(t *testing.T) {
	table := fibtest.Load(t, realdata.Table(t, "pch-2015"))
	require.NoError(t, table.Delete(netip.MustParsePrefix("0.0.0.0/0")))
	for _, row := range []struct {
		log           string
		slots         int
		lru, unrouted float64 // percent
		mostOfRouted  float64 // of the LRU's misses that have a route
	}{
		{"edgar-2003.txt.gz", 1000, 9.1, 2.6, 1},
		{"edgar-2003.txt.gz", 16_000, 8.3, 2.6, 0.6},
		{"weblog-2015.csv", 1000, 12.7, 0.2, 1},
		{"weblog-2015.csv", 16_000, 12.6, 0.2, 0.6},
	} {
		t.Run(fmt.Sprint(row.log, "/", row.slots), func(t *testing.T) {
			records := traffic.Records(testenv.Open(t, "traffic/"+row.log), traffic.Options{})
			packets, err := sim.Replay(records, sim.Shape{Cards: 1, Interval: time.Hour, Ordered: true})
			require.NoError(t, err)
			result, err := sim.Run(t.Context(), sim.Config{
				Table: table, Cards: []sim.Backend{newTCAM(t, row.slots)}, Traffic: packets, Admit: true, Baselines: sim.Baselines(),
			})
			require.NoError(t, err)
			for _, total := range result.Totals {
				t.Logf("%-17s misses %.2f%% with %d writes", total.Cache, 100*total.MissRatio, total.Writes)
				assert.Zero(t, total.Wrong, total.Cache)
			}
			ours, lru := result.Totals[0], result.Totals[1]
			assert.InDelta(t, row.lru, 100*lru.MissRatio, 0.05)
			assert.InDelta(t, row.unrouted, 100*lru.UnroutedRatio, 0.05)
			assert.LessOrEqual(t, float64(ours.Misses-ours.Unrouted), row.mostOfRouted*float64(lru.Misses-lru.Unrouted))
		})
	}
}
