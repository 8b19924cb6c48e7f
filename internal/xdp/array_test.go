package xdp

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/internal/synth"
	"github.com/hotfib/hotfib/internal/testkit/model"
)

// These tests need no kernel. Package xdpsim has the program read the trie.

func (a *arrayLayout) nodesInUse() int { return a.ids.size - a.ids.available() }

func TestArrayTakesBoundedRoomAndGivesItBack(t *testing.T) {
	state := new(bpfState)
	a := newArrayLayout(state, make([]nodeWords, spare))
	rapid.Check(t, func(t *rapid.T) {
		prefixes := model.Prefixes(t)
		present := model.Table[bool]{}
		defer func() {
			for p := range present {
				require.NoError(t, a.remove(p))
			}
			require.Zero(t, a.nodesInUse())
			require.True(t, state.Root4 == [1 << rootBits]uint32{} && state.Root6 == state.Root4)
		}()
		for range rapid.IntRange(1, 60).Draw(t, "steps") {
			if p := prefixes.Draw(t, "prefix"); present[p] && rapid.Bool().Draw(t, "remove") {
				require.NoError(t, a.remove(p))
				delete(present, p)
			} else {
				require.NoError(t, a.put(p, targetDrop))
				present[p] = true
			}
			require.LessOrEqual(t, a.nodesInUse(), nodesPerEntry*len(present))
		}
	})
}

// The worst IPv6 entries branch in two at every other level, so that each brings
// a node of its own, a branch, and a guard for both.
func TestArrayHoldsTheWorstEntries(t *testing.T) {
	const n = 1 << 12
	rng := rand.New(rand.NewPCG(1, 2))
	for name, worst := range map[string]func(int) netip.Addr{
		"IPv4": func(i int) netip.Addr {
			return synth.AddrIn(rng, netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(i >> 8), byte(i)}), 16))
		},
		"IPv6": func(i int) netip.Addr {
			var b [16]byte
			for bit := range 12 {
				b[2+bit] = byte(i >> bit & 1)
			}
			return netip.AddrFrom16(b)
		},
	} {
		a := newArrayLayout(new(bpfState), make([]nodeWords, n*nodesPerEntry+2*nodesPerEntry))
		var prefixes []netip.Prefix
		for i := range n {
			addr := worst(i)
			prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
			require.NoError(t, a.put(prefixes[i], targetDrop), name)
		}
		require.InDelta(t, n*nodesPerEntry, a.nodesInUse(), 2, name)
		for _, p := range prefixes {
			require.NoError(t, a.remove(p), name)
			require.NoError(t, a.put(p, targetPunt), name)
		}
	}
}
