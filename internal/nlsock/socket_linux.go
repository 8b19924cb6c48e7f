package nlsock

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// MaxDatagram exceeds the largest page of a dump and the largest event.
const MaxDatagram = 64 << 10

// ErrInterrupted reports a dump that may have skipped something.
var ErrInterrupted = errors.New("the dump was interrupted by a change")

// Socket is a netlink socket. It stays in the network namespace in which it was
// opened, so its user never has to enter one.
type Socket struct {
	file *os.File
	conn syscall.RawConn
	buf  []byte
	seq  uint32
}

// Open opens a socket of a protocol, such as NETLINK_ROUTE, that reads up to
// size bytes at a time.
func Open(protocol, size int) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, fmt.Errorf("opening a netlink socket: %w", err)
	}
	s := &Socket{file: os.NewFile(uintptr(fd), "netlink"), buf: make([]byte, size)}
	s.conn, err = s.file.SyscallConn()
	err = errors.Join(err, unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}))
	if err == nil {
		// Only strict requests can ask for one table, without cached routes.
		err = s.SetOption(unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("setting up a netlink socket: %w", err), s.file.Close())
	}
	return s, nil
}

// Close closes the socket, and ends a Receive that waits.
func (s *Socket) Close() error { return s.file.Close() }

// PageSize returns the size that the socket was opened with.
func (s *Socket) PageSize() int { return len(s.buf) }

// SetReadDeadline sets when a Receive gives up waiting. It may be called beside one.
func (s *Socket) SetReadDeadline(t time.Time) error { return s.file.SetReadDeadline(t) }

// Write sends messages, and leaves any replies to Receive.
func (s *Socket) Write(datagram []byte) (int, error) { return s.file.Write(datagram) }

// SetOption sets a socket option.
func (s *Socket) SetOption(level, name, value int) (err error) {
	failed := s.conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, name, value) })
	return errors.Join(failed, err)
}

// Subscribe joins multicast groups, with a buffer of the given size.
func (s *Socket) Subscribe(buffer int, groups ...int) error {
	err := s.SetOption(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer)
	if errors.Is(err, unix.EPERM) {
		err = s.SetOption(unix.SOL_SOCKET, unix.SO_RCVBUF, buffer)
	}
	for _, group := range groups {
		err = errors.Join(err, s.SetOption(unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	if err != nil {
		return fmt.Errorf("subscribing to netlink events: %w", err)
	}
	return nil
}

// Receive returns the next datagram, which is valid until the next call. If
// there is none it returns EAGAIN or, with wait, waits until the read deadline.
func (s *Socket) Receive(wait bool) ([]byte, error) {
	var n int
	var err, failed error
	if wait {
		failed = s.conn.Read(func(fd uintptr) bool {
			n, err = unix.Read(int(fd), s.buf)
			return !errors.Is(err, unix.EAGAIN)
		})
	} else {
		failed = s.conn.Control(func(fd uintptr) { n, err = unix.Read(int(fd), s.buf) })
	}
	if failed != nil {
		return nil, failed
	}
	return s.buf[:max(n, 0)], err
}

// Request asks the kernel something.
type Request struct {
	Kind uint16
	Dump bool
	Body []byte
	// Each is called for every message of the reply.
	Each func(Message)
	// EndOfPage, if set, is called after each datagram that holds such messages.
	EndOfPage func(size int)
}

// Do sends a request and reads the reply to its end, since a socket whose dump
// is unfinished takes no other. The kernel writes each page while the one
// before is being read, so there is never anything to wait for.
func (s *Socket) Do(r Request) error {
	if err := s.send(r); err != nil {
		return err
	}
	var result error
	for done := false; !done; {
		page, err := s.Receive(false)
		if err != nil {
			return err
		}
		size := 0
		for len(page) > 0 {
			var m Message
			if m, page, err = CutMessage(page); err != nil {
				return err
			}
			if m.Flags&unix.NLM_F_DUMP_INTR != 0 && m.seq == s.seq {
				result = ErrInterrupted
			}
			switch {
			case m.seq != s.seq: // left over from a request that failed
			case m.Kind == unix.NLMSG_DONE || m.Kind == unix.NLMSG_ERROR:
				done = true
				if code := int32(Uint32At(m.Body, 0)); code < 0 {
					result = syscall.Errno(-code)
				}
			default:
				size += unix.SizeofNlMsghdr + len(m.Body)
				r.Each(m)
			}
		}
		if size > 0 && r.EndOfPage != nil {
			r.EndOfPage(size)
		}
	}
	return result
}

func (s *Socket) send(r Request) error {
	flags := uint16(unix.NLM_F_REQUEST | unix.NLM_F_ACK)
	if r.Dump {
		flags = unix.NLM_F_REQUEST | unix.NLM_F_DUMP
	}
	s.seq++
	_, err := s.file.Write(AppendMessage(nil, Message{r.Kind, flags, s.seq, r.Body}))
	return err
}

// List dumps a small table whose requests have a header of the given size.
func (s *Socket) List(kind uint16, headerSize int, family uint8) ([][]byte, error) {
	header := make([]byte, headerSize)
	header[0] = family
	return s.Dump(kind, header, nil)
}

// Dump returns the bodies of the messages of a dump, none shorter than the
// header of the request. It tries again if a change interrupts it.
func (s *Socket) Dump(kind uint16, header, attributes []byte) (bodies [][]byte, err error) {
	for range 10 {
		bodies = nil
		err = s.Do(Request{Kind: kind, Dump: true, Body: slices.Concat(header, attributes), Each: func(m Message) {
			if len(m.Body) >= len(header) {
				bodies = append(bodies, slices.Clone(m.Body))
			}
		}})
		if !errors.Is(err, ErrInterrupted) {
			break
		}
	}
	return bodies, err
}
