package bgp

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

const (
	defaultHoldTime  = 30 * time.Second
	defaultMaxLag    = 10 * time.Second
	defaultMaxRoutes = 2_500_000

	minHoldTime = 3 * time.Second
	maxHoldTime = math.MaxUint16 * time.Second
	maxKeyBytes = 80 // Linux's limit
)

// Config describes a [Speaker]. It needs AS, RouterID and at least one peer.
// [Listen] copies it.
type Config struct {
	// AS is the number of the autonomous system, which every peer must share.
	AS uint32
	// RouterID is an IPv4 address that no peer has as its own identifier.
	RouterID netip.Addr
	// HoldTime is how long a peer may be silent, in whole seconds from 3 to
	// 65,535. A session takes the lesser of this and the peer's. The default is
	// 30 seconds.
	HoldTime time.Duration
	// Key, if set, signs every session with TCP MD5 (RFC 2385). It has at most
	// 80 bytes, and needs Linux.
	Key string

	// Router is the peer whose routes fill Table. Set both or neither.
	Router netip.Addr
	// Table belongs to the speaker, and nothing else may change it. It is
	// suspended until the router has sent End-of-RIB for each family, or has
	// sent routes and then none for 5 seconds, and whenever the session is down.
	//
	// A route that no switch should carry out is [fib.Unsupported]: one that
	// leads to the slow path or to a link-local address, is marked as a
	// blackhole or a tunnel, or has a malformed attribute.
	Table *fib.Table
	// MaxRoutes ends the router's session if it sends more. The default is
	// 2,500,000.
	MaxRoutes int
	// SlowPath lists the next hops, besides Router, that misses go to anyway.
	// Routes to them are not worth a slot.
	SlowPath []netip.Addr

	// Switches are the peers that each get all the entries of the [Backend].
	// With none, the backend keeps its entries and announces nothing.
	Switches []netip.Addr
	// Capacity is the room for entries in each switch. The backend adds that
	// they are disjoint, and that none has length 0.
	Capacity plan.Capacity
	// MaxLag ends the session of a switch whose [PeerStats.Lag] reaches it, so
	// that the switch drops every entry. It is also the length of the backend's
	// lease. The default is 10 seconds, and the least is 1.
	MaxLag time.Duration

	// Logger hears of sessions and refusals. Nil logs nothing.
	Logger *slog.Logger
}

// resolved returns a checked copy with the defaults filled in and every address canonical.
func (c Config) resolved() (Config, error) {
	c.RouterID, c.Router = cidr.Addr(c.RouterID), cidr.Addr(c.Router)
	c.SlowPath, c.Switches = canonical(c.SlowPath), canonical(c.Switches)
	c.HoldTime = cmp.Or(c.HoldTime, defaultHoldTime)
	c.MaxLag = cmp.Or(c.MaxLag, defaultMaxLag)
	c.MaxRoutes = cmp.Or(c.MaxRoutes, defaultMaxRoutes)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	switch {
	case c.AS == 0 || c.AS == codec.AS_TRANS:
		return c, fmt.Errorf("AS %d is reserved", c.AS)
	case !c.RouterID.Is4() || c.RouterID.IsUnspecified():
		return c, fmt.Errorf("the router ID must be an IPv4 address other than 0.0.0.0, not %v", c.RouterID)
	case c.HoldTime < minHoldTime || c.HoldTime > maxHoldTime || c.HoldTime%time.Second != 0:
		return c, fmt.Errorf("the hold time must be whole seconds from 3 to 65535, not %v", c.HoldTime)
	case len(c.Key) > maxKeyBytes:
		return c, fmt.Errorf("the key has %d bytes, and TCP MD5 takes at most %d", len(c.Key), maxKeyBytes)
	case c.MaxLag < time.Second:
		return c, fmt.Errorf("the most lag must be at least 1s, not %v", c.MaxLag)
	case c.MaxRoutes < 0:
		return c, fmt.Errorf("negative MaxRoutes %d", c.MaxRoutes)
	case c.Router.IsValid() != (c.Table != nil):
		return c, errors.New("a router and a table go together")
	case slices.Contains(c.SlowPath, netip.Addr{}):
		return c, errors.New("an address of the slow path is not valid")
	}
	if c.Router.IsValid() {
		c.SlowPath = append(c.SlowPath, c.Router)
	}
	return c, cmp.Or(c.checkPeers(), c.Capacity.Validate())
}

func (c Config) checkPeers() error {
	peers := c.peers()
	if len(peers) == 0 {
		return errors.New("need a router or a switch")
	}
	for i, addr := range peers {
		switch {
		case !isHost(addr):
			return fmt.Errorf("%v cannot be the address of a peer", addr)
		case i > 0 && addr == c.Router:
			// An entry that won on the router would hide the route that it came from.
			return fmt.Errorf("%v cannot both give the routes and take the entries", addr)
		case slices.Contains(peers[:i], addr):
			return fmt.Errorf("the switch %v is named twice", addr)
		}
	}
	return nil
}

// peers returns the router, if there is one, and then the switches.
func (c Config) peers() []netip.Addr {
	if !c.Router.IsValid() {
		return c.Switches
	}
	return append([]netip.Addr{c.Router}, c.Switches...)
}

// worthASlot reports whether a switch can forward to gateway, and gains by it. A
// link-local address means nothing away from its link, and a route to a switch
// would point at that switch itself.
func (c Config) worthASlot(gateway netip.Addr) bool {
	linkLocal := gateway.Is6() && gateway.IsLinkLocalUnicast()
	return isHost(gateway) && !linkLocal && !slices.Contains(c.SlowPath, gateway) && !slices.Contains(c.Switches, gateway)
}

func isHost(addr netip.Addr) bool {
	broadcast := netip.AddrFrom4([4]byte{255, 255, 255, 255})
	return addr.IsValid() && !addr.IsUnspecified() && !addr.IsMulticast() && addr != broadcast
}

func canonical(addrs []netip.Addr) []netip.Addr {
	out := make([]netip.Addr, len(addrs))
	for i, addr := range addrs {
		out[i] = cidr.Addr(addr)
	}
	return out
}
