package backendtest

import (
	"net/netip"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
)

func checkEmpty(h *harness) {
	h.compare(range4, range6)
	h.put()
	h.remove()
	h.remove(range4, range6)
	h.compare(range4, range6)
}

func checkEveryLength(h *harness) {
	for _, host := range []netip.Addr{host4, host6} {
		var chain []plan.Entry
		for bits := range host.BitLen() + 1 {
			e := plan.Entry{Prefix: netip.PrefixFrom(host, bits).Masked(), Action: h.Actions[bits%len(h.Actions)]}
			chain = append(chain, e)
			h.offer(e)
			h.compare(e.Prefix)
			h.remove(e.Prefix)
			h.compare(e.Prefix)
		}
		h.rng.Shuffle(len(chain), func(i, j int) { chain[i], chain[j] = chain[j], chain[i] })
		chain = h.allowed(chain)
		h.put(chain...)
		for _, e := range chain {
			h.compare(e.Prefix)
			h.remove(e.Prefix)
			h.compare(e.Prefix)
		}
	}
}

// The same leading bits mean different things in the two families.
func checkFamilies(h *harness) {
	for _, p := range []string{"0.0.0.0/0", "::/0", "32.1.13.184/32", "c612::/15"} {
		prefix := netip.MustParsePrefix(p)
		h.offer(plan.Entry{Prefix: prefix, Action: h.Actions[0]})
		h.compare(range4, range6)
		h.remove(prefix)
	}
}

// The stated capacity is all there, in each family and again after deletes, and
// entries can still be replaced when it is used up.
func checkFull(h *harness) {
	for _, host := range []netip.Addr{host4, host6, host4} {
		prefixes := h.fill(host)
		for range 3 {
			h.compare(prefixes...)
			for _, p := range prefixes {
				h.offer(plan.Entry{Prefix: p, Action: h.action()})
			}
		}
		h.remove(prefixes...)
		h.compare(prefixes...)
	}
}

func checkBypass(h *harness) {
	requireMisses := func() {
		h.Helper()
		for _, addr := range probes(nil) {
			if action, result := h.Match(addr); result != cache.Miss || !action.IsZero() {
				h.Fatalf("Match(%v) = %v, %v during a bypass", addr, action, result)
			}
		}
	}
	h.offer(plan.Entry{Prefix: h.nearest(range4), Action: h.Actions[0]})
	for range 2 {
		h.must(h.Backend.SetBypass(true))
		requireMisses()
	}
	h.offer(plan.Entry{Prefix: h.nearest(range6), Action: h.Actions[1]})
	requireMisses()
	for range 2 {
		h.must(h.Backend.SetBypass(false))
		h.compare(range4, range6)
	}

	h.must(h.Backend.SetBypass(true))
	h.must(h.Backend.Clear())
	clear(h.want)
	h.must(h.Backend.SetBypass(false))
	h.compare(range4, range6)
	checkFull(h)
}

func checkRandomWrites(h *harness) {
	prefixes := h.nested(120)
	for step := range 2000 {
		p := prefixes[h.rng.IntN(len(prefixes))]
		if h.rng.IntN(3) == 0 || !h.offer(plan.Entry{Prefix: p, Action: h.action()}) {
			h.remove(p)
		}
		h.compare(p)
		if step%50 == 0 {
			h.compare(prefixes...)
		}
	}
}
