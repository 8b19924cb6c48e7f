package plan

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

func TestUnprovenPlanYieldsToOptimal(t *testing.T) {
	problem := Problem{Routes: ruletext.Parse[fib.Route]("10.0.0.0/8=a"), Demand: []Demand{{netip.MustParseAddr("10.0.0.1"), 5}}, Capacity: Capacity{Slots: 1}}
	got, err := noWorseThanOptimal(t.Context(), problem, Plan{Bound: 7, Bounded: true})
	require.NoError(t, err)
	require.Equal(t, Plan{Entries: ruletext.Parse[Entry]("10.0.0.0/8=a"), Hit: 5, Bound: 7, Bounded: true}, got)
}
