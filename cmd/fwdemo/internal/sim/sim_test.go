package sim_test

import (
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/sim"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/tcam"
)

func newTCAM(tb testing.TB, slots int) *tcam.Backend {
	backend, err := tcam.NewBackend(plan.Capacity{Slots: slots})
	require.NoError(tb, err)
	return backend
}

// stale is a broken backend: it ignores every write to an entry but the first.
type stale struct {
	*tcam.Backend
	written map[netip.Prefix]bool
}

func (s stale) Put(entries []plan.Entry) (int, error) {
	for i, e := range entries {
		if !s.written[e.Prefix] {
			s.written[e.Prefix] = true
			if _, err := s.Backend.Put(entries[i : i+1]); err != nil {
				return i, err
			}
		}
	}
	return len(entries), nil
}

func TestCardsUnderUpdates(t *testing.T) {
	routes := synth.Table(1, 2000)
	config := sim.Config{
		Table:   fibtest.Load(t, routes),
		Cards:   []sim.Backend{newTCAM(t, 20), newTCAM(t, 400), stale{newTCAM(t, 4000), map[netip.Prefix]bool{}}},
		Traffic: sim.Zipf(routes, sim.Shape{Cards: 3, Intervals: 3, Packets: 5000, Destinations: 1000}),
	}
	for i := range 300 {
		config.Updates = append(config.Updates, fib.Change{Prefix: routes[i*5].Prefix, Action: routes[i].Action})
	}
	result, err := sim.Run(t.Context(), config)
	require.NoError(t, err)
	intervals := result.Intervals
	require.Len(t, intervals, 9)
	for _, i := range intervals {
		assert.EqualValues(t, 5000, i.Hits+i.Punts+i.Misses)
		assert.Equal(t, 100, i.Updates)
		assert.Equal(t, i.Card == 3, i.Wrong > 0, "only the broken card is wrong: %+v", i)
	}
	assert.Greater(t, intervals[6].HitRatio, intervals[0].HitRatio+0.2, "the cache learns")
	assert.Greater(t, intervals[7].HitRatio, intervals[6].HitRatio+0.2, "the larger card hits more")

	ctx, cancel := context.WithCancel(t.Context())
	config.OnInterval = func(sim.Interval) { cancel() }
	config.Cache = cache.Config{Planner: plan.Leaves{}}
	_, err = sim.Run(ctx, config)
	require.ErrorIs(t, err, context.Canceled)
}

func collect(s sim.Stream) (packets []sim.Packet) {
	for range s.Len {
		packets = append(packets, s.Next())
	}
	return packets
}

func replayText(t *testing.T, text string, shape sim.Shape) sim.Traffic {
	packets, err := sim.Replay(traffic.Records(strings.NewReader(text), traffic.Options{}), shape)
	require.NoError(t, err)
	return packets
}

func TestOrderedReplay(t *testing.T) {
	shape := sim.Shape{Cards: 1, Intervals: 2, Interval: time.Minute, Ordered: true}
	order := func(text string, interval int) (hosts string) {
		for _, p := range collect(replayText(t, text, shape).Packets(interval, 0)) {
			hosts += fmt.Sprintf("%d@%v ", p.Addr.As4()[3], p.Time)
		}
		return hosts
	}
	assert.Equal(t, "1@0s 3@5s 4@5s 2@9s ", order("time,dst\n1700000000,10.0.0.1\n1700000009,10.0.0.2\n1700000005,10.0.0.3\n1700000005,10.0.0.4\n", 0))
	assert.Equal(t, "3@1m0s 4@1m30s ", order("10.0.0.1\n10.0.0.2\n10.0.0.3\n10.0.0.4\n", 1))

	shape.Intervals = 1
	assert.Regexp(t, `1@\S+ 2@\S+ 1@`, order("10.0.0.1 30\n10.0.0.2 30\n", 0), "totals are interleaved")
	huge := collect(replayText(t, "10.0.0.1 1000000000001\n", shape).Packets(0, 0))
	var sum int64
	for _, p := range huge {
		sum += p.Weight
	}
	assert.EqualValues(t, 1_000_000_000_001, sum)
	assert.InEpsilon(t, 1<<20, len(huge), 0.01)
}

func TestSyntheticPacketsTakeNoMemory(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	packets := sim.Zipf(nil, sim.Shape{Cards: 2, Intervals: 1, Interval: time.Second, Packets: 100_000_000, Destinations: 10}).Packets(0, 0)
	for range 100_000 {
		packets.Next()
	}
	runtime.ReadMemStats(&after)
	assert.Equal(t, time.Millisecond, packets.Next().Time)
	assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(100_000))
}

func TestReplayRefusesWhatItCannotHold(t *testing.T) {
	for _, text := range []string{strings.Repeat("10.0.0.1\n", 101), "10.0.0.1 1000\n"} {
		shape := sim.Shape{Cards: 1, Intervals: 200, Interval: 1, MostHeld: 100}
		_, err := sim.Replay(traffic.Records(strings.NewReader(text), traffic.Options{}), shape)
		require.ErrorIs(t, err, sim.ErrTooMuchTraffic)
	}
}

func TestReplay(t *testing.T) {
	replay := func(text string, cards int) (weights []int64) {
		shape := sim.Shape{Cards: cards, Intervals: 2, Interval: 30 * time.Second}
		packets := replayText(t, text, shape)
		weights = make([]int64, packets.Intervals)
		for i := range weights {
			for card := range cards {
				for _, p := range collect(packets.Packets(i, card)) {
					weights[i] += p.Weight
				}
			}
		}
		return weights
	}
	for _, cards := range []int{1, 3} {
		assert.Equal(t, []int64{1, 2}, replay("10.0.0.1\n10.0.0.2\n10.0.0.3\n", cards))
		assert.Equal(t, []int64{1}, replay("10.0.0.1\n", cards))
		assert.Equal(t, []int64{4, 3, 8}, replay("time,dst,packets\n1700000000,10.0.0.1,1\n1700000029,10.0.0.2,2\n1699999999,10.0.0.3,4\n1700009000,10.0.0.4,8\n", cards))
		dealt := replay("10.0.0.1 1000000000000\n10.0.0.2 7\n", cards)
		assert.EqualValues(t, 1_000_000_000_007, dealt[0]+dealt[1])
		assert.InEpsilon(t, dealt[0], dealt[1], 0.001)
	}
	_, err := sim.Replay(traffic.Records(strings.NewReader("10.0.0.1 0\n"), traffic.Options{}), sim.Shape{Cards: 1, Intervals: 1, Interval: 1})
	assert.Error(t, err)
}
