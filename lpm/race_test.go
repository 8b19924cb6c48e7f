package lpm_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/lpm"
)

// Every value is given once, and there are few at a time, so ids and blocks are
// reused all the time, and each answer tells the step that it is from.
func TestReadersSeeTheModelsHistory(t *testing.T) {
	for name, c := range map[string]struct {
		eights, prefixes, probes []string
	}{
		"trie": {
			nil,
			[]string{
				"0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/16", "10.1.2.0/23", "10.1.2.0/24", "10.1.2.0/25", "10.1.2.0/32",
				"10.1.3.0/24", "10.1.3.0/26", "10.1.3.0/28", "10.1.3.0/30", "10.2.0.0/16", "10.2.0.0/24", "11.0.0.0/8",
			},
			[]string{"10.1.2.0", "10.1.2.200", "10.1.3.0", "10.2.0.0", "11.0.0.0"},
		},
		"pages": {
			[]string{"10.0.0.0/8"},
			[]string{"0.0.0.0/0", "8.0.0.0/6", "10.1.0.0/20", "10.1.2.0/23", "10.1.2.0/24", "10.1.3.0/24", "10.1.3.0/25"},
			[]string{"10.1.2.0", "10.1.3.0", "10.1.3.200", "10.1.9.0", "10.2.0.0"},
		},
		"blocks": {
			[]string{"2000::/8"},
			[]string{"::/0", "2001:db8::/32", "2001:db8::/47", "2001:db8::/64", "2001:db8::/128", "2001:e00::/48", "2001:f00::/56", "2002::/40"},
			[]string{"2001:db8::", "2001:db8::1", "2001:db8:1::", "2001:db8:2::", "2001:e00::", "2001:f00::", "2002::"},
		},
	} {
		h := history{ballast: c.eights}
		for _, p := range c.prefixes {
			h.prefixes = append(h.prefixes, prefix(p))
		}
		for i := range 24 {
			h.probes = append(h.probes, addr(c.probes[i%len(c.probes)]))
		}
		h.write(len(c.probes))
		t.Run(name+"/numbers", func(t *testing.T) {
			replay(t, h, func(i int) uint32 { return uint32(i) }, func(v uint32) int { return int(v) })
		})
		t.Run(name+"/pointers", func(t *testing.T) {
			replay(t, h, func(i int) *int { return &i }, func(v *int) int { return *v })
		})
		t.Run(name+"/boxes", func(t *testing.T) {
			replay(t, h, func(i int) []int { return []int{i} }, func(v []int) int { return v[0] })
		})
	}
}

// These gaps are too short for a reader beside a writer to be caught in.
func TestStalledBatchDropsWhatItRead(t *testing.T) {
	all, own, probe := prefix("0.0.0.0/0"), prefix("10.1.2.0/24"), addr("10.1.2.3")
	table := new(lpm.Table[uint32])
	insert := func(p netip.Prefix, value uint32) { require.NoError(t, table.Insert(p, value)) }
	require.NoError(t, table.Load(maps.All(ballast[uint32](1, "10.0.0.0/8"))))
	insert(prefix("11.0.0.0/8"), 2) // so that neither value ever dies, which would end the era
	insert(all, 2)
	value, stands := table.AskAcross(probe, func() {})
	require.True(t, stands)
	require.EqualValues(t, 2, value)

	insert(own, 1)
	_, stands = table.AskAcross(probe, func() {
		insert(all, 1)
		require.NoError(t, table.Delete(own))
	})
	require.False(t, stands, "the old default route never answered for the address")

	_, stands = table.AskAcross(probe, func() { insert(prefix("11.0.0.0/8"), 3) })
	require.False(t, stands, "an id has been freed")
}

// history is a series of changes, and what the model answers between them. Step i
// gives its prefix the value i, or deletes it.
type history struct {
	ballast  []string
	prefixes []netip.Prefix
	probes   []netip.Addr
	steps    []step
}

type step struct {
	prefix  netip.Prefix
	deletes bool
	answers []int // afterwards, for each distinct probe; 0 for a miss
}

func (h *history) write(distinct int) {
	rng, want := rand.New(rand.NewPCG(1, 1)), model.Table[int]{}
	h.steps = []step{{answers: make([]int, distinct)}}
	for i := 1; i <= 20_000 && (i <= 5000 || !testing.Short()); i++ {
		s := step{prefix: h.prefixes[rng.IntN(len(h.prefixes))], deletes: rng.IntN(2) == 0}
		want[s.prefix] = i
		if s.deletes {
			delete(want, s.prefix)
		}
		for _, a := range h.probes[:distinct] {
			_, value, _ := want.Lookup(a)
			s.answers = append(s.answers, value)
		}
		h.steps = append(h.steps, s)
	}
}

// replay makes the changes beside readers. Each answer must be that of a step
// under way during its call, and no earlier one than the reader has seen before.
func replay[V any](t *testing.T, h history, wrap func(int) V, unwrap func(V) int) {
	table := new(lpm.Table[V])
	require.NoError(t, table.Load(maps.All(ballast(wrap(-1), h.ballast...))))
	var made atomic.Int64 // the last step that has returned
	var stop atomic.Bool

	read := func() error {
		values, found, seen := make([]V, len(h.probes)), make([]bool, len(h.probes)), 0
		for _, way := range lookupWays[V]() {
			first := max(seen, int(made.Load()))
			way.lookup(table, h.probes, values, found)
			last := min(int(made.Load())+1, len(h.steps)-1)
			for i, a := range h.probes {
				got, at := 0, first
				if found[i] {
					got = unwrap(values[i])
				}
				for at <= last && h.steps[at].answers[i%len(h.steps[at].answers)] != got {
					at++
				}
				if at > last {
					return fmt.Errorf("%s of %v gave %d, as no step from %d to %d does", way.name, a, got, first, last)
				}
				seen = max(seen, at)
			}
		}
		for _, outer := range h.prefixes[1:3] {
			value, ok := table.Get(outer)
			if ok && h.steps[unwrap(value)].prefix != outer {
				return fmt.Errorf("Get of %v gave the value of step %d", outer, unwrap(value))
			}
		}
		for p, value := range table.Subnets(h.prefixes[2]) {
			if h.steps[unwrap(value)].prefix != p {
				return fmt.Errorf("Subnets gave %v the value of step %d", p, unwrap(value))
			}
		}
		return nil
	}
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop.Store(true)
	for range 2 {
		readers.Go(func() {
			for !stop.Load() {
				if err := read(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for i := 1; i < len(h.steps); i++ {
		s := h.steps[i]
		if s.deletes {
			require.NoError(t, table.Delete(s.prefix))
		} else {
			require.NoError(t, table.Insert(s.prefix, wrap(i)))
		}
		made.Store(int64(i))
		if i%2000 == 0 {
			require.NoError(t, table.Load(table.All())) // a new trie and index
		}
	}
}
