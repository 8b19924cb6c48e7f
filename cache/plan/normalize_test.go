package plan

import (
	"math"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

func TestNormalizeRejects(t *testing.T) {
	for want, problem := range map[string]Problem{
		"route 1 of 1":           {Routes: []fib.Route{{}}},
		"installed entry 1 of 1": {Installed: []Entry{{}}},
		"negative weight":        {Demand: []Demand{{Weight: -1}}},
		"add up to more":         {Demand: []Demand{{Weight: math.MaxInt64}, {Weight: 1}}},
		"{Slots:-1":              {Capacity: Capacity{Slots: -1}},
		"IPv4Slots:-1":           {Capacity: Capacity{IPv4Slots: -1}},
		"IPv6Slots:-1":           {Capacity: Capacity{IPv6Slots: -1}},
		"inertia -0.1":           {Inertia: -0.1},
		"inertia 1.1":            {Inertia: 1.1},
		"inertia NaN":            {Inertia: math.NaN()},
	} {
		_, err := normalize(problem)
		require.ErrorIs(t, err, ErrInvalidProblem)
		require.ErrorContains(t, err, want)
	}
}

func TestNormalize(t *testing.T) {
	addr := netip.MustParseAddr
	got, err := normalize(Problem{
		Routes: ruletext.Parse[fib.Route]("::/0=a 10.0.0.1/8=b ::ffff:10.0.0.0/104=c 10.0.0.0/7=d"),
		Demand: []Demand{{addr("::ffff:10.0.0.1"), 1}, {Weight: 2}, {addr("fe80::1%eth0"), 3}, {addr("::1"), 0}},
	})
	require.NoError(t, err)
	require.Equal(t, Problem{
		Routes:   ruletext.Parse[fib.Route]("10.0.0.0/7=d 10.0.0.0/8=c ::/0=a"),
		Demand:   []Demand{{addr("10.0.0.1"), 1}, {addr("fe80::1"), 3}},
		Capacity: Capacity{IPv4Slots: 1, IPv6Slots: 1},
	}, got)

	again, err := normalize(got)
	require.NoError(t, err)
	require.Same(t, &got.Routes[0], &again.Routes[0])
	require.Same(t, &got.Demand[0], &again.Demand[0])
}
