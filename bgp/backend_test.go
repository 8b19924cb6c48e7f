package bgp

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/bgptest"
)

func TestPutRefusesWhatIsUnsafe(t *testing.T) {
	capacity := plan.Capacity{Slots: 5, IPv6Slots: 2, IPv4Pool: 2, IPv6Lengths: plan.LengthRange(0, 64)}
	simulate(t, func(c *Config) { c.Capacity = capacity }, func(t *testing.T, r *rig) {
		sw := r.connect(switchAddr, bgptest.Options{})
		refuses := func(why string, entries ...plan.Entry) {
			t.Helper()
			for _, e := range entries {
				n, err := r.backend.Put([]plan.Entry{e})
				assert.Zero(t, n)
				assert.ErrorContains(t, err, why, "%v", e)
			}
		}
		refuses("length", entry("0.0.0.0/0", east), entry("::/0", east6), entry("::ffff:0:0/96", east), entry("2001:db8::/65", east6))
		refuses("invalid prefix", plan.Entry{Action: via(east)})
		refuses("no punts", plan.Entry{Prefix: route4})
		for _, action := range []fib.Action{
			fib.Drop.Action(), fib.Unnamed(), never(east), via(routerAddr), via(switchAddr), via(addr("fe80::1")), via(addr("224.0.0.1")),
			fib.Via(fib.NextHop{Gateway: east}, fib.NextHop{Gateway: west}), fib.Via(fib.NextHop{Interface: 2}), fib.Via(fib.NextHop{Gateway: east, Label: "tunnel"}),
		} {
			refuses("cannot carry out", plan.Entry{Prefix: route4, Action: action})
		}
		r.put(entry("198.19.1.0/24", east))
		refuses("nest with 198.19.1.0/24", entry("198.19.0.0/16", east), entry("198.19.1.128/25", east), entry("::ffff:198.19.1.1/128", east))
		r.put(entry("198.19.2.0/24", east))
		refuses(cache.ErrNoRoom.Error(), entry("198.19.3.0/24", east))
		r.put(entry("2001:db8:1::/48", east6), entry("198.19.2.0/24", west))
		refuses(cache.ErrNoRoom.Error(), entry("2001:db8:2::/48", east6))
		assert.Equal(t, routes{route4: via(east), prefix("198.19.2.0/24"): via(west), route6: via(east6)}, held(sw))
	})
}

func TestEncoding(t *testing.T) {
	const rest = "400504 00000064 c00804 ffffff02" // LOCAL_PREF and NO_ADVERTISE
	var b batch
	b.add(route4, east)
	b.add(route6, east6)
	b.add(route4, east6)
	b.add(route4, withdrawal)
	b.add(route6, withdrawal)
	messages, err := b.messages()
	require.NoError(t, err)
	var got [][]byte
	for _, m := range messages {
		body, err := m.Body.Serialize()
		require.NoError(t, err)
		got = append(got, body)
	}
	assert.Equal(t, [][]byte{
		updateBody(net4, "", ""),
		updateBody("", "800f0a 000201"+net6, ""),
		updateBody("", "400101 02 400200"+nextHop+rest, net4),
		updateBody("", reach6+"400101 02 400200"+rest, ""),
		updateBody("", "800e19 000101 10"+hop6+"00"+net4+"400101 02 400200"+rest, ""),
	}, got)
}

func TestEverySwitchIsFilledWhenItConnects(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		first := r.connect(switchAddr, bgptest.Options{})
		r.put(entriesVia(east, hosts("198.19.0.0", 1500))...)
		r.put(entriesVia(east6, hosts("2001:db8:1::", 1500))...)
		second := r.connect(switch2Addr, bgptest.Options{})
		assert.Equal(t, r.entries(), held(first))
		assert.Equal(t, r.entries(), held(second))

		first.Close()
		r.delete(hosts("2001:db8:1::", 1000)...)
		assert.Equal(t, r.entries(), held(r.connect(switchAddr, bgptest.Options{})))
		assert.Equal(t, r.entries(), held(second))
		stats := r.Stats().Switches
		assert.Equal(t, []int{2000, 2000, 2, 1}, []int{stats[0].Routes, stats[1].Routes, int(stats[0].Sessions), int(stats[1].Sessions)})
	})
}

func TestSwitchGetsOnlyWhatItCanTake(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		hits := func(a string) bool {
			_, result := r.backend.Match(addr(a))
			return result == cache.Hit
		}
		r.put(entry("198.19.1.0/24", east), entry("198.19.2.0/24", east6), entry("2001:db8:1::/48", east6), entry("2001:db8:2::/48", east))
		assert.False(t, hits("198.19.1.1"), "no switch is connected")

		sw := r.connect(switchAddr, bgptest.Options{Offers: offers{codec.NewCapFourOctetASNumber(bgptest.AS)}})
		assert.Equal(t, routes{route4: via(east)}, held(sw))
		assert.Equal(t, []bool{true, false, false}, []bool{hits("::ffff:198.19.1.1"), hits("198.19.2.1"), hits("2001:db8:1::1")})
		r.put(entry("198.19.1.0/24", east6))
		assert.Empty(t, held(sw), "the old next hop must not stay")

		assert.Len(t, held(r.connect(switch2Addr, bgptest.Options{})), 3)
		assert.Equal(t, []bool{true, true, false}, []bool{hits("198.19.2.1"), hits("2001:db8:1::1"), hits("2001:db8:2::1")})
	})
}

func TestRouteRefresh(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.put(entry("198.19.1.0/24", east), entry("2001:db8:1::/48", east6), entry("2001:db8:2::/48", east6))
		sw := r.connect(switchAddr, bgptest.Options{})
		sw.Send(codec.NewBGPRouteRefreshMessage(codec.AFI_IP6, 0, codec.SAFI_UNICAST))
		sw.Send(codec.NewBGPRouteRefreshMessage(codec.AFI_IP, 0, codec.SAFI_MPLS_VPN), codec.NewBGPRouteRefreshMessage(codec.AFI_IP, 1, codec.SAFI_UNICAST))
		sw.Announce(west, prefix("198.19.9.0/24"))
		assert.Equal(t, r.entries(), held(sw))
		assert.Equal(t, 3+2, sw.Seen().Writes)
		assert.Empty(t, r.routes(), "a switch's routes are not the router's")
	})
}

func TestSlowSwitchGetsOnlyTheOutcome(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.put(entry("198.19.1.0/24", east))
		slow, fast := r.connect(switchAddr, bgptest.Options{}), r.connect(switch2Addr, bgptest.Options{})
		slow.Stall()
		start := time.Now()
		for _, host := range hosts("198.19.8.0", 2000) {
			r.put(plan.Entry{Prefix: host, Action: via(east)}, entry("198.19.1.0/24", west))
			time.Sleep(time.Millisecond)
			r.delete(host, route4)
			r.put(entry("198.19.1.0/24", east6))
		}
		assert.Equal(t, 2*time.Second, time.Since(start), "writes wait for no switch")
		assert.Equal(t, r.entries(), held(fast))
		stats := r.Stats().Switches
		assert.InDelta(t, 2, stats[0].Lag.Seconds(), 0.1)
		assert.LessOrEqual(t, stats[0].Queued, 3)
		assert.Zero(t, stats[1].PeakLag)

		slow.Resume()
		assert.Equal(t, r.entries(), held(slow))
		assert.Less(t, slow.Seen().Writes, 10)
		assert.Zero(t, r.Stats().Switches[0].Lag)
		assert.InDelta(t, 2, r.Stats().Switches[0].PeakLag.Seconds(), 0.1)
	})
}

func TestWithdrawalOvertakesAFill(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.put(entry("198.19.1.0/24", east))
		var heard []netip.Prefix
		sw := r.connect(switchAddr, bgptest.Options{Heard: func(p netip.Prefix, _ netip.Addr) { heard = append(heard, p) }})
		sw.Stall()
		r.put(entriesVia(east, hosts("198.19.128.0", 5000))...)
		settle()
		r.delete(route4)
		sw.Resume()
		assert.Len(t, held(sw), 5000)
		assert.Equal(t, route4, heard[1+batchSize])
	})
}

func TestWithdrawnPrefixWaitsOnlyIfItsSlotWasGivenAway(t *testing.T) {
	simulate(t, func(c *Config) { c.Capacity.Slots = 2 }, func(t *testing.T, r *rig) {
		a, b, c := entry("198.19.1.0/24", east), entry("198.19.2.0/24", east), entry("198.19.3.0/24", east)
		sw := r.connect(switchAddr, bgptest.Options{})
		swap := func(out, in plan.Entry) {
			settle()
			r.delete(out.Prefix)
			settle()
			r.put(in)
		}
		r.put(a, b)
		swap(a, a)
		assert.Len(t, held(sw), 2)

		swap(a, c)
		swap(b, a)
		time.Sleep(holdDownTime / 2)
		assert.Equal(t, routes{c.Prefix: c.Action}, held(sw))
		assert.Equal(t, 1, r.Stats().Switches[0].Queued)
		time.Sleep(holdDownTime / 2)
		assert.Equal(t, r.entries(), held(sw))
	})
}

// The daemon here serves each prefix in the place of its first change, as FRR does.
func TestDaemonThatMergesChangesNeverOverflows(t *testing.T) {
	const slots = 20
	simulate(t, func(c *Config) { c.Capacity.Slots = slots }, func(t *testing.T, r *rig) {
		var queued []netip.Prefix
		latest, table, peak := map[netip.Prefix]bool{}, map[netip.Prefix]bool{}, 0
		var mu sync.Mutex
		r.connect(switchAddr, bgptest.Options{Heard: func(p netip.Prefix, gateway netip.Addr) {
			mu.Lock()
			defer mu.Unlock()
			queued, latest[p] = append(queued, p), gateway.IsValid()
		}})
		rng, pool := rand.New(rand.NewPCG(1, 2)), hosts("198.19.0.0", 2*slots)
		for range 200 {
			for range 8 {
				out, in := rng.IntN(slots), slots+rng.IntN(slots)
				pool[out], pool[in] = pool[in], pool[out]
				r.delete(pool[in])
				r.put(entriesVia(east, pool[:slots])...)
				time.Sleep(holdDownTime / 10)
			}
			mu.Lock()
			for _, p := range queued {
				if table[p] = true; !latest[p] {
					delete(table, p)
				}
				peak = max(peak, len(table))
			}
			queued = nil
			mu.Unlock()
		}
		assert.Equal(t, slots, peak)
	})
}

func TestStalledSwitchLosesItsSession(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.put(entry("198.19.1.0/24", east))
		sw := r.connect(switchAddr, bgptest.Options{})
		sw.Stall()
		r.put(entry("198.19.2.0/24", east)) // the last that it reads
		settle()
		r.delete(route4)
		time.Sleep(defaultMaxLag - time.Millisecond)
		require.True(t, r.Stats().Switches[0].Established)
		settle()
		stats := r.Stats().Switches[0]
		assert.False(t, stats.Established)
		assert.ErrorContains(t, stats.LastError, "not reading")
		assert.Equal(t, defaultMaxLag, stats.PeakLag)
		sw.Resume()
		assert.True(t, ended(sw))
	})
}

func TestLease(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		r.put(entry("198.19.1.0/24", east))
		sw := r.connect(switchAddr, bgptest.Options{})
		for range 3 {
			require.NoError(t, r.backend.RenewLease())
			time.Sleep(defaultMaxLag - time.Second)
			require.Len(t, held(sw), 1)
		}
		time.Sleep(time.Second)
		assert.Empty(t, held(sw))
		assert.Empty(t, held(r.connect(switch2Addr, bgptest.Options{})))
		require.NoError(t, r.backend.RenewLease())
		assert.Len(t, held(sw), 1)
	})
}

// The peer checks at every prefix that nothing nests, while writes split and
// merge entries and the switch reads in fits and starts.
func TestSwitchIsSafeAfterEveryPrefix(t *testing.T) {
	for seed := range uint64(6) {
		capacity := plan.Capacity{Slots: []int{3, 40, 900}[seed%3], Actions: int(seed % 2)}
		simulate(t, func(c *Config) { c.Capacity = capacity }, func(t *testing.T, r *rig) {
			rng := rand.New(rand.NewPCG(seed, 0))
			sw := r.connect(switchAddr, bgptest.Options{})
			gateways := []netip.Addr{east6, west6}
			for round := range 150 {
				sw.Stall()
				if round%10 == 0 { // every entry moves to one next hop
					gateways[0], gateways[1] = gateways[1], gateways[0]
					r.put(entriesVia(gateways[0], slices.Collect(maps.Keys(r.entries())))...)
				}
				for range rng.IntN(capacity.Slots/4 + 3) {
					p := netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, byte(rng.Uint32()), byte(rng.Uint32())}), 26+rng.IntN(4)).Masked()
					if rng.IntN(2) == 0 {
						p = netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, byte(rng.Uint32())}), 36+rng.IntN(5)).Masked()
					}
					makeRoom(r, p)
					r.put(plan.Entry{Prefix: p, Action: via(gateways[rng.IntN(2-capacity.Actions)])})
				}
				require.NoError(t, r.backend.SetBypass(rng.IntN(20) == 0))
				time.Sleep(time.Millisecond)
				sw.Resume()
				if rng.IntN(3) == 0 {
					time.Sleep(time.Millisecond)
				}
			}
			require.NoError(t, r.backend.SetBypass(false))
			time.Sleep(2 * holdDownTime)
			assert.Equal(t, r.entries(), held(sw))
			assert.LessOrEqual(t, sw.Seen().Peak, capacity.Slots)
			assert.Greater(t, sw.Seen().Peak, capacity.Slots*99/100)
			assert.Equal(t, 2-capacity.Actions, sw.Seen().PeakActions)
		})
	}
}

func makeRoom(r *rig, p netip.Prefix) {
	entries := &r.backend.entries
	for other := range entries.Supernets(p) {
		r.delete(other)
	}
	for other := range entries.Subnets(p) {
		r.delete(other)
	}
	for other := range entries.All() {
		if entries.Len() < r.config.Capacity.Slots {
			return
		}
		r.delete(other)
	}
}
