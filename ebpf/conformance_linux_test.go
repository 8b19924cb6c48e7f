//go:build long

package ebpf

import (
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/backendtest"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/xdp"
)

// Package xdpsim runs the suite on the same maps, without the tag.
func TestConformance(t *testing.T) {
	for _, layout := range []Layout{LayoutLPM, LayoutArray} {
		t.Run(layout.String(), func(t *testing.T) {
			backendtest.Run(t, func(t *testing.T, slots int) backendtest.Subject {
				return subject(newRig(t, Config{Capacity: plan.Capacity{Slots: slots}, Layout: layout}))
			})
		})
	}
}

// subject tells actions apart by the last byte of the neighbour's MAC address.
func subject(r *rig) backendtest.Subject {
	hop := func(n byte, w *wire, gateway string) fib.NextHop {
		r.setNeighbor(w, addr(gateway), net.HardwareAddr{2, 0, 0, 0, 0, n}, netlink.NUD_PERMANENT)
		return fib.NextHop{Gateway: addr(gateway), Interface: w.ifindex()}
	}
	actions := []fib.Action{
		fib.Drop.Action(),
		fib.Via(hop(1, r.a, "198.18.1.10")),
		fib.Via(hop(2, r.b, "fe80::10")),
		fib.Via(hop(3, r.a, "198.18.1.11"), hop(3, r.b, "198.18.2.11")),
		fib.Via(hop(4, r.a, "198.18.1.12"), hop(4, r.a, "fe80::12"), hop(4, r.b, "fe80::12")),
	}
	// The suite may look up the router's own addresses.
	probe := r.newProbe(xdp.Ingress{Ifindex: r.in.ifindex()}, true)
	match := func(to netip.Addr) (fib.Action, cache.Result) {
		frame, verdict, result, err := probe.Run(r.packet(to).frame())
		must(err)
		switch verdict {
		case xdp.Drop:
			return actions[0], result
		case xdp.Redirect:
			return actions[frame[5]], result
		}
		return fib.Action{}, result
	}
	return backendtest.Subject{Backend: r.Backend, Match: match, Actions: actions}
}
