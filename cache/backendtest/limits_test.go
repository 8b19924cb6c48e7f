package backendtest

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/tcam"
)

// verdict keeps a check's failure from failing the test.
type verdict struct {
	testing.TB
	failure string
}

func (v *verdict) Fatalf(format string, args ...any) {
	v.failure = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

// chip is a TCAM that may claim another capacity, and may bungle its refusals.
type chip struct {
	*tcam.Backend
	claims    plan.Capacity
	onRefusal func(b *tcam.Backend, entries []plan.Entry, n int, err error) (int, error)
}

func (c chip) Capacity() plan.Capacity { return c.claims }

func (c chip) Put(entries []plan.Entry) (int, error) {
	n, err := c.Backend.Put(entries)
	if err != nil && c.onRefusal != nil {
		return c.onRefusal(c.Backend, entries, n, err)
	}
	return n, err
}

func TestChecksFindBrokenChips(t *testing.T) {
	plain := plan.Capacity{Slots: 12}
	for name, c := range map[string]struct {
		has    plan.Capacity
		chip   chip
		noRoom bool
		check  func(*harness)
		want   string
	}{
		"smaller than it says, and says so": {plan.Capacity{Slots: 9, Actions: 2}, chip{claims: plain}, true, checkNoRoom, ""},
		"smaller than it says":              {plan.Capacity{Slots: 11}, chip{claims: plain}, false, checkFull, "tcam: full"},
		"pools that share their room":       {plan.Capacity{Slots: 8}, chip{claims: plan.Capacity{Slots: 12, IPv4Pool: 6, IPv6Pool: 6}}, false, checkLimits, "tcam: full"},
		"an action short":                   {plan.Capacity{Slots: 12, Actions: 2}, chip{claims: plan.Capacity{Slots: 12, Actions: 3}}, false, checkLimits, "actions are in use"},
		"a length short":                    {plan.Capacity{Slots: 12, IPv6Lengths: plan.LengthRange(0, 127)}, chip{claims: plain}, false, checkEveryLength, "length 128"},
		"does not nest":                     {plan.Capacity{Slots: 12, Disjoint: true}, chip{claims: plain}, false, checkEveryLength, "may not nest"},
		"refuses with another error": {plain, chip{claims: plain, onRefusal: func(_ *tcam.Backend, _ []plan.Entry, n int, _ error) (int, error) {
			return n, errors.New("table full")
		}}, true, checkNoRoom, "table full"},
		"miscounts": {plain, chip{claims: plain, onRefusal: func(_ *tcam.Backend, _ []plan.Entry, _ int, err error) (int, error) {
			return 0, err
		}}, true, checkNoRoom, "Match("},
		"loses an entry": {plain, chip{claims: plain, onRefusal: func(b *tcam.Backend, entries []plan.Entry, n int, err error) (int, error) {
			_, lost := b.Delete([]netip.Prefix{entries[0].Prefix})
			return n, errors.Join(err, lost)
		}}, true, checkNoRoom, "Match("},
	} {
		var err error
		c.chip.Backend, err = tcam.NewBackend(c.has)
		require.NoError(t, err)
		v := &verdict{TB: t}
		var run sync.WaitGroup
		run.Go(func() { c.check(newHarness(v, Subject{Backend: c.chip, NoRoom: c.noRoom})) })
		run.Wait()
		require.Equal(t, c.want == "", v.failure == "", "%s: %s", name, v.failure)
		require.Contains(t, v.failure, c.want, name)
	}
}
