//go:build long

package routefile_test

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib/routefile"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func TestUpdatesOfADay(t *testing.T) {
	routes, err := routefile.ReadFile(testenv.Data(t, "tables/ris-2026.txt.gz"), routefile.Options{})
	require.NoError(t, err)
	require.Len(t, routes, 1_042_325+246_175)
	present := map[netip.Prefix]bool{}
	for _, route := range routes[:1_042_325] {
		present[route.Prefix] = true
	}
	f := testenv.Open(t, "tables/ris-2026-updates.txt.gz")
	for change, err := range routefile.Updates(f, routefile.Options{}) {
		require.NoError(t, err)
		if present[change.Prefix] = true; change.Action.IsZero() {
			delete(present, change.Prefix)
		}
	}
	assert.Equal(t, 1_043_392, len(present))
}
