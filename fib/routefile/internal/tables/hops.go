package tables

import (
	"iter"

	"github.com/hotfib/hotfib/fib"
)

// Hops yields the next hops of each distinct action among routes.
func Hops(routes []fib.Route) iter.Seq[fib.NextHop] {
	return func(yield func(fib.NextHop) bool) {
		seen := map[fib.Action]bool{}
		for _, route := range routes {
			if seen[route.Action] {
				continue
			}
			for _, hop := range route.Action.NextHops() {
				seen[route.Action] = true
				if !yield(hop) {
					return
				}
			}
		}
	}
}

// Relabel gives every next hop among routes the label that label returns for it.
func Relabel(routes []fib.Route, label func(fib.NextHop) string) {
	relabelled := map[fib.Action]fib.Action{}
	for i, route := range routes {
		action, ok := relabelled[route.Action]
		if !ok {
			hops := route.Action.NextHops()
			if len(hops) == 0 {
				continue
			}
			for j, hop := range hops {
				hops[j].Label = label(hop)
			}
			action = route.Action.Kind().Action(hops...)
			relabelled[route.Action] = action
		}
		routes[i].Action = action
	}
}
