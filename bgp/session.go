package bgp

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
)

const (
	readBuffer = 64 << 10
	// writeBuffer is small, since what the kernel has taken can be neither merged
	// nor overtaken by a withdrawal.
	writeBuffer = 32 << 10
	// farewell is how long a peer has to take a NOTIFICATION and hang up.
	farewell = time.Second
	// secondLook is how long a read gets after its time has run out.
	secondLook = 10 * time.Millisecond
)

// errQuiet reports that no message came in time, which does no harm.
var errQuiet = errors.New("no message")

// session is the messages of one connection. One goroutine may read while
// another writes.
type session struct {
	conn  net.Conn
	in    *bufio.Reader
	terms terms

	silence time.Duration // spent waiting since the last message
	torn    bool          // a write has failed, perhaps in the middle of a message
}

// message is valid until the next one is read.
type message struct {
	kind uint8
	body []byte
}

// refreshes returns the family that a ROUTE-REFRESH asks for. The markers of
// RFC 7313 ask for none.
func (m message) refreshes() kinds {
	if m.body[2] != 0 {
		return 0
	}
	return kindOfFamily(codec.NewFamily(binary.BigEndian.Uint16(m.body), m.body[3]))
}

func newSession(conn net.Conn) *session {
	if tcp, ok := conn.(*net.TCPConn); ok {
		// Both are improvements that the session can do without. With no lingering,
		// a peer hears at once that we died, and not after all that is queued.
		_ = tcp.SetWriteBuffer(writeBuffer)
		_ = tcp.SetLinger(0)
	}
	return &session{conn: conn}
}

// interrupt ends the read and the write that are under way. Later ones must
// notice by their context.
func (s *session) interrupt() { _ = s.conn.SetDeadline(time.Unix(1, 0)) }

// next returns the next message of an established session, or errQuiet if there
// is none by the time until, which may be zero.
func (s *session) next(ctx context.Context, until time.Time) (message, error) {
	m, err := s.read(ctx, until)
	if err == nil && m.kind == codec.BGP_MSG_OPEN {
		err = unexpected(m, codec.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_ESTABLISHED_STATE)
	}
	return m, err
}

func unexpected(m message, subcode uint8) error {
	return notify(codec.BGP_ERROR_FSM_ERROR, subcode, []byte{m.kind}, fmt.Sprintf("a message of type %d came out of turn", m.kind))
}

func (s *session) read(ctx context.Context, until time.Time) (message, error) {
	data, err := s.peek(ctx, codec.BGP_HEADER_LENGTH, until)
	if err != nil {
		return message{}, err
	}
	header, err := decodeHeader(data)
	if err != nil {
		return message{}, err
	}
	if data, err = s.peek(ctx, int(header.Len), until); err != nil {
		return message{}, err
	}
	_, _ = s.in.Discard(len(data)) // they are in the buffer
	s.silence = 0
	m := message{header.Type, data[codec.BGP_HEADER_LENGTH:]}
	if m.kind == codec.BGP_MSG_NOTIFICATION {
		return m, notified(m.body)
	}
	return m, nil
}

// bodyLengths has the shortest and the longest body of each type of message.
var bodyLengths = map[uint8][2]int{
	codec.BGP_MSG_OPEN:          {10, longestBody},
	codec.BGP_MSG_UPDATE:        {4, longestBody},
	codec.BGP_MSG_NOTIFICATION:  {2, longestBody},
	codec.BGP_MSG_KEEPALIVE:     {0, 0},
	codec.BGP_MSG_ROUTE_REFRESH: {4, longestBody},
}

const longestBody = codec.BGP_MAX_MESSAGE_LENGTH - codec.BGP_HEADER_LENGTH

// decodeHeader follows RFC 4271, section 6.1.
func decodeHeader(data []byte) (h codec.BGPHeader, err error) {
	if err := h.DecodeFromBytes(data); err != nil {
		return h, err
	}
	limits, known := bodyLengths[h.Type]
	if !known {
		return h, notify(codec.BGP_ERROR_MESSAGE_HEADER_ERROR, codec.BGP_ERROR_SUB_BAD_MESSAGE_TYPE, []byte{h.Type},
			fmt.Sprintf("a message has the unknown type %d", h.Type))
	}
	if body := int(h.Len) - codec.BGP_HEADER_LENGTH; body < limits[0] || body > limits[1] {
		return h, notify(codec.BGP_ERROR_MESSAGE_HEADER_ERROR, codec.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH, slices.Clone(data[16:18]),
			fmt.Sprintf("a message of type %d cannot have %d bytes", h.Type, h.Len))
	}
	return h, nil
}

// ready reports whether a whole message has arrived, so that reading it will not wait.
func (s *session) ready() bool {
	data, _ := s.in.Peek(s.in.Buffered())
	return len(data) >= codec.BGP_HEADER_LENGTH && len(data) >= int(binary.BigEndian.Uint16(data[16:]))
}

// peek waits for n bytes. Only the time spent here counts towards the hold
// time, since a peer is not silent just because we are busy.
func (s *session) peek(ctx context.Context, n int, until time.Time) ([]byte, error) {
	if s.in.Buffered() >= n {
		return s.in.Peek(n)
	}
	start := time.Now()
	deadline, late := until, errQuiet
	if expiry := start.Add(s.terms.hold - s.silence); s.terms.hold > 0 && (until.IsZero() || !until.Before(expiry)) {
		deadline, late = expiry, notify(codec.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, nil, "the hold timer expired")
	}
	data, err := s.peekUntil(ctx, n, deadline)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		// A deadline that has passed fails a read without a look at the socket.
		data, err = s.peekUntil(ctx, n, time.Now().Add(secondLook))
	}
	s.silence += time.Since(start)
	switch {
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, late
	case errors.Is(err, io.EOF):
		return nil, errors.New("the peer closed the connection")
	}
	return data, err
}

func (s *session) peekUntil(ctx context.Context, n int, deadline time.Time) ([]byte, error) {
	_ = s.conn.SetReadDeadline(deadline) // if the connection is broken, the read says how
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return s.in.Peek(n)
}

// write sends messages, and returns how many bytes they had.
func (s *session) write(ctx context.Context, deadline time.Time, messages ...*codec.BGPMessage) (int, error) {
	var data []byte
	for _, m := range messages {
		encoded, err := m.Serialize()
		if err != nil {
			return 0, fmt.Errorf("encode a message: %w", err)
		}
		data = append(data, encoded...)
	}
	_ = s.conn.SetWriteDeadline(deadline) // if the connection is broken, the write says how
	if ctx.Err() != nil {
		return 0, context.Cause(ctx)
	}
	n, err := s.conn.Write(data)
	if err != nil && n > 0 {
		s.torn = true
	}
	return n, err
}

// close tells the peer the reason, if BGP has a way to, and resets the
// connection. If it may wait, it first gives the peer a moment to hang up, since
// a reset can overtake the message.
func (s *session) close(reason error, mayWait bool) {
	defer s.conn.Close()
	notification, ok := notificationFor(reason)
	if !ok || s.torn {
		return
	}
	deadline := time.Now().Add(secondLook)
	if mayWait {
		deadline = time.Now().Add(farewell)
	}
	if _, err := s.write(context.Background(), deadline, notification); err != nil {
		return
	}
	if tcp, ok := s.conn.(*net.TCPConn); ok && mayWait {
		// The connection is over whether or not these work.
		_ = tcp.CloseWrite()
		_ = tcp.SetReadDeadline(deadline)
		_, _ = io.Copy(io.Discard, tcp)
	}
}
