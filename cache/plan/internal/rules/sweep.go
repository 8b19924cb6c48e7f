package rules

import (
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// Sweep does longest-prefix matches for ascending keys, in one pass over the
// normalized rules of one family.
type Sweep[R Rule] struct {
	Rules []R
	next  int        // the first rule that starts after the current key
	open  []openRule // the rules that contain it, shortest first
}

type openRule struct {
	last  cidr.Key
	index int
}

// Seek returns the longest rule that contains k, or the zero Route, and a key
// up to which that answer holds.
func (s *Sweep[R]) Seek(k cidr.Key) (match fib.Route, last cidr.Key) {
	for len(s.open) > 0 && s.open[len(s.open)-1].last.Less(k) {
		s.open = s.open[:len(s.open)-1]
	}
	last = cidr.MaxKey
	for ; s.next < len(s.Rules); s.next++ {
		prefix := fib.Route(s.Rules[s.next]).Prefix
		first := cidr.KeyOf(prefix.Addr())
		if k.Less(first) {
			last = first.Prev()
			break
		}
		if end := first.Last(prefix.Bits()); !end.Less(k) {
			s.open = append(s.open, openRule{end, s.next})
		}
	}
	if len(s.open) == 0 {
		return fib.Route{}, last
	}
	top := s.open[len(s.open)-1]
	return fib.Route(s.Rules[top.index]), last.Min(top.last)
}

// Index returns the place in Rules of the last match, which must have been one.
func (s *Sweep[R]) Index() int { return s.open[len(s.open)-1].index }
