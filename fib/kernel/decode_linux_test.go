package kernel

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/nlsock"
)

func number(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

// plainRoute returns the message for 240.1.0.0/16 via 198.18.1.2 on link 11.
func plainRoute(flags uint32) []byte {
	b := append([]byte{unix.AF_INET, 16, 0, 0, unix.RT_TABLE_MAIN, unix.RTPROT_BIRD, 0, unix.RTN_UNICAST}, number(flags)...)
	b = nlsock.AppendAttribute(b, unix.RTA_DST, []byte{240, 1, 0, 0})
	b = nlsock.AppendAttribute(b, unix.RTA_GATEWAY, []byte{198, 18, 1, 2})
	return nlsock.AppendAttribute(b, unix.RTA_OIF, number(11))
}

// TestDecode covers what this kernel does not send, but another may.
func TestDecode(t *testing.T) {
	for name, c := range map[string]struct {
		message []byte
		want    string
	}{
		"plain":             {plainRoute(0), a4},
		"offloaded":         {plainRoute(unix.RTM_F_OFFLOAD | unix.RTNH_F_OFFLOAD), a4},
		"cloned":            {plainRoute(unix.RTM_F_CLONED), "ignored"},
		"cut header":        {plainRoute(0)[:11], "ignored"},
		"unknown hop flag":  {plainRoute(0x80), "unsupported"},
		"unknown attribute": {nlsock.AppendAttribute(plainRoute(0), 999, number(1)), "unsupported"},
		"unknown metric":    {nlsock.AppendAttribute(plainRoute(0), unix.RTA_METRICS, nlsock.AppendAttribute(nil, 99, number(1))), "unsupported"},
		"cut attribute":     {append(plainRoute(0), 200, 0, 1, 0), "unsupported"},
		"cut multipath":     {nlsock.AppendAttribute(plainRoute(0), unix.RTA_MULTIPATH, number(8)), "unsupported"},
	} {
		got := "ignored"
		if r := new(record); r.parse(c.message) {
			assert.Equal(t, p4, r.prefix.String(), name)
			got = decodeRoute(r.body).action.String()
		}
		assert.Equal(t, c.want, got, name)
	}
}

func TestWeightsThatRoutesCannotShow(t *testing.T) {
	n := &network{nexthops: map[uint32]nexthop{}}
	for high, want := range []fib.Kind{fib.Forward, fib.Unsupported} {
		group := nlsock.AppendAttribute(make([]byte, sizeofNhmsg), unix.NHA_ID, number(7))
		n.update(nlsock.Message{Kind: unix.RTM_NEWNEXTHOP, Body: nlsock.AppendAttribute(group, unix.NHA_GROUP, append(number(1), 0, byte(high), 0, 0))})
		var r record
		require.True(t, r.parse(nlsock.AppendAttribute(plainRoute(0), rtaNexthopID, number(7))))
		assert.Equal(t, want, decodeRoute(n.body(&r)).action.Kind())
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(uint16(unix.RTM_NEWLINK), plainRoute(0))
	f.Add(uint16(unix.RTM_DELADDR), nlsock.AppendAttribute(plainRoute(0), unix.RTA_MULTIPATH, append(number(8), number(11)...)))
	f.Fuzz(func(t *testing.T, kind uint16, body []byte) {
		n := newNetwork()
		n.update(nlsock.Message{Kind: kind % 128, Body: body})
		if r := new(record); r.parse(body) {
			action := decodeRoute(n.body(r)).action
			for _, hop := range action.NextHops() {
				require.Equal(t, action.Kind() == fib.Forward, hop.Gateway.IsValid())
			}
		}
	})
}

// TestSeams dumps a model table with pages of random sizes that skip or repeat
// routes between them. A route that no dump gave must lie in a seam of them all.
func TestSeams(t *testing.T) {
	const routes, size, pageSize = 200, 100, 20_000
	rng := rand.New(rand.NewPCG(1, 2))
	closed := 0
	for range 300 {
		var unseen []seam
		seen := map[int]bool{}
		for pass := range 3 {
			finder := seamFinder{pageSize: pageSize}
			for n := 0; n < routes; {
				room := 5 + rng.IntN(40)
				for ; room > 0 && n < routes; n, room = n+1, room-1 {
					seen[n] = true
					finder.record(nth6(n).Addr(), size)
				}
				if room > 0 {
					finder.endOfPage(size)
					break
				}
				finder.endOfPage(pageSize - size)
				n += rng.IntN(7) - 3
			}
			if seams := finder.end(); pass == 0 {
				unseen = seams
			} else {
				unseen = intersect(unseen, seams)
			}
			for n := range routes {
				require.True(t, seen[n] || slices.ContainsFunc(unseen, func(s seam) bool { return s.contains(nth6(n).Addr()) }), n)
			}
		}
		if len(unseen) == 0 {
			closed++
		}
	}
	assert.Greater(t, closed, 100, "three dumps should often close every seam")
}

func TestSeamsAtRisk(t *testing.T) {
	addr := netip.MustParseAddr
	v4, v6 := seam{addr("240.0.1.0"), addr("240.0.2.0")}, seam{addr("2001:db8:1::"), addr("2001:db8:2::")}
	assert.Empty(t, atRisk([]seam{v4, v6}, []netip.Addr{addr("240.0.0.0")}))
	assert.Equal(t, []seam{v4}, atRisk([]seam{v4, v6}, []netip.Addr{addr("240.0.1.0")}))
	assert.Equal(t, []seam{v6}, atRisk([]seam{v4, v6}, []netip.Addr{addr("2001:db8::")}))
}
