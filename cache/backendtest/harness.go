package backendtest

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

var (
	range4 = netip.MustParsePrefix("198.18.0.0/15")
	range6 = netip.MustParsePrefix("2001:db8::/32")
	host4  = netip.MustParseAddr("198.18.170.85")
	host6  = netip.MustParseAddr("2001:db8:aa55:aa55:aa55:aa55:aa55:aa55")
)

// harness drives a subject, and keeps the entries that it should hold.
type harness struct {
	testing.TB
	Subject
	rng  *rand.Rand
	want map[netip.Prefix]fib.Action
}

func newHarness(t testing.TB, s Subject) *harness {
	if s.Backend == nil {
		t.Fatal("the Subject has no Backend")
	}
	if s.Match == nil {
		matcher, ok := s.Backend.(cache.Matcher)
		if !ok {
			t.Fatal("the Subject needs a Match function, since its Backend is no cache.Matcher")
		}
		s.Match = matcher.Match
	}
	if s.Actions == nil {
		a, b := fib.NextHop{Gateway: host4}, fib.NextHop{Gateway: host4.Next()}
		for _, action := range []fib.Action{fib.Via(a), fib.Via(b), fib.Via(fib.NextHop{Gateway: host6}), fib.Via(a, b), fib.Drop.Action()} {
			if filter, ok := s.Backend.(cache.Filter); !ok || filter.Supports(action) {
				s.Actions = append(s.Actions, action)
			}
		}
	}
	if len(s.Actions) < 3 {
		t.Fatal("the Subject needs at least three Actions that its Backend supports")
	}
	h := &harness{TB: t, Subject: s, rng: rand.New(rand.NewPCG(1, 2)), want: map[netip.Prefix]fib.Action{}}
	h.barrier()
	return h
}

func (h *harness) must(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

// barrier also renews the lease, as the cache would.
func (h *harness) barrier() {
	h.Helper()
	h.must(h.Backend.Barrier())
	if leaser, ok := h.Backend.(cache.Leaser); ok {
		h.must(leaser.RenewLease())
	}
}

// put writes the entries in one call, and reports whether the backend took them all.
func (h *harness) put(entries ...plan.Entry) bool {
	h.Helper()
	lent := slices.Clone(entries)
	n, err := h.Backend.Put(lent)
	refused := h.NoRoom && errors.Is(err, cache.ErrNoRoom) && n >= 0 && n < len(entries)
	if !refused && (err != nil || n != len(entries)) {
		h.Fatalf("Put(%v) = %d, %v", entries, n, err)
	}
	clear(lent) // a backend that has kept the slice goes wrong now
	for _, e := range entries[:n] {
		h.want[e.Prefix] = e.Action
	}
	h.barrier()
	if refused {
		h.checkRefusal(entries, n)
	}
	return !refused
}

// offer writes an entry if the capacity allows it, and reports whether it is there.
func (h *harness) offer(e plan.Entry) bool {
	h.Helper()
	return h.allows(e) && h.put(e)
}

func (h *harness) remove(prefixes ...netip.Prefix) {
	h.Helper()
	prefixes = slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return !h.Backend.Capacity().Takes(p) })
	lent := slices.Clone(prefixes)
	if n, err := h.Backend.Delete(lent); err != nil || n != len(prefixes) {
		h.Fatalf("Delete(%v) = %d, %v", prefixes, n, err)
	}
	clear(lent)
	for _, p := range prefixes {
		delete(h.want, p)
	}
	h.barrier()
}

// compare checks the answers around the prefixes by trying every entry.
func (h *harness) compare(prefixes ...netip.Prefix) {
	h.Helper()
	for _, addr := range probes(prefixes) {
		var longest netip.Prefix
		for p := range h.want {
			if p.Contains(addr) && p.Bits() > longest.Bits() {
				longest = p
			}
		}
		want, found := h.want[longest]
		result := cache.Miss
		if !want.IsZero() {
			result = cache.Hit
		} else if found {
			result = cache.Punt
		}
		if action, got := h.Match(addr); action != want || got != result {
			h.Fatalf("Match(%v) = %v, %v; want %v, %v, from the entries %v", addr, action, got, want, result, h.want)
		}
	}
}

// probes returns the addresses of the test ranges on both sides of the prefixes' ends.
func probes(prefixes []netip.Prefix) []netip.Addr {
	addrs := []netip.Addr{host4, host6}
	seen := map[netip.Addr]bool{host4: true, host6: true}
	for _, p := range prefixes {
		for _, addr := range []netip.Addr{p.Addr().Prev(), p.Addr(), cidr.Last(p), cidr.Last(p).Next()} {
			if (range4.Contains(addr) || range6.Contains(addr)) && !seen[addr] {
				addrs, seen[addr] = append(addrs, addr), true
			}
		}
	}
	return addrs
}

// nested returns n prefixes of both families, of which many cover each other.
func (h *harness) nested(n int) []netip.Prefix {
	prefixes := []netip.Prefix{netip.PrefixFrom(host4, 0).Masked(), netip.PrefixFrom(host6, 0).Masked(), range4, range6}
	for len(prefixes) < n {
		parent := prefixes[2+h.rng.IntN(len(prefixes)-2)]
		addr := parent.Addr()
		if h.rng.IntN(2) == 0 {
			addr = cidr.Last(parent)
		}
		bits := min(parent.Bits()+1+h.rng.IntN(addr.BitLen()/4), addr.BitLen())
		prefixes = append(prefixes, netip.PrefixFrom(addr, bits).Masked())
	}
	for i, p := range prefixes {
		if i%2 == 0 { // the others leave a cache routes that it cannot hold as they are
			prefixes[i] = h.nearest(p)
		}
	}
	return prefixes
}

// action returns one of the subject's actions, or now and then the zero action.
func (h *harness) action() fib.Action {
	if h.rng.IntN(4) == 0 {
		return fib.Action{}
	}
	return h.Actions[h.rng.IntN(len(h.Actions))]
}
