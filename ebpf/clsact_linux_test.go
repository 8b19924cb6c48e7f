package ebpf

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
)

// withoutTCX makes a backend behave as before Linux 6.6.
func withoutTCX(t *testing.T, b *Backend) *Backend {
	f := b.follower
	f.locked(func() {
		require.NoError(t, f.loadTC())
		var err error
		f.tc.trampoline, err = newTrampoline(f.tc.program)
		require.NoError(t, err)
	})
	return b
}

// trafficControl returns how many clsact qdiscs and ingress filters a wire has.
func (r *rig) trafficControl(w *wire) (counts [2]int) {
	qdiscs, err := r.router.Netlink.QdiscList(w.near)
	require.NoError(r.t, err)
	for _, q := range qdiscs {
		if q.Type() == "clsact" {
			counts[0]++
		}
	}
	filters, err := r.router.Netlink.FilterList(w.near, netlink.HANDLE_MIN_INGRESS)
	require.NoError(r.t, err)
	counts[1] = len(filters)
	return counts
}

func TestFilterForwardsAndIsRemoved(t *testing.T) {
	r := newRig(t, Config{})
	withoutTCX(t, r.Backend)
	require.NoError(t, r.router.Netlink.QdiscAdd(clsact(r.a.ifindex())))
	r.sameRoutesTo(r.a)
	r.compare(r.plain(r.a), ModeAuto, "in", "a")

	other := withoutTCX(t, newIn(t, r.router, Config{}))
	require.ErrorIs(t, other.Attach("in", ModeAuto), os.ErrExist)
	require.NoError(t, other.Attach("b", ModeAuto))
	require.NoError(t, other.Close())
	require.Equal(t, [2]int{1, 1}, r.trafficControl(r.in), "a living filter is not stale")

	require.NoError(t, r.router.Netlink.QdiscDel(clsact(r.in.ifindex())))
	r.settle()
	r.expect(r.plain(r.a), r.observe(r.plain(r.a)))

	require.NoError(t, r.Close())
	require.Zero(t, r.trafficControl(r.in))
	require.Equal(t, [2]int{1, 0}, r.trafficControl(r.a), "the qdisc was someone else's")
}

// The cache leads to a and the kernel to b, and there is no lease to run out.
func TestFilterOfADeadProcessIsIdleUntilItIsRemoved(t *testing.T) {
	r := newRig(t, Config{})
	withoutTCX(t, r.Backend)
	r.kernelRoutesTo(r.b)
	r.routeTo(r.a)
	require.NoError(t, r.Attach("in", ModeAuto))
	r.observe(r.plain(r.a))

	// Death closes the descriptors, and does nothing else.
	f := r.follower
	f.locked(func() {
		require.NoError(t, f.attachments[r.in.ifindex()].tc.(*filterHook).claim.release())
		require.NoError(t, f.tc.close())
		f.requests, f.attachments = nil, map[int]*attachment{}
	})
	send := r.plain(r.b).send
	await(t, "the kernel to take over", func() bool {
		before := r.counts()
		r.observe(trial{send: send, at: []*wire{r.a, r.b}, arrivals: 2})
		return r.counts() == before
	})
	r.observe(r.plain(r.b))
	require.Equal(t, [2]int{1, 1}, r.trafficControl(r.in))

	newIn(t, r.router, Config{})
	require.Zero(t, r.trafficControl(r.in))
}
