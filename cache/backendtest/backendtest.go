// Package backendtest checks that a [cache.Backend] keeps its contract, and with
// it the cache's promise. The backends of hotfib run it, and so should yours.
//
// The suite keeps to the limits that the backend's capacity states, and checks that
// all which they allow can be written.
//
// It looks up only addresses in 198.18.0.0/15 and 2001:db8::/32. It is
// seeded, and worth running under the race detector.
package backendtest

import (
	"net/netip"
	"testing"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
)

// Subject is a backend under test. It is a plain value. Only Backend must be
// set, so the zero Subject is not usable.
type Subject struct {
	Backend cache.Backend
	// Match looks an address up the way that a packet would, and must be safe
	// for concurrent use. If it is nil, Backend must be a [cache.Matcher].
	Match func(addr netip.Addr) (fib.Action, cache.Result)
	// Actions are at least three different actions that the backend can carry
	// out. The default is gateways, a multipath group and a drop.
	Actions []fib.Action
	// NoRoom says that the backend refuses what does not fit with
	// [cache.ErrNoRoom]. The suite then writes more entries and actions than the
	// capacity states, and checks that each refusal does no harm. It also accepts
	// one where the capacity promised room.
	NoRoom bool
}

// Run runs the suite as subtests of t. For each, it calls newSubject for a new,
// empty backend of the given number of slots, from 1 to 1,024. Use t.Cleanup to
// close it.
func Run(t *testing.T, newSubject func(t *testing.T, slots int) Subject) {
	for _, c := range []struct {
		name  string
		slots int
		check func(*harness)
	}{
		{"Empty", 16, checkEmpty},
		{"EveryLength", 1024, checkEveryLength},
		{"Families", 16, checkFamilies},
		{"Full", 24, checkFull},
		{"OneSlot", 1, checkFull},
		{"Limits", 24, checkLimits},
		{"NoRoom", 24, checkNoRoom},
		{"Bypass", 16, checkBypass},
		{"RandomWrites", 48, checkRandomWrites},
		{"PromiseAfterEveryWrite", 12, checkEveryWrite},
		{"PromiseBesideWrites", 12, checkBesideWrites},
	} {
		t.Run(c.name, func(t *testing.T) { c.check(newHarness(t, newSubject(t, c.slots))) })
	}
}
