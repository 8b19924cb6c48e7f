// Package bgptest plays the other end of a BGP session, as a router or a switch.
// It shares no code with package bgp but the codec.
package bgptest

import (
	"encoding/binary"
	"io"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/lpm"
)

// AS is the autonomous system of a peer, unless its options say otherwise. It
// needs four bytes.
const AS = 4_200_000_000

// Options adjust a [Peer]. The zero Options offer all that package bgp does.
type Options struct {
	// Offers replace the default capabilities.
	Offers []bgp.ParameterCapabilityInterface
	// Edit changes the OPEN.
	Edit func(*bgp.BGPOpen)
	// Silent sends no KEEPALIVE after the first.
	Silent bool
	// Heard is told of each prefix that is announced or, with the zero Addr, withdrawn.
	Heard func(prefix netip.Prefix, gateway netip.Addr)
}

// Peer is one session. It fails the test if it is ever sent a default route,
// nested prefixes, or a route without NO_ADVERTISE.
type Peer struct {
	// Table has the routes that the peer holds.
	Table lpm.Table[fib.Action]
	// Done is closed when the session has ended.
	Done chan struct{}

	tb      testing.TB
	conn    net.Conn
	options Options
	opened  chan struct{}

	mu      sync.Mutex
	seen    Seen
	reading chan struct{} // closed, except during a stall
}

// Seen is what a [Peer] has been sent, besides routes.
type Seen struct {
	Open         *bgp.BGPOpen
	Notification *bgp.BGPNotification
	Keepalives   int
	EndOfRIB     []bgp.Family
	// Writes counts the prefixes announced and withdrawn.
	Writes int
	// Peak is the most routes that the peer has held, and PeakActions the most next hops.
	Peak, PeakActions int
}

// Dial connects from one address of the current namespace to a speaker.
func Dial(tb testing.TB, from netip.Addr, to string) net.Conn {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: from.AsSlice()}}
	conn, err := dialer.DialContext(tb.Context(), "tcp", to)
	require.NoError(tb, err)
	return conn
}

// Listen only reads from conn, until the test ends.
func Listen(tb testing.TB, conn net.Conn, options Options) *Peer {
	p := &Peer{tb: tb, conn: conn, options: options, Done: make(chan struct{}), opened: make(chan struct{}), reading: make(chan struct{})}
	close(p.reading)
	go p.read()
	tb.Cleanup(p.Close)
	return p
}

// Connect opens a session on conn. It returns once that is up or has been refused.
func Connect(tb testing.TB, conn net.Conn, options Options) *Peer {
	p := Listen(tb, conn, options)
	p.Send(Open(options))
	select {
	case <-p.Done:
		return p
	case <-p.opened:
	}
	p.Send(bgp.NewBGPKeepAliveMessage())
	if !options.Silent {
		go p.keepAlive()
	}
	return p
}

// Open returns the message that [Connect] begins with.
func Open(options Options) *bgp.BGPMessage {
	offers := options.Offers
	if offers == nil {
		offers = []bgp.ParameterCapabilityInterface{
			bgp.NewCapFourOctetASNumber(AS), bgp.NewCapMultiProtocol(bgp.RF_IPv4_UC), bgp.NewCapMultiProtocol(bgp.RF_IPv6_UC),
			bgp.NewCapExtendedNexthop([]*bgp.CapExtendedNexthopTuple{bgp.NewCapExtendedNexthopTuple(bgp.RF_IPv4_UC, bgp.AFI_IP6)}),
			bgp.NewCapGracefulRestart(false, false, 120, nil),
		}
	}
	open := &bgp.BGPOpen{Version: 4, MyAS: bgp.AS_TRANS, HoldTime: 90, ID: netip.MustParseAddr("198.18.255.1")}
	if len(offers) > 0 {
		open.OptParams = append(open.OptParams, bgp.NewOptionParameterCapability(offers))
	}
	if options.Edit != nil {
		options.Edit(open)
	}
	return &bgp.BGPMessage{Header: bgp.BGPHeader{Type: bgp.BGP_MSG_OPEN}, Body: open}
}

func (p *Peer) keepAlive() {
	for {
		select {
		case <-p.Done:
			return
		case <-time.After(time.Second):
			p.Send(bgp.NewBGPKeepAliveMessage())
		}
	}
}

// Close hangs up.
func (p *Peer) Close() {
	_ = p.conn.Close()
	p.Resume()
	<-p.Done
}

// Stall stops reading after the next message, until [Peer.Resume].
func (p *Peer) Stall() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reading = make(chan struct{})
}

// Resume ends a stall, if there is one.
func (p *Peer) Resume() {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case <-p.reading:
	default:
		close(p.reading)
	}
}

// Seen returns what has come so far.
func (p *Peer) Seen() Seen {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.seen
}

// Routes returns a copy of the table.
func (p *Peer) Routes() map[netip.Prefix]fib.Action {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Collect(p.Table.All())
}

// Write sends bytes. A failure shows as the end of the session.
func (p *Peer) Write(data []byte) { _, _ = p.conn.Write(data) }

// Send sends messages.
func (p *Peer) Send(messages ...*bgp.BGPMessage) {
	var all []byte
	for _, m := range messages {
		data, err := m.Serialize()
		assert.NoError(p.tb, err)
		all = append(all, data...)
	}
	p.Write(all)
}

// EndOfRIB sends the marker for both families.
func (p *Peer) EndOfRIB() { p.Send(bgp.NewEndOfRib(bgp.RF_IPv4_UC), bgp.NewEndOfRib(bgp.RF_IPv6_UC)) }

// Announce sends prefixes of one family. The zero gateway withdraws them.
func (p *Peer) Announce(gateway netip.Addr, prefixes ...netip.Prefix) {
	for some := range slices.Chunk(prefixes, 200) {
		p.Send(Update(gateway, some...))
	}
}

// Update returns a message of [Peer.Announce].
func Update(gateway netip.Addr, prefixes ...netip.Prefix) *bgp.BGPMessage {
	var paths []bgp.PathNLRI
	for _, prefix := range prefixes {
		nlri, _ := bgp.NewIPAddrPrefix(prefix)
		paths = append(paths, bgp.PathNLRI{NLRI: nlri})
	}
	family := bgp.RF_IPv6_UC
	if prefixes[0].Addr().Is4() {
		family = bgp.RF_IPv4_UC
	}
	attrs := []bgp.PathAttributeInterface{
		bgp.NewPathAttributeOrigin(bgp.BGP_ORIGIN_ATTR_TYPE_IGP), bgp.NewPathAttributeAsPath(nil), bgp.NewPathAttributeLocalPref(100),
	}
	switch {
	case family == bgp.RF_IPv4_UC && !gateway.IsValid():
		return bgp.NewBGPUpdateMessage(paths, nil, nil)
	case !gateway.IsValid():
		unreach, _ := bgp.NewPathAttributeMpUnreachNLRI(family, paths)
		return bgp.NewBGPUpdateMessage(nil, []bgp.PathAttributeInterface{unreach}, nil)
	case family == bgp.RF_IPv4_UC && gateway.Is4():
		nextHop, _ := bgp.NewPathAttributeNextHop(gateway)
		return bgp.NewBGPUpdateMessage(nil, append(attrs, nextHop), paths)
	}
	reach, _ := bgp.NewPathAttributeMpReachNLRI(family, paths, gateway)
	return bgp.NewBGPUpdateMessage(nil, append(attrs, reach), nil)
}

func (p *Peer) read() {
	defer close(p.Done)
	defer p.conn.Close()
	uses := map[fib.Action]int{}
	for {
		p.mu.Lock()
		reading := p.reading
		p.mu.Unlock()
		<-reading
		data := make([]byte, bgp.BGP_HEADER_LENGTH)
		if _, err := io.ReadFull(p.conn, data); err != nil {
			return
		}
		data = append(data, make([]byte, int(binary.BigEndian.Uint16(data[16:]))-len(data))...)
		if _, err := io.ReadFull(p.conn, data[bgp.BGP_HEADER_LENGTH:]); err != nil {
			return
		}
		m, err := bgp.ParseBGPMessage(data)
		if !assert.NoError(p.tb, err) || !assert.LessOrEqual(p.tb, len(data), bgp.BGP_MAX_MESSAGE_LENGTH) {
			return
		}
		p.hear(m, uses)
	}
}

func (p *Peer) hear(m *bgp.BGPMessage, uses map[fib.Action]int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch body := m.Body.(type) {
	case *bgp.BGPOpen:
		p.seen.Open = body
	case *bgp.BGPNotification:
		p.seen.Notification = body
	case *bgp.BGPKeepAlive:
		p.seen.Keepalives++
		if p.seen.Keepalives == 1 {
			close(p.opened)
		}
	case *bgp.BGPUpdate:
		if isMarker, family := body.IsEndOfRib(); isMarker {
			p.seen.EndOfRIB = append(p.seen.EndOfRIB, family)
		} else {
			p.update(body, uses)
		}
	}
}

func (p *Peer) update(u *bgp.BGPUpdate, uses map[fib.Action]int) {
	_, err := bgp.ValidateUpdateMsg(u, map[bgp.Family]bgp.BGPAddPathMode{bgp.RF_IPv4_UC: 0, bgp.RF_IPv6_UC: 0}, false, false, true)
	assert.NoError(p.tb, err)
	withdrawn, announced := u.WithdrawnRoutes, u.NLRI
	var gateway netip.Addr
	var communities []uint32
	for _, attr := range u.PathAttributes {
		switch attr := attr.(type) {
		case *bgp.PathAttributeNextHop:
			gateway = attr.Value
		case *bgp.PathAttributeMpReachNLRI:
			gateway, announced = attr.Nexthop, attr.Value
		case *bgp.PathAttributeMpUnreachNLRI:
			withdrawn = attr.Value
		case *bgp.PathAttributeCommunities:
			communities = attr.Value
		}
	}
	for _, path := range withdrawn {
		p.store(path, netip.Addr{}, uses)
	}
	for _, path := range announced {
		assert.True(p.tb, slices.Contains(communities, uint32(bgp.COMMUNITY_NO_ADVERTISE)), "%v may be passed on", path.NLRI)
		p.store(path, gateway, uses)
	}
}

// store keeps uses equal to the number of routes with each action.
func (p *Peer) store(path bgp.PathNLRI, gateway netip.Addr, uses map[fib.Action]int) {
	prefix := path.NLRI.(*bgp.IPAddrPrefix).Prefix
	p.seen.Writes++
	if p.options.Heard != nil {
		p.options.Heard(prefix, gateway)
	}
	if old, held := p.Table.Get(prefix); held {
		uses[old]--
		if uses[old] == 0 {
			delete(uses, old)
		}
	}
	if !gateway.IsValid() {
		assert.NoError(p.tb, p.Table.Delete(prefix))
		return
	}
	action := fib.Via(fib.NextHop{Gateway: gateway})
	assert.NoError(p.tb, p.Table.Insert(prefix, action))
	uses[action]++
	p.seen.Peak, p.seen.PeakActions = max(p.seen.Peak, p.Table.Len()), max(p.seen.PeakActions, len(uses))

	assert.NotZero(p.tb, prefix.Bits(), "a default route was announced")
	for other := range p.Table.Supernets(prefix) {
		assert.Equal(p.tb, prefix, other, "entries nest")
	}
	for other := range p.Table.Subnets(prefix) {
		assert.Equal(p.tb, prefix, other, "entries nest")
	}
}
