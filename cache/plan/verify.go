package plan

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/hotfib/hotfib/cache/plan/internal/rules"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// ErrUnsafe reports entries that must not be written to a cache.
var ErrUnsafe = errors.New("plan: unsafe entries")

// Verify proves that a cache may hold the entries: at every address of both
// families they miss, punt or give the answer of the problem's routes. They
// must also keep to every limit of its [Capacity], be as [Plan.Entries]
// describes, and have only cacheable actions. They may come in any order.
//
// If they fail, the error wraps [ErrUnsafe] and names the entry at fault and,
// for a wrong answer, an address that gets it. Bad routes or a bad capacity give
// [ErrInvalidProblem]. The rest of the problem is not read.
//
// With routes and entries in the order of [netip.Prefix.Compare], Verify is one
// pass over each, and copies neither.
func Verify(problem Problem, entries []Entry) error {
	problem, err := normalize(Problem{Routes: problem.Routes, Capacity: problem.Capacity})
	if err != nil {
		return err
	}
	if err := verifyForm(entries); err != nil {
		return err
	}
	byPrefix := func(a, b Entry) int { return cidr.Compare(a.Prefix, b.Prefix) }
	if !slices.IsSortedFunc(entries, byPrefix) {
		entries = slices.Clone(entries)
		slices.SortFunc(entries, byPrefix)
	}
	for i := 1; i < len(entries); i++ {
		if entries[i].Prefix == entries[i-1].Prefix {
			return fmt.Errorf("%w: %v appears twice", ErrUnsafe, entries[i].Prefix)
		}
	}
	if err := problem.Capacity.check(entries); err != nil {
		return fmt.Errorf("%w: %w", ErrUnsafe, err)
	}
	if err := verifyAnswers(problem.Routes, entries, true); err != nil {
		return err
	}
	return verifyAnswers(problem.Routes, entries, false)
}

// verifyForm checks each entry by itself.
func verifyForm(entries []Entry) error {
	for i, e := range entries {
		canonical, err := cidr.Prefix(e.Prefix)
		switch {
		case err != nil:
			return fmt.Errorf("%w: entry %d of %d: %w", ErrUnsafe, i+1, len(entries), err)
		case canonical != e.Prefix:
			return fmt.Errorf("%w: %v must be written as %v", ErrUnsafe, e.Prefix, canonical)
		case !e.Punt() && !e.Action.Cacheable():
			return fmt.Errorf("%w: %v has the action %q, which is not cacheable", ErrUnsafe, e.Prefix, e.Action)
		}
	}
	return nil
}

// verifyAnswers walks one family's address space, range by range.
func verifyAnswers(routes []fib.Route, entries []Entry, is4 bool) error {
	table := rules.Sweep[fib.Route]{Rules: rules.OfFamily(routes, is4)}
	cache := rules.Sweep[Entry]{Rules: rules.OfFamily(entries, is4)}
	for k := (cidr.Key{}); ; {
		entry, last := cache.Seek(k)
		if !entry.Action.IsZero() {
			route, end := table.Seek(k)
			last = last.Min(end)
			switch addr := k.Addr(is4); {
			case addr.Is4In6():
				last = cidr.MappedLast
			case route.Action != entry.Action:
				return wrongAnswer(addr, entry, route)
			}
		}
		if last == cidr.MaxKey {
			return nil
		}
		k = last.Next()
	}
}

func wrongAnswer(addr netip.Addr, entry, route fib.Route) error {
	truth := "it has no route"
	if route.Prefix.IsValid() {
		truth = fmt.Sprintf("route %v says %q", route.Prefix, route.Action)
	}
	return fmt.Errorf("%w: entry %v answers %v with %q, but %s", ErrUnsafe, entry.Prefix, addr, entry.Action, truth)
}
