package flow

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
)

const warnEvery = time.Minute

var errorKinds = [...]error{ErrSender, ErrMalformed, ErrLimit, ErrNoTemplate}

// Serve reads datagrams from conn and calls handle with the samples of each, in
// a slice that is valid until handle returns. No datagram can stop it. It returns
// nil when ctx ends, and otherwise conn's error. The caller closes conn.
//
// What arrives while handle runs waits in the socket, so a busy collector wants
// a read buffer of a few MiB.
func (c *Collector) Serve(ctx context.Context, conn net.PacketConn, handle func([]Sample)) error {
	woken := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = conn.SetReadDeadline(time.Unix(1, 0)) // fails only if conn is closed, which also ends a read
		close(woken)
	})
	defer func() {
		if !stop() {
			<-woken
			_ = conn.SetReadDeadline(time.Time{}) // so that conn can be served again
		}
	}()
	var (
		buffer  = make([]byte, 1<<16)
		samples []Sample
		warned  [len(errorKinds)]time.Time
	)
	for {
		n, from, err := read(conn, buffer)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return fmt.Errorf("flow: %w", err)
		}
		samples, err = c.Decode(samples[:0], from, buffer[:n])
		if err != nil && c.config.Logger != nil {
			kind := slices.IndexFunc(errorKinds[:], func(kind error) bool { return errors.Is(err, kind) })
			if time.Since(warned[kind]) >= warnEvery {
				warned[kind] = time.Now()
				c.config.Logger.WarnContext(ctx, "flow export not used in full", "error", err)
			}
		}
		if len(samples) > 0 {
			handle(samples)
		}
	}
}

func read(conn net.PacketConn, buffer []byte) (int, netip.AddrPort, error) {
	if udp, ok := conn.(*net.UDPConn); ok {
		return udp.ReadFromUDPAddrPort(buffer)
	}
	n, addr, err := conn.ReadFrom(buffer)
	if err != nil || addr == nil {
		return n, netip.AddrPort{}, err
	}
	from, _ := netip.ParseAddrPort(addr.String()) // an address of another kind matches no sender
	return n, from, nil
}
