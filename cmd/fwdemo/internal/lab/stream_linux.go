package lab

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"
)

// chunkSize is what a stream carries at a time: few enough segments to fit in a
// veth queue beside a full window of probes.
const chunkSize = 64 << 10

// streamPort tells the sinks' streams apart, so that each knows a stray segment.
func streamPort(sink hostID) int { return 6000 + int(sink) }

// streamAddr is where a sink's streams go. Its route never changes.
func streamAddr(sink hostID) netip.Addr { return netip.AddrFrom4([4]byte{243, byte(sink), 0, 1}) }

// streams are TCP connections from the source to every sink, in both families.
type streams struct {
	cleanup
	ends        [][2]net.Conn // at the source and at the sink
	transferred int
}

func newStreams(ctx context.Context, n *network) (_ *streams, err error) {
	s := new(streams)
	defer s.closeOnError(&err)
	for sink := source + 1; sink <= sinks; sink++ {
		for _, f := range families {
			if err := s.connect(ctx, n, sink, f); err != nil {
				return nil, fmt.Errorf("connect to %v over %v: %w", sink, f, err)
			}
		}
	}
	return s, nil
}

func (s *streams) connect(ctx context.Context, n *network, sink hostID, f family) error {
	var listener *net.TCPListener
	err := n.hosts[sink].Do(func() (err error) {
		listener, err = net.ListenTCP(f.network("tcp"), &net.TCPAddr{Port: streamPort(sink)})
		return err
	})
	if err != nil {
		return err
	}
	defer listener.Close()

	var near *net.TCPConn
	err = n.hosts[source].Do(func() (err error) {
		from := netip.AddrPortFrom(f.addr(sourceAddr), 0)
		to := netip.AddrPortFrom(f.addr(streamAddr(sink)), uint16(streamPort(sink)))
		near, err = (&net.Dialer{Timeout: patience}).DialTCP(ctx, f.network("tcp"), from, to)
		return err
	})
	if err != nil {
		return err
	}
	s.push(func() error { return abort(near) })

	if err := listener.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	far, err := listener.AcceptTCP()
	if err != nil {
		return err
	}
	s.push(func() error { return abort(far) })
	s.ends = append(s.ends, [2]net.Conn{near, far})
	return nil
}

// abort closes a connection with no goodbye. A socket that waited for an answer
// from a router that is gone would keep its namespace alive for minutes.
func abort(conn *net.TCPConn) error { return errors.Join(conn.SetLinger(0), conn.Close()) }

// transfer sends a chunk through every stream, and checks what comes out.
func (s *streams) transfer() error {
	sent, got := make([]byte, chunkSize), make([]byte, chunkSize)
	for _, ends := range s.ends {
		near, far := ends[0], ends[1]
		deadline := time.Now().Add(patience)
		if err := errors.Join(near.SetDeadline(deadline), far.SetDeadline(deadline)); err != nil {
			return err
		}
		_, _ = rand.Read(sent) // never fails
		written := make(chan error)
		go func() {
			_, err := near.Write(sent)
			written <- err
		}()
		_, err := io.ReadFull(far, got)
		if err := errors.Join(err, <-written); err != nil {
			return fmt.Errorf("TCP transfer: %w", err)
		}
		if !bytes.Equal(sent, got) {
			return fmt.Errorf("TCP transfer to %v: the data changed on the way", near.RemoteAddr())
		}
		s.transferred += chunkSize
	}
	return nil
}
