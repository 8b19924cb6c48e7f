// Package control lets people ask a running cache what it is doing: through a
// Unix socket that only its owner and root can use, and through Prometheus
// metrics. It knows a table and a cache. What is particular to a backend or a
// source of routes, the command that runs them adds.
package control

import "net/netip"

// Status is the answer to "fwdemo status".
type Status struct {
	Command       string  `json:"command"`
	PID           int     `json:"pid"`
	UptimeSeconds float64 `json:"uptime_seconds"`

	Routes      int     `json:"routes"`
	Slots       int     `json:"slots"`
	UsedSlots   int     `json:"used_slots"`
	HitEntries  int     `json:"hit_entries"`
	PuntEntries int     `json:"punt_entries"`
	Refreshes   uint64  `json:"refreshes"`
	Hits        uint64  `json:"hits"`
	Punts       uint64  `json:"punts"`
	Misses      uint64  `json:"misses"`
	HitRatio    float64 `json:"hit_ratio"`
	Errors      uint64  `json:"errors"`
	LastError   string  `json:"last_error,omitempty"`

	// Bypassed says that no packet can hit. Bypasses has the reasons, and those
	// that hold for some packets only.
	Bypassed bool     `json:"bypassed"`
	Bypasses []Bypass `json:"bypasses"`

	Interfaces []Interface `json:"interfaces,omitempty"`
	// NextHops are those of the entries that cannot be used.
	NextHops []NextHop `json:"unusable_next_hops,omitempty"`
	Reasons  []Reason  `json:"reasons,omitempty"`
	Switch   *Switch   `json:"switch,omitempty"`
}

// AllPackets is the scope of a bypass of the whole cache.
const AllPackets = "all packets"

// Bypass is a reason for which packets take the slow path, whatever the entries.
type Bypass struct {
	// Scope says which packets, as in "IPv4 packets that leave by eth1".
	Scope  string `json:"scope"`
	Reason string `json:"reason"`
	Cure   string `json:"cure"`
}

// Interface is one on which packets are taken in.
type Interface struct {
	Name     string `json:"name"`
	Mode     string `json:"mode"`
	Above    string `json:"above,omitempty"`    // the named interface that it is stacked on
	Obstacle string `json:"obstacle,omitempty"` // why its packets cannot hit
	Note     string `json:"note,omitempty"`
}

// Reason counts the packets that took the slow path for one reason.
type Reason struct {
	Result  string `json:"result"` // "punt", "miss", or "pass" without a lookup
	Reason  string `json:"reason"`
	Packets uint64 `json:"packets"`
	Meaning string `json:"meaning"`
}

// NextHop is a next hop with its device by name.
type NextHop struct {
	Gateway  netip.Addr `json:"gateway,omitzero"`
	Device   string     `json:"device,omitempty"`
	Label    string     `json:"label,omitempty"`
	Weight   uint32     `json:"weight,omitempty"`
	Obstacle string     `json:"obstacle,omitempty"` // why its packets cannot hit
}

// Entries is the answer to "fwdemo entries".
type Entries struct {
	Entries []Entry `json:"entries"`
}

// Entry is an entry of the cache, or a route.
type Entry struct {
	Prefix   netip.Prefix `json:"prefix"`
	NextHop  string       `json:"next_hop,omitempty"`
	Punt     bool         `json:"punt,omitempty"`
	Obstacle string       `json:"obstacle,omitempty"` // of the first next hop that has one
}

// Explanation is the answer to "fwdemo explain".
type Explanation struct {
	Address  netip.Addr `json:"address"`
	Result   string     `json:"result"` // "hit", "punt" or "miss"
	Reason   string     `json:"reason"`
	Route    *Entry     `json:"route"`
	Entry    *Entry     `json:"entry"`
	NextHops []NextHop  `json:"next_hops"` // those of the route
	// Bypasses are those that hold for some or all of the packets to the address.
	Bypasses []Bypass `json:"bypasses"`
}
