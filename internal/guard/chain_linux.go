package guard

import (
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// This file has what nftables and the legacy iptables share.

// ruleset is what either of them was found to hold.
type ruleset struct {
	findings []Finding
	// nat has the families with a NAT chain on any hook. One is enough for the
	// kernel to go on translating the connections that it knows.
	nat    Families
	tracks bool // a rule may need connection tracking; set for the legacy tables alone
}

// hookNames are the hooks of the IP and bridge families.
var hookNames = [...]string{"prerouting", "input", "forward", "output", "postrouting", "ingress"}

// rule is as much of a firewall rule as tells whether hits may skip it.
type rule struct {
	families Families // of the forwarded packets that can match
	own      bool     // only those from or to the host's own addresses can
	// effect is what it does to them, unless it only accepts, returns or jumps.
	// The counters of such a rule are beside its purpose, and miss the hits.
	effect string
	jump   string
}

// walk follows the chains from one hook.
type walk struct {
	rules func(chain string) ([]rule, error)
	// In a NAT chain, a rule for the host's own address can still make a
	// connection whose replies are forwarded.
	nat     bool
	visited map[string]Families

	families Families // on which a rule has an effect
	effect   string   // of the first such rule
}

func (w *walk) visit(chain string, families Families) error {
	families &^= w.visited[chain] | w.families
	if families == 0 {
		return nil
	}
	if w.visited == nil {
		w.visited = map[string]Families{}
	}
	w.visited[chain] |= families
	rules, err := w.rules(chain)
	for _, r := range rules {
		matching := families & r.families
		switch {
		case err != nil || matching == 0 || r.own && !w.nat:
		case r.effect != "":
			if w.families == 0 {
				w.effect = r.effect
			}
			w.families |= matching
		case r.jump != "":
			err = w.visit(r.jump, matching)
		}
	}
	return err
}

// match takes in a match extension of iptables, which nftables can run too.
func (r *rule) match(name string, revision uint8, info []byte) {
	const local = 1 << unix.RTN_LOCAL
	switch {
	case name == "recent" && r.families != 0 && !r.own:
		r.effect = "recent" // it remembers the packet for other rules
	case name == "addrtype" && revision == 1 && r.effect == "":
		const inverted = 3 // in the flags of struct xt_addrtype_info_v1
		source, destination := nlsock.Uint16At(info, 0), nlsock.Uint16At(info, 2)
		r.own = r.own || (source == local || destination == local) && nlsock.Uint32At(info, 4)&inverted == 0
	}
}

// needsTracking reports whether an expression, match or target with this name
// may turn connection tracking on.
func needsTracking(name string) bool {
	name = strings.ToLower(name)
	parts := []string{"conn", "state", "helper", "nat", "masq", "redir", "netmap", "synproxy", "cluster", "flow", "objref", "dynset"}
	return name == "ct" || slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(name, part) })
}
