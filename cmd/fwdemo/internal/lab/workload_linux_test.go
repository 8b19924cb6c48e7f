package lab

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/fibtest"
	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/lpm"
	"github.com/hotfib/hotfib/solver"
)

// A workload is a real table in the lab's ranges, with traffic and a plan for it.
type workload struct {
	family  family
	table   *fib.Table
	entries []plan.Entry
	// ranked are the routes, busiest first.
	ranked []netip.Prefix
	random *rand.Rand
}

// moveIntoLab shifts a prefix of the Internet into the sinks' range, if it fits.
func moveIntoLab(p netip.Prefix) (netip.Prefix, bool) {
	key, is4 := cidr.KeyOf(p.Addr()), p.Addr().Is4()
	shift := 4
	if !is4 {
		shift = 32
		if !netip.MustParsePrefix("2000::/3").Contains(p.Addr()) {
			return netip.Prefix{}, false
		}
	}
	key = cidr.Key{Hi: key.Hi >> shift, Lo: key.Lo>>shift | key.Hi<<(64-shift)}
	key.Hi |= cidr.KeyOf(sinkRanges[familyOf(p.Addr())].Addr()).Hi
	moved := netip.PrefixFrom(key.Addr(is4), p.Bits()+shift)
	return moved, moved.IsValid() && cidr.Covers(sinkRanges[familyOf(p.Addr())], moved)
}

// newWorkload also gives the router's kernel the table.
func newWorkload(tb testing.TB, n *network, f family, choose func(*workload, context.Context, []fib.Route) (plan.Plan, error)) *workload {
	internet := realdata.Table(tb, "ris-2026")
	w := &workload{family: f, random: rand.New(rand.NewPCG(9, 10))}
	actions := []fib.Action{n.action(via(1), f), n.action(via(2), f), n.action(via(3), f)}
	var routes []fib.Route
	for _, r := range internet {
		if prefix, ok := moveIntoLab(r.Prefix); ok && familyOf(prefix.Addr()) == f {
			route := fib.Route{Prefix: prefix, Action: oneOf(w.random, actions...)}
			routes, w.ranked = append(routes, route), append(w.ranked, prefix)
		}
	}
	w.random.Shuffle(len(w.ranked), func(i, j int) { w.ranked[i], w.ranked[j] = w.ranked[j], w.ranked[i] })
	w.table = fibtest.Load(tb, routes)
	require.NoError(tb, together(
		func() error { return n.router.Do(func() error { return loadKernel(routes) }) },
		func() error {
			planned, err := choose(w, tb.Context(), routes)
			w.entries = planned.Entries
			return err
		},
	))
	tb.Logf("%d routes, %d entries", len(routes), len(w.entries))
	return w
}

// planBusiest chooses entries that are routes, which serve addresses that the
// planner never saw.
func (w *workload) planBusiest(ctx context.Context, routes []fib.Route) (plan.Plan, error) {
	problem := plan.Problem{Routes: routes, Capacity: plan.Capacity{Slots: benchCapacity}}
	for range benchPackets {
		problem.Demand = append(problem.Demand, plan.Demand{Addr: w.draw(), Weight: 1})
	}
	return plan.Knapsack{Solver: solver.PuntGreedy{}}.Plan(ctx, problem)
}

// planWhole gets the smallest table that is equivalent to the routes.
func (*workload) planWhole(ctx context.Context, routes []fib.Route) (plan.Plan, error) {
	return plan.Compact{}.Plan(ctx, plan.Problem{Routes: routes, Capacity: plan.Capacity{Slots: len(routes)}})
}

// uniform returns addresses in routes that are all equally busy.
func (w *workload) uniform() []netip.Addr {
	addrs := make([]netip.Addr, benchPackets)
	for i := range addrs {
		addrs[i] = randomAddr(w.random, oneOf(w.random, w.ranked...))
	}
	return addrs
}

// draw returns an address in a route whose rank is log-uniform: Zipf's law.
func (w *workload) draw() netip.Addr {
	rank := int(math.Pow(float64(len(w.ranked)+1), w.random.Float64()))
	return randomAddr(w.random, w.ranked[min(rank, len(w.ranked))-1])
}

// destinations draws addresses, and keeps hits and misses in the given proportion.
func (w *workload) destinations(hitPercent int) []netip.Addr {
	var isHit lpm.Table[bool]
	for _, e := range w.entries {
		_ = isHit.Insert(e.Prefix, !e.Punt()) // a plan's prefixes are valid
	}
	addrs := make([]netip.Addr, benchPackets)
	for i := range addrs {
		for want := w.random.IntN(100) < hitPercent; ; {
			addrs[i] = w.draw()
			if hit, _ := isHit.Lookup(addrs[i]); hit == want {
				break
			}
		}
	}
	return addrs
}

// loadKernel adds single-path routes, hundreds to a system call. The kernel
// answers only to refuse one.
func loadKernel(routes []fib.Route) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	for chunk := range slices.Chunk(routes, 500) {
		var messages []byte
		for _, r := range chunk {
			header, hop := nl.NewRtMsg(), r.Action.Pick(0)
			header.Family, header.Dst_len = uint8(nl.GetIPFamily(hop.Gateway.AsSlice())), uint8(r.Prefix.Bits())
			request := nl.NewNetlinkRequest(unix.RTM_NEWROUTE, unix.NLM_F_CREATE|unix.NLM_F_EXCL)
			request.AddData(header)
			request.AddData(nl.NewRtAttr(unix.RTA_DST, r.Prefix.Addr().AsSlice()))
			request.AddData(nl.NewRtAttr(unix.RTA_GATEWAY, hop.Gateway.AsSlice()))
			request.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(hop.Interface))))
			messages = append(messages, request.Serialize()...)
		}
		if _, err := unix.Write(fd, messages); err != nil {
			return err
		}
		if _, _, err := unix.Recvfrom(fd, make([]byte, 1), unix.MSG_DONTWAIT); !errors.Is(err, unix.EAGAIN) {
			return errors.New("the kernel refused a route")
		}
	}
	return nil
}

func TestMoveIntoLab(t *testing.T) {
	for from, want := range map[string]string{
		"0.0.0.0/0":           "240.0.0.0/4",
		"192.0.2.0/24":        "252.0.0.32/28",
		"192.0.2.0/29":        "",
		"2000::/3":            "2001:db8:e000::/35",
		"3fff:1:2:3:4::/80":   "2001:db8:ffff:1:2:3:4:0/112",
		"3fff:1:2:3:4:5::/97": "",
		"2000::/2":            "",
		"fc00::/7":            "",
	} {
		got, ok := moveIntoLab(netip.MustParsePrefix(from))
		require.Equal(t, want != "", ok, from)
		if ok {
			require.Equal(t, want, got.String())
		}
	}
}
