package tcam_test

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/model"
	"github.com/hotfib/hotfib/tcam"
)

var addr = netip.MustParseAddr

// scan is the model: it tries the slots in order, byte by byte.
func scan(rules []tcam.Rule[int], a netip.Addr) (result, slot int, ok bool) {
	a = a.Unmap()
	for slot, r := range rules {
		ok := r.Value.BitLen() == a.BitLen()
		for i := 0; ok && i < a.BitLen()/8; i++ {
			ok = (a.AsSlice()[i]^r.Value.AsSlice()[i])&r.Mask.AsSlice()[i] == 0
		}
		if ok {
			return r.Result, slot, true
		}
	}
	return 0, 0, false
}

func TestLowestSlotWins(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		prefixes := rapid.SliceOfN(model.Prefixes(t), 1, 12).Draw(t, "prefixes")
		rules := make([]tcam.Rule[int], rapid.IntRange(1, 12).Draw(t, "slots"))
		spare := rapid.SampledFrom([]int{0, 0, 100, 1000}).Draw(t, "spare slots") // they widen the trie's root
		table, err := tcam.NewTable[int](len(rules) + spare)
		require.NoError(t, err)
		for step := range 50 {
			slot := rapid.IntRange(0, len(rules)-1).Draw(t, "slot")
			p := rapid.SampledFrom(prefixes).Draw(t, "prefix")
			mask := cidr.Mask(p.Bits()).Addr(p.Addr().Is4()).AsSlice()
			kind := rapid.IntRange(0, 4).Draw(t, "kind")
			if kind == 3 {
				mask[rapid.IntRange(0, 3).Draw(t, "byte")] = rapid.Byte().Draw(t, "holes")
			}
			rules[slot] = tcam.Rule[int]{Value: p.Addr(), Result: step}
			rules[slot].Mask, _ = netip.AddrFromSlice(mask)
			if kind == 4 {
				rules[slot] = tcam.Rule[int]{}
				require.NoError(t, table.Delete(slot))
			} else {
				require.NoError(t, table.Set(slot, rules[slot]))
			}
			got, ok := table.Get(slot)
			require.True(t, ok == (kind != 4) && got.Mask == rules[slot].Mask && got.Result == rules[slot].Result)

			for _, a := range model.Edges(prefixes...) {
				wantResult, wantSlot, wantOK := scan(rules, a)
				result, slot, ok := table.Match(a)
				require.True(t, result == wantResult && slot == wantSlot && ok == wantOK, "Match(%v) = %v, %v, %v", a, result, slot, ok)
			}
		}
	})
}

// Slot 0 always matches the probe, by one kind of rule after another.
func TestOverwriteIsOneStep(t *testing.T) {
	table, err := tcam.NewTable[int](2)
	require.NoError(t, err)
	probe := addr("10.1.2.3")
	require.NoError(t, table.Set(1, tcam.Rule[int]{Value: probe, Mask: addr("255.255.255.0")}))
	var reader sync.WaitGroup
	var done atomic.Bool
	defer reader.Wait()
	defer done.Store(true)
	masks := []string{"255.0.0.0", "255.255.255.255", "0.255.0.255", "255.255.255.0", "0.0.0.1"}
	for i := range 20_000 {
		require.NoError(t, table.Set(0, tcam.Rule[int]{Value: probe, Mask: addr(masks[i%len(masks)])}))
		if i == 0 {
			reader.Go(func() {
				for !done.Load() {
					if _, slot, ok := table.Match(probe); !ok || slot != 0 {
						t.Errorf("matched slot %d, %v", slot, ok)
						return
					}
				}
			})
		}
	}
}

func TestTableInput(t *testing.T) {
	table, err := tcam.NewTable[int](1)
	require.NoError(t, err)
	assert.Equal(t, 1, table.Slots())
	for _, rule := range []tcam.Rule[int]{{}, {Value: addr("10.0.0.0")}, {Value: addr("10.0.0.0"), Mask: addr("ffff::")}} {
		require.ErrorIs(t, table.Set(0, rule), tcam.ErrInvalidRule)
	}
	require.ErrorContains(t, table.Delete(1), "no slot 1")
	require.ErrorContains(t, table.Delete(-1), "no slot -1")

	for _, mask := range []string{"255.0.0.255", "ffff:ffff:ffff:ffff:ffff:ffff:ff00:ff"} {
		require.NoError(t, table.Set(0, tcam.Rule[int]{Value: addr("::ffff:10.9.9.1"), Mask: addr(mask)}))
		rule, _ := table.Get(0)
		assert.Equal(t, tcam.Rule[int]{Value: addr("10.0.0.1"), Mask: addr("255.0.0.255")}, rule)
	}
	require.NoError(t, table.Set(0, tcam.Rule[int]{Value: addr("::"), Mask: addr("::1")}))
	_, _, ok := table.Match(netip.Addr{})
	assert.False(t, ok)
}
