package sizing_test

import (
	"context"
	"encoding/xml"
	"fmt"
	"io"
	"log"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sizing"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	"github.com/hotfib/hotfib/fib"
)

func host(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }

func split(t require.TestingT, records []traffic.Record, inBytes bool, seed uint64) sizing.Halves {
	halves, err := sizing.Split(func(yield func(traffic.Record, error) bool) {
		for _, record := range records {
			if !yield(record, nil) {
				return
			}
		}
	}, inBytes, seed)
	require.NoError(t, err)
	return halves
}

// evenStudy has n host routes, each with the same traffic in both halves.
func evenStudy(n int, target float64) *sizing.Study {
	study := &sizing.Study{Target: target}
	for i := range n {
		study.Routes = append(study.Routes, fib.Route{Prefix: netip.PrefixFrom(host(i), 32), Action: fib.Unnamed()})
		study.Traffic.Plan = append(study.Traffic.Plan, plan.Demand{Addr: host(i), Weight: 1})
	}
	study.Traffic.Score = slices.Clone(study.Traffic.Plan)
	return study
}

var leaves = []sizing.Planner{{Name: "leaves", Planner: plan.Leaves{}}}

func ExampleStudy_Sweep() {
	study := evenStudy(40, 0.9)
	curves, err := study.Sweep(context.Background(), leaves, study.Capacities(), func() {})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(curves[0].Points, "needs", *curves[0].Needed)
	// Output: [{1 0.025} {2 0.05} {5 0.125} {10 0.25} {20 0.5}] needs {36 0.9}
}

func TestNeededIsWithinOnePercent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		least := rapid.IntRange(1, 500).Draw(t, "least")
		curves, err := evenStudy(500, float64(least)/500).Sweep(context.Background(), leaves, []int{7, 100}, func() {})
		require.NoError(t, err)
		require.GreaterOrEqual(t, curves[0].Needed.Capacity, least)
		require.LessOrEqual(t, curves[0].Needed.Capacity, least+least/100)
	})
}

func TestScoresOnTrafficThatThePlanHasNotSeen(t *testing.T) {
	study := evenStudy(10, 0.6)
	study.Traffic.Plan = study.Traffic.Plan[:5]
	study.Routes[9].Action = fib.Local.Action()
	steps := 0
	curves, err := study.Sweep(t.Context(), leaves, []int{2}, func() { steps++ })
	require.NoError(t, err)
	assert.Equal(t, sizing.Curve{Planner: "leaves", Points: []sizing.Point{{Capacity: 2, HitRatio: 0.2}}, Best: 0.5}, curves[0])
	assert.Equal(t, sizing.Point{Capacity: 10, HitRatio: 0.9}, study.WholeTable())
	assert.Equal(t, 2, steps)
}

type cheat struct{}

func (cheat) Plan(context.Context, plan.Problem) (plan.Plan, error) {
	return plan.Plan{Entries: []plan.Entry{{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Action: fib.Drop.Action()}}}, nil
}

func TestSweepFails(t *testing.T) {
	_, err := evenStudy(3, 1).Sweep(t.Context(), append([]sizing.Planner{{Name: "cheat", Planner: cheat{}}}, leaves...), []int{1}, func() {})
	assert.ErrorIs(t, err, plan.ErrUnsafe)

	ctx, cancel := context.WithCancel(t.Context())
	_, err = evenStudy(3, 1).Sweep(ctx, leaves, []int{1, 2}, cancel)
	assert.ErrorIs(t, err, context.Canceled)
}

func TestSplitInTime(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(2, 3000).Draw(t, "records")
		var records []traffic.Record
		for i := range n {
			i = i * 3001 % n // out of order
			records = append(records, traffic.Record{Addr: host(i), Weight: 1, Time: time.Unix(1e9+int64(i), 0)})
		}
		records = append(records, traffic.Record{Addr: host(n), Weight: 1, Time: time.Unix(4e9, 0)}) // a wrong clock
		halves := split(t, records, false, 1)
		require.True(t, halves.ByTime)
		require.EqualValues(t, n+1, sizing.Total(halves.Plan)+sizing.Total(halves.Score))
		require.True(t, halves.Plan[len(halves.Plan)-1].Addr.Less(halves.Score[0].Addr))
		require.InDelta(t, len(halves.Plan), len(halves.Score), float64(n)/100+1)
	})
}

func TestSplitAtRandom(t *testing.T) {
	const lines = 4000
	for _, c := range []struct {
		weight  int64
		inBytes bool
		inBoth  float64 // the share of destinations
	}{{1, false, 0}, {2, false, 0.5}, {100, false, 1}, {1 << 50, false, 1}, {1400, true, 0}, {3000, true, 0.5}} {
		var records []traffic.Record
		for i := range lines {
			records = append(records, traffic.Record{Addr: host(i), Weight: c.weight})
		}
		halves := split(t, records, c.inBytes, 1)
		assert.False(t, halves.ByTime)
		assert.Equal(t, lines*c.weight, sizing.Total(halves.Plan)+sizing.Total(halves.Score))
		assert.InEpsilon(t, sizing.Total(halves.Plan), sizing.Total(halves.Score), 0.1)
		assert.InDelta(t, c.inBoth, float64(len(halves.Plan)+len(halves.Score)-lines)/lines, 0.03)

		slices.Reverse(records)
		assert.Equal(t, halves, split(t, records, c.inBytes, 1))
		assert.NotEqual(t, halves, split(t, records, c.inBytes, 2))
	}
	for _, file := range []string{"", "::1 1\n::2 0\n"} {
		_, err := sizing.Split(traffic.Records(strings.NewReader(file), traffic.Options{}), false, 1)
		assert.ErrorContains(t, err, "too little traffic")
	}
}

func TestTitleStaysText(t *testing.T) {
	const name = `</text><script>alert("$x^2$")</script>&amp;`
	for _, points := range [][]sizing.Point{{{Capacity: 1, HitRatio: 1}}, {{Capacity: 1}, {Capacity: 1 << 30, HitRatio: 0.5}}} {
		var svg strings.Builder
		require.NoError(t, sizing.WriteSVG(&svg, []string{name + "\x01\xff\n"}, []sizing.Curve{{Planner: "leaves", Points: points}}, 1))
		var texts []string
		for decoder := xml.NewDecoder(strings.NewReader(svg.String())); ; {
			token, err := decoder.Token()
			if err != nil {
				require.ErrorIs(t, err, io.EOF)
				break
			}
			if text, ok := token.(xml.CharData); ok {
				texts = append(texts, string(text))
			}
		}
		assert.Subset(t, texts, []string{name + "\ufffd\ufffd\ufffd", "leaves", "target 100%"})
	}
}
