package bgp

import (
	"errors"
	"fmt"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

// notify returns an error that ends a session with a NOTIFICATION to the peer.
func notify(code, subcode uint8, data []byte, why string) error {
	return codec.NewMessageError(code, subcode, data, why)
}

// notificationFor returns the message that tells the peer of reason, if there is one.
func notificationFor(reason error) (*codec.BGPMessage, bool) {
	e, ok := errors.AsType[*codec.MessageError](reason)
	if !ok {
		return nil, false
	}
	const room = codec.BGP_MAX_MESSAGE_LENGTH - codec.BGP_HEADER_LENGTH - 2
	return codec.NewBGPNotificationMessage(e.TypeCode, e.SubTypeCode, e.Data[:min(len(e.Data), room)]), true
}

// notified describes a NOTIFICATION from the peer, whose body has at least its codes.
func notified(body []byte) error {
	code, subcode, data := body[0], body[1], body[2:]
	err := fmt.Errorf("the peer sent a notification: %v", codec.NewNotificationErrorCode(code, subcode))
	// An operator may say why (RFC 9003).
	byOperator := code == codec.BGP_ERROR_CEASE &&
		(subcode == codec.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN || subcode == codec.BGP_ERROR_SUB_ADMINISTRATIVE_RESET)
	if byOperator && len(data) > 1 && int(data[0]) < len(data) {
		return fmt.Errorf("%w: %q", err, data[1:][:data[0]])
	}
	return err
}
