package tcam_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/backendtest"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/tcam"
)

func newBackend(t require.TestingT, capacity plan.Capacity) *tcam.Backend {
	backend, err := tcam.NewBackend(capacity)
	require.NoError(t, err)
	return backend
}

func TestConformance(t *testing.T) {
	for name, limit := range map[string]func(*plan.Capacity){
		"plain": func(*plan.Capacity) {},
		"wide":  func(c *plan.Capacity) { c.IPv6Slots = 8 },
		"pools": func(c *plan.Capacity) { c.IPv4Pool, c.IPv6Pool = (c.Slots+1)/2, (c.Slots+2)/3 },
		"lengths": func(c *plan.Capacity) {
			c.IPv4Lengths, c.IPv6Lengths = plan.LengthRange(16, 28), plan.LengthRange(1, 64)
		},
		"actions":  func(c *plan.Capacity) { c.Actions = 2 },
		"disjoint": func(c *plan.Capacity) { c.Disjoint = true },
	} {
		t.Run(name, func(t *testing.T) {
			backendtest.Run(t, func(t *testing.T, slots int) backendtest.Subject {
				capacity := plan.Capacity{Slots: slots}
				limit(&capacity)
				// Without NoRoom, no refusal of what the capacity allows is forgiven.
				return backendtest.Subject{Backend: newBackend(t, capacity), NoRoom: strings.HasSuffix(t.Name(), "/NoRoom")}
			})
		})
	}
}

// In a nearly full table most inserts move entries. No answer may change before
// the last slot write, and a failure at any of them must leave all in order.
func TestRightBetweenSlotWrites(t *testing.T) {
	injected := errors.New("injected")
	rapid.Check(t, func(t *rapid.T) {
		prefixes := rapid.SliceOfN(model.Prefixes(t), 1, 24).Draw(t, "prefixes")
		edges, slots := model.Edges(prefixes...), rapid.IntRange(1, 12).Draw(t, "slots")
		backend, want := newBackend(t, plan.Capacity{Slots: slots}), model.Table[fib.Action]{}
		check := func() {
			for _, addr := range edges {
				_, action, _ := want.Lookup(addr)
				got, _ := backend.Match(addr)
				require.True(t, got == action, "%v", addr)
			}
		}
		for range 60 {
			untilFailure := rapid.IntRange(0, 12).Draw(t, "writes until failure")
			backend.OnWrite(func(int) error {
				check()
				if untilFailure++; untilFailure == 3 {
					return injected
				}
				return nil
			})
			p, action := rapid.SampledFrom(prefixes).Draw(t, "prefix"), fib.Unnamed()
			_, held := want[p]
			var err error
			if held && rapid.Bool().Draw(t, "delete") {
				if _, err = backend.Delete([]netip.Prefix{p}); err == nil {
					delete(want, p)
				}
			} else if _, err = backend.Put([]plan.Entry{{Prefix: p, Action: action}}); err == nil {
				want[p] = action
			}
			if untilFailure != 3 || !errors.Is(err, injected) {
				_, fits := want[p]
				require.Equal(t, !held && !fits, errors.Is(err, tcam.ErrFull), "%v", err)
				require.True(t, err == nil || len(want) == slots, "%v", err)
			}
			check()
		}
	})
}

// A write succeeds exactly if plan.Verify finds the limits kept after it.
func TestLimitsAreEnforced(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		small := rapid.IntRange(0, 4)
		lengths := rapid.SampledFrom([]plan.Lengths{{}, plan.LengthRange(1, 128), plan.LengthRange(0, 24)})
		capacity := plan.Capacity{
			Slots: 6, IPv6Slots: rapid.IntRange(1, 2).Draw(t, "width"),
			IPv4Pool: small.Draw(t, "IPv4 pool"), IPv6Pool: small.Draw(t, "IPv6 pool"), Actions: small.Draw(t, "actions"),
			IPv4Lengths: lengths.Draw(t, "IPv4 lengths"), IPv6Lengths: lengths.Draw(t, "IPv6 lengths"), Disjoint: rapid.Bool().Draw(t, "disjoint"),
		}
		prefixes, actions := rapid.SliceOfN(model.Prefixes(t), 1, 12).Draw(t, "prefixes"), append(synth.Actions(4), fib.Action{})
		backend, held := newBackend(t, capacity), model.Table[fib.Action]{}
		for range 40 {
			e := plan.Entry{Prefix: rapid.SampledFrom(prefixes).Draw(t, "prefix"), Action: rapid.SampledFrom(actions).Draw(t, "action")}
			if rapid.IntRange(0, 3).Draw(t, "delete") == 3 {
				_, err := backend.Delete([]netip.Prefix{e.Prefix})
				require.NoError(t, err)
				delete(held, e.Prefix)
				continue
			}
			after := maps.Clone(held)
			after[e.Prefix] = e.Action
			problem, entries := plan.Problem{Capacity: capacity}, []plan.Entry(nil)
			for p, action := range after {
				problem.Routes = append(problem.Routes, fib.Route{Prefix: p, Action: action})
				entries = append(entries, plan.Entry{Prefix: p, Action: action})
			}
			_, err := backend.Put([]plan.Entry{e})
			require.Equal(t, plan.Verify(problem, entries) == nil, err == nil, "%v", err)
			if err == nil {
				held = after
			} else if len(after) > len(held) || !e.Punt() {
				require.ErrorIs(t, err, cache.ErrNoRoom)
			}
			for _, addr := range model.Edges(e.Prefix) {
				_, want, _ := held.Lookup(addr)
				got, _ := backend.Match(addr)
				require.True(t, got == want, "%v", addr)
			}
		}
	})
}

func TestMovesAreBoundedByNesting(t *testing.T) {
	const slots = 2000
	routes := synth.Table(1, 2*slots)
	table := fibtest.Load(t, routes)
	depth := 0
	for _, r := range routes {
		n := 0
		for range table.Supernets(r.Prefix) {
			n++
		}
		depth = max(depth, n)
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(routes), func(i, j int) { routes[i], routes[j] = routes[j], routes[i] })

	backend := newBackend(t, plan.Capacity{Slots: slots})
	for i, r := range routes {
		if i >= slots { // from here on, one slot is free
			_, err := backend.Delete([]netip.Prefix{routes[i-slots].Prefix})
			require.NoError(t, err)
		}
		before := backend.Stats()
		_, err := backend.Put([]plan.Entry{plan.Entry(r)})
		require.NoError(t, err)
		moves := backend.Stats().Moves - before.Moves
		require.Less(t, moves, uint64(depth))
		require.Equal(t, moves+1, backend.Stats().Writes-before.Writes)
	}
	assert.NotZero(t, backend.Stats().Moves)
	assert.Less(t, backend.Stats().Moves, uint64(slots))
}

// Moving a prefix costs time for every entry within it, so a default route must
// not give way one slot at a time.
func TestCoverMovesOutOfTheWay(t *testing.T) {
	const slots = 5000
	backend, entries := newBackend(t, plan.Capacity{Slots: slots}), []plan.Entry{{Prefix: netip.MustParsePrefix("0.0.0.0/0")}}
	for host := addr("10.0.0.0"); len(entries) < slots; host = host.Next() {
		entries = append(entries, plan.Entry{Prefix: netip.PrefixFrom(host, 32)})
	}
	_, err := backend.Put(entries)
	require.NoError(t, err)
	assert.EqualValues(t, 1, backend.Stats().Moves)
}

func TestBackendInput(t *testing.T) {
	for _, capacity := range []plan.Capacity{{Slots: -1}, {Slots: 1 << 30}, {Slots: 1, IPv6Slots: -2}, {Slots: 1, Actions: -1}} {
		_, err := tcam.NewBackend(capacity)
		assert.Error(t, err, "%+v", capacity)
	}
	backend, drop := newBackend(t, plan.Capacity{Slots: 4, IPv6Slots: 4}), fib.Drop.Action()
	n, err := backend.Put([]plan.Entry{{Prefix: netip.MustParsePrefix("::ffff:10.1.2.3/120"), Action: drop}, {}})
	assert.Equal(t, 1, n)
	require.ErrorContains(t, err, "invalid prefix")
	_, err = backend.Put([]plan.Entry{{Prefix: netip.MustParsePrefix("::/0")}})
	require.ErrorIs(t, err, tcam.ErrFull)

	for addr, want := range map[netip.Addr]cache.Result{addr("10.1.2.0"): cache.Hit, addr("::ffff:10.1.2.255"): cache.Hit, {}: cache.Miss} {
		_, result := backend.Match(addr)
		assert.Equal(t, want, result, "%v", addr)
	}
}
