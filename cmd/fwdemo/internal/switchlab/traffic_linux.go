package switchlab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
)

const (
	port     = 9000
	hopLimit = 64
	// window is how many packets are under way at once: too few to fill any queue.
	window   = 32
	lossTime = 5 * time.Second
)

// traffic is the sockets of the source and the sinks.
type traffic struct {
	source   *net.UDPConn
	arrivals chan arrival
	closed   chan struct{}
	ranks    *rand.Zipf
	serial   uint64 // of the last packet sent
}

type arrival struct {
	serial     uint64
	sink, hops int
}

func (n *Network) openTraffic() (err error) {
	t := &traffic{arrivals: make(chan arrival), closed: make(chan struct{}), ranks: rand.NewZipf(n.table.rng, 1.2, 1, destinations-1)}
	n.traffic = t
	n.closers = append(n.closers, func() error { close(t.closed); return nil })
	if t.source, err = n.listen(n.source); err != nil {
		return err
	}
	for sink, ns := range n.sinks {
		conn, err := n.listen(ns)
		if err != nil {
			return err
		}
		go t.receive(conn, sink)
	}
	return nil
}

// listen opens a socket for both families that sets hop limits and reports them.
func (n *Network) listen(ns *namespace.Namespace) (*net.UDPConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) (failed error) {
		err := socket.Control(func(fd uintptr) {
			for _, option := range [][3]int{
				{unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0},
				{unix.IPPROTO_IP, unix.IP_TTL, hopLimit}, {unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, hopLimit},
				{unix.IPPROTO_IP, unix.IP_RECVTTL, 1}, {unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1},
			} {
				failed = errors.Join(failed, unix.SetsockoptInt(int(fd), option[0], option[1], option[2]))
			}
		})
		return errors.Join(err, failed)
	}}
	var conn net.PacketConn
	err := ns.Do(func() (err error) {
		conn, err = config.ListenPacket(context.Background(), "udp6", fmt.Sprint("[::]:", port))
		return err
	})
	if err != nil {
		return nil, err
	}
	n.closers = append(n.closers, conn.Close)
	return conn.(*net.UDPConn), nil
}

func (t *traffic) receive(conn *net.UDPConn, sink int) {
	payload, extra := make([]byte, 8), make([]byte, 64)
	for {
		size, extraSize, _, _, err := conn.ReadMsgUDPAddrPort(payload, extra)
		if err != nil {
			return
		}
		messages, err := unix.ParseSocketControlMessage(extra[:extraSize])
		if err != nil || len(messages) != 1 || size != len(payload) {
			continue // and so the packet counts as lost
		}
		left := int(binary.NativeEndian.Uint32(messages[0].Data))
		select {
		case t.arrivals <- arrival{binary.BigEndian.Uint64(payload), sink, hopLimit - left}:
		case <-t.closed:
			return
		}
	}
}

// Send sends packets of both families, a few destinations taking most of them.
// It fails unless each comes once, and to the right sink.
func (n *Network) Send(ctx context.Context, packets int) (Counts, error) {
	return n.SendTo(ctx, packets, func() netip.Addr { return n.table.busy[n.traffic.ranks.Uint64()] })
}

// SendTo is like [Network.Send], with destinations of the caller's choice. It
// stops at one that has no route.
func (n *Network) SendTo(ctx context.Context, packets int, next func() netip.Addr) (c Counts, err error) {
	t := n.traffic
	for c.Sent < packets && err == nil {
		expected := map[uint64]int{}
		for ; c.Sent < packets && len(expected) < window; c.Sent++ {
			addr := next()
			t.serial++
			_, expected[t.serial] = n.table.route(addr)
			if _, err := t.source.WriteToUDPAddrPort(binary.BigEndian.AppendUint64(nil, t.serial), netip.AddrPortFrom(addr, port)); err != nil {
				return c, err
			}
		}
		err = t.collect(ctx, expected, &c)
	}
	if c.Wrong > 0 {
		err = errors.Join(err, fmt.Errorf("%d packets came to the wrong sink, or twice", c.Wrong))
	}
	return c, err
}

func (t *traffic) collect(ctx context.Context, expected map[uint64]int, c *Counts) error {
	for len(expected) > 0 {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(lossTime):
			return fmt.Errorf("%d packets were lost", len(expected))
		case a := <-t.arrivals:
			sink, ok := expected[a.serial]
			delete(expected, a.serial)
			if !ok || sink != a.sink {
				c.Wrong++
				continue
			}
			c.Delivered++
			if a.hops == 1 { // the switch alone
				c.Hits++
			}
		}
	}
	return nil
}

// Warm sends traffic until the switch takes the given share of it.
func (n *Network) Warm(ctx context.Context, share float64) error {
	var failed error
	err := Await(ctx, func() error {
		var c Counts
		if c, failed = n.Send(ctx, 500); failed == nil && float64(c.Hits) < share*float64(c.Sent) {
			return fmt.Errorf("the switch takes only %d of %d packets", c.Hits, c.Sent)
		}
		return nil
	})
	return errors.Join(failed, err)
}
