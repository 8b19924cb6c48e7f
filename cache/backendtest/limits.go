package backendtest

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// The room of both families is there at once, and so is the whole budget of
// actions, again and again as the actions change.
func checkLimits(h *harness) {
	for _, hosts := range [][]netip.Addr{{host4, host6}, {host6, host4}} {
		prefixes := append(h.fill(hosts[0]), h.fill(hosts[1])...)
		h.compare(prefixes...)
		h.remove(prefixes...)
	}
	for first := range h.Actions {
		var entries []plan.Entry
		for i, p := range slices.Concat(h.neighbours(host4, len(h.Actions)), h.neighbours(host6, len(h.Actions))) {
			entries = append(entries, plan.Entry{Prefix: p, Action: h.Actions[(first+i)%len(h.Actions)]})
		}
		h.put(h.allowed(entries)...)
		prefixes := h.held()
		h.compare(prefixes...)
		h.remove(prefixes...)
	}
}

// Writes beyond the capacity are taken or refused, and what a delete frees can be
// used again.
func checkNoRoom(h *harness) {
	if !h.NoRoom {
		return
	}
	for _, actions := range [][]fib.Action{h.Actions[:1], h.Actions} {
		for _, host := range []netip.Addr{host4, host6} {
			prefixes := h.neighbours(host, 2*h.Backend.Capacity().Slots)
			var entries []plan.Entry
			for i, p := range prefixes {
				entries = append(entries, plan.Entry{Prefix: p, Action: actions[i%len(actions)]})
			}
			h.put(entries...)
			for _, p := range h.held() {
				old := plan.Entry{Prefix: p, Action: h.want[p]}
				h.put(plan.Entry{Prefix: p, Action: actions[len(actions)-1]})
				h.remove(p)
				if len(actions) == 1 && !h.put(old) {
					h.Fatalf("after a refusal, %v no longer fits where it was deleted", p)
				}
			}
			h.compare(prefixes...)
			h.remove(prefixes...)
		}
	}
}

// checkRefusal is for a Put that wrote n entries and refused the next.
func (h *harness) checkRefusal(entries []plan.Entry, n int) {
	h.Helper()
	e := entries[n]
	if _, held := h.want[e.Prefix]; held && (e.Punt() || slices.Contains(slices.Collect(maps.Values(h.want)), e.Action)) {
		h.Fatalf("Put refused %v, which is neither a new entry nor a new action", e)
	}
	for _, e := range entries {
		h.compare(e.Prefix)
	}
}

// held returns the prefixes that the backend should hold, in order.
func (h *harness) held() []netip.Prefix {
	return slices.SortedFunc(maps.Keys(h.want), netip.Prefix.Compare)
}

// allows reports whether the capacity's limits are kept once the entries are written.
func (h *harness) allows(entries ...plan.Entry) bool {
	after := maps.Clone(h.want)
	for _, e := range entries {
		after[e.Prefix] = e.Action
	}
	// With the entries as their own routes, only a limit can make them unsafe.
	problem, all := plan.Problem{Capacity: h.Backend.Capacity()}, make([]plan.Entry, 0, len(after))
	for p, action := range after {
		all = append(all, plan.Entry{Prefix: p, Action: action})
		problem.Routes = append(problem.Routes, fib.Route{Prefix: p, Action: action})
	}
	return plan.Verify(problem, all) == nil
}

// allowed returns the entries, less each that would break a limit in its turn.
func (h *harness) allowed(entries []plan.Entry) (kept []plan.Entry) {
	for _, e := range entries {
		kept = append(kept, e)
		if !h.allows(kept...) {
			kept = kept[:len(kept)-1]
		}
	}
	return kept
}

// fill writes entries beside host until their family has no more room.
func (h *harness) fill(host netip.Addr) (written []netip.Prefix) {
	for _, p := range h.neighbours(host, h.Backend.Capacity().Slots) {
		e := plan.Entry{Prefix: p, Action: h.action()}
		for i := 0; i < len(h.Actions) && !h.allows(e); i++ {
			e.Action = h.Actions[i]
		}
		if h.offer(e) {
			written = append(written, p)
		}
	}
	return written
}

// neighbours returns up to n prefixes in a row from host on, of the longest length
// that the backend takes.
func (h *harness) neighbours(host netip.Addr, n int) (prefixes []netip.Prefix) {
	p := h.nearest(netip.PrefixFrom(host, host.BitLen()))
	for len(prefixes) < n && h.Backend.Capacity().Takes(p) {
		prefixes = append(prefixes, p)
		p = netip.PrefixFrom(cidr.Last(p).Next(), p.Bits())
	}
	return prefixes
}

// nearest returns the prefix at p's address of the nearest length that the backend
// takes, or p if it takes none.
func (h *harness) nearest(p netip.Prefix) netip.Prefix {
	for distance := range p.Addr().BitLen() + 1 {
		for _, bits := range []int{p.Bits() + distance, p.Bits() - distance} {
			if near := netip.PrefixFrom(p.Addr(), bits).Masked(); h.Backend.Capacity().Takes(near) {
				return near
			}
		}
	}
	return p
}
