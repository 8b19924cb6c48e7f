package bgp

import (
	"bufio"
	"context"
	"fmt"
	"math"
	"net/netip"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// openTime is how long a peer has for its OPEN. RFC 4271 suggests minutes, but a
// connection that says nothing keeps the peer's next one out.
const openTime = 10 * time.Second

// terms are what the two ends of a session have agreed on.
type terms struct {
	hold    time.Duration // 0 turns the timers off
	carries kinds
	as4     bool       // AS numbers have 4 bytes
	ourID   netip.Addr // the router ID at this end
}

// open takes a new connection to the state Established.
func (s *session) open(ctx context.Context, config Config, toRouter bool) error {
	s.in = bufio.NewReaderSize(s.conn, readBuffer)
	s.terms.hold = openTime
	ours, err := newOpen(config, toRouter)
	if err != nil {
		return err
	}
	if _, err := s.write(ctx, time.Now().Add(openTime), ours); err != nil {
		return err
	}
	m, err := s.read(ctx, time.Time{})
	if err != nil {
		return err
	}
	if m.kind != codec.BGP_MSG_OPEN {
		return unexpected(m, codec.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENSENT_STATE)
	}
	agreed, err := negotiate(m.body, config)
	if err != nil {
		return err
	}
	if agreed.hold > 0 {
		s.terms.hold = agreed.hold
	}
	if _, err := s.write(ctx, time.Now().Add(openTime), codec.NewBGPKeepAliveMessage()); err != nil {
		return err
	}
	if m, err = s.read(ctx, time.Time{}); err != nil {
		return err
	}
	if m.kind != codec.BGP_MSG_KEEPALIVE {
		return unexpected(m, codec.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENCONFIRM_STATE)
	}
	s.terms = agreed
	return nil
}

func newOpen(config Config, toRouter bool) (*codec.BGPMessage, error) {
	offers := []codec.ParameterCapabilityInterface{
		codec.NewCapMultiProtocol(codec.RF_IPv4_UC),
		codec.NewCapMultiProtocol(codec.RF_IPv6_UC),
		codec.NewCapRouteRefresh(),
		codec.NewCapFourOctetASNumber(config.AS),
		codec.NewCapExtendedNexthop([]*codec.CapExtendedNexthopTuple{codec.NewCapExtendedNexthopTuple(codec.RF_IPv4_UC, codec.AFI_IP6)}),
	}
	if toRouter {
		// FRR sends End-of-RIB only to a peer with this capability, and a live
		// table may never be quiet. With no family in it, nothing is kept across
		// a restart (RFC 4724, section 3).
		offers = append(offers, codec.NewCapGracefulRestart(false, false, 0, nil))
	}
	as := uint16(codec.AS_TRANS)
	if config.AS <= math.MaxUint16 {
		as = uint16(config.AS)
	}
	parameters := []codec.OptionParameterInterface{codec.NewOptionParameterCapability(offers)}
	return codec.NewBGPOpenMessage(as, uint16(config.HoldTime/time.Second), config.RouterID, parameters)
}

// negotiate checks the body of a peer's OPEN (RFC 4271, section 6.2).
func negotiate(body []byte, config Config) (terms, error) {
	refuse := func(subcode uint8, data []byte, why string) (terms, error) {
		return terms{}, notify(codec.BGP_ERROR_OPEN_MESSAGE_ERROR, subcode, data, why)
	}
	if version := body[0]; version != 4 {
		return refuse(codec.BGP_ERROR_SUB_UNSUPPORTED_VERSION_NUMBER, []byte{0, 4}, fmt.Sprintf("the peer speaks version %d of BGP, not 4", version))
	}
	var open codec.BGPOpen
	if err := open.DecodeFromBytes(body); err != nil {
		return refuse(0, nil, "malformed OPEN: "+err.Error())
	}
	var offers []codec.ParameterCapabilityInterface
	for _, parameter := range open.OptParams {
		list, ok := parameter.(*codec.OptionParameterCapability)
		if !ok {
			return refuse(codec.BGP_ERROR_SUB_UNSUPPORTED_OPTIONAL_PARAMETER, nil, "the OPEN has a parameter that is no capability")
		}
		offers = append(offers, list.Capability...)
	}

	hold := time.Duration(open.HoldTime) * time.Second
	t := terms{hold: min(hold, config.HoldTime), carries: offeredKinds(offers), ourID: config.RouterID}
	as := uint32(open.MyAS)
	for _, offer := range offers {
		if wide, ok := offer.(*codec.CapFourOctetASNumber); ok {
			as, t.as4 = wide.CapValue, true
		}
	}
	switch {
	case as != config.AS:
		return refuse(codec.BGP_ERROR_SUB_BAD_PEER_AS, nil, fmt.Sprintf("the peer is in AS %d, but must be an internal peer in AS %d", as, config.AS))
	case open.ID.IsUnspecified() || open.ID == config.RouterID: // RFC 6286
		return refuse(codec.BGP_ERROR_SUB_BAD_BGP_IDENTIFIER, nil, fmt.Sprintf("the peer's router ID %v is zero or the same as ours", open.ID))
	case hold > 0 && hold < minHoldTime:
		return refuse(codec.BGP_ERROR_SUB_UNACCEPTABLE_HOLD_TIME, nil, fmt.Sprintf("the peer's hold time of %v is below %v", hold, minHoldTime))
	case t.carries == 0:
		wanted, _ := codec.NewCapMultiProtocol(codec.RF_IPv4_UC).Serialize() // it cannot fail
		return refuse(codec.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, wanted, "the peer offers neither IPv4 nor IPv6 unicast")
	}
	return t, nil
}

func offeredKinds(offers []codec.ParameterCapabilityInterface) kinds {
	var offered kinds
	multiprotocol := false
	for _, offer := range offers {
		switch offer := offer.(type) {
		case *codec.CapMultiProtocol:
			multiprotocol = true
			offered |= kindOfFamily(offer.CapValue)
		case *codec.CapExtendedNexthop:
			for _, tuple := range offer.Tuples {
				if *tuple == *codec.NewCapExtendedNexthopTuple(codec.RF_IPv4_UC, codec.AFI_IP6) {
					offered |= ipv4ViaIPv6
				}
			}
		}
	}
	switch {
	case !multiprotocol:
		return ipv4 // plain RFC 4271
	case offered&ipv4 == 0:
		return offered &^ ipv4ViaIPv6
	}
	return offered
}
