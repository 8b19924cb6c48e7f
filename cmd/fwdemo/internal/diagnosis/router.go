// Package diagnosis says why the packets of a Linux router do not hit: in its
// status and explanations, in metrics, and in the log.
package diagnosis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/kernel"
)

// Router is a cache of the kernel's routes, in its parts.
type Router struct {
	Table   *fib.Table
	Mirror  *kernel.Mirror
	Backend *Backend
	Cache   *cache.Cache
	// Family is the mirror's.
	Family kernel.Family
}

// Instance returns what a control socket needs to answer for the router.
func (r Router) Instance(command string) control.Instance {
	return control.Instance{
		Command: command, Table: r.Table, Cache: r.Cache, Status: r.status, Explain: r.explain,
		Obstacle: r.hopObstacle,
	}
}

func (r Router) status(s *control.Status) {
	for _, family := range []kernel.Family{kernel.IPv4, kernel.IPv6} {
		s.Bypasses = r.withObjection(s.Bypasses, family)
	}
	for _, f := range r.Backend.Findings() {
		s.Bypasses = withFinding(s.Bypasses, f)
	}
	for _, i := range r.Backend.Interfaces() {
		mode := i.Mode.String()
		if i.Mode == ebpf.ModeAuto {
			mode = "none"
		}
		s.Interfaces = append(s.Interfaces, control.Interface{Name: i.Name, Mode: mode, Above: i.Above, Obstacle: i.Obstacle, Note: i.Note})
	}
	reasons, _ := r.Backend.Reasons() // the cache fails to read its counts too, and reports that
	for _, reason := range reasons {
		if reason.Packets > 0 {
			s.Reasons = append(s.Reasons, control.Reason{Result: reason.Result, Reason: reason.Name, Packets: reason.Packets, Meaning: reason.Help})
		}
	}
	slices.SortStableFunc(s.Reasons, func(a, b control.Reason) int { return cmp.Compare(b.Packets, a.Packets) })
}

func (r Router) withObjection(all []control.Bypass, family kernel.Family) []control.Bypass {
	if o, ok := errors.AsType[control.Curable](r.Mirror.Objection(family)); ok {
		return append(all, control.Bypass{Scope: fmt.Sprintf("IPv%d packets", family), Reason: o.Error(), Cure: o.Cure()})
	}
	return all
}

// withFinding adds a finding, unless the cache has given it for its own bypass.
func withFinding(all []control.Bypass, f ebpf.Finding) []control.Bypass {
	if len(all) > 0 && all[0].Reason == f.What && all[0].Scope == control.AllPackets {
		return all
	}
	return append(all, control.Bypass{Scope: f.Scope, Reason: f.What, Cure: f.Cure})
}

func familyOf(addr netip.Addr) kernel.Family {
	if addr.Is4() {
		return kernel.IPv4
	}
	return kernel.IPv6
}

// explain goes along a packet's way backwards, so that the first thing that
// would stop it has the last word.
func (r Router) explain(ctx context.Context, x *control.Explanation) {
	addr, bypassed := x.Address, len(x.Bypasses) > 0
	route, _ := r.Table.LookupRoute(addr)
	if why := r.whyNever(ctx, addr, route); why != "" && !bypassed {
		x.Reason = why
	}
	if x.Result == cache.Hit.String() && len(route.Action.NextHops()) > 1 {
		// What stops a multipath action as a whole names no next hop, and comes first.
		all := r.Backend.Obstacles(addr, route.Action)
		if len(all) > 0 && !slices.ContainsFunc(route.Action.NextHops(), func(hop fib.NextHop) bool { return strings.HasPrefix(all[0], r.label(hop)) }) {
			x.Result, x.Reason = cache.Punt.String(), all[0]
		}
	}
	x.Bypasses = r.withObjection(x.Bypasses, familyOf(addr))
	for _, f := range r.Backend.Findings() {
		onItsWay := f.Egress == "" || slices.ContainsFunc(x.NextHops, func(h control.NextHop) bool { return h.Device == f.Egress || h.Obstacle != "" })
		if !onItsWay || addr.Is4() && !f.IPv4 || addr.Is6() && !f.IPv6 {
			continue
		}
		x.Bypasses = withFinding(x.Bypasses, f)
		if f.Total && !bypassed {
			x.Result, x.Reason, bypassed = cache.Miss.String(), "the cache stands aside: "+f.What, true
		}
	}
	if why := r.closed(); why != "" {
		x.Result, x.Reason = cache.Miss.String(), why
	}
	if why := r.Backend.Obstacles(addr, fib.Action{}); len(why) > 0 {
		x.Result, x.Reason = cache.Miss.String(), why[0]
	}
}

// closed says why no interface takes any packet in, or returns "" if one does.
func (r Router) closed() string {
	var all []string
	for _, i := range r.Backend.Interfaces() {
		if i.Obstacle != "" {
			all = append(all, i.Name+": "+i.Obstacle)
		} else if i.Mode != ebpf.ModeAuto {
			return ""
		}
	}
	return strings.Join(all, "; ")
}

// whyNever says why no entry can ever make hits of the packets to an address
// with this route, or returns "" if one can.
func (r Router) whyNever(ctx context.Context, addr netip.Addr, route fib.Route) string {
	const patience = time.Second // the mirror may be busy with a dump
	switch kind := route.Action.Kind(); {
	case r.Family != 0 && r.Family != familyOf(addr):
		return "--family leaves its family out"
	case route.Action.IsZero():
		return "no route"
	case kind == fib.Unsupported:
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		why, _ := r.Mirror.Explain(ctx, route.Prefix)
		return "the route cannot be cached: " + cmp.Or(why, "only the kernel can follow it")
	case !route.Action.Cacheable():
		return kind.String() + " routes are never hits"
	case !r.Backend.Supports(route.Action):
		return strings.Join(r.Backend.Obstacles(addr, route.Action), "; ")
	}
	return ""
}

// label is how the backend starts what it has to say of one next hop.
func (r Router) label(hop fib.NextHop) string { return r.Backend.Describe(fib.Via(hop)) }

func (r Router) hopObstacle(to netip.Addr, hop fib.NextHop) string {
	all := r.Backend.Obstacles(to, fib.Via(hop))
	for i := range all {
		all[i] = strings.TrimPrefix(all[i], r.label(hop)+": ")
	}
	return strings.Join(all, "; ")
}
