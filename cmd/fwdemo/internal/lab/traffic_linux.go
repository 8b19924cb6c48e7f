package lab

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
)

const (
	probeSourcePort = 4000
	probePort       = 5000
	idSize          = 4
	// maxProbe fills an IPv6 packet to the links' MTU.
	maxProbe = 1500 - ipv6Header - probeHeader
)

var icmp = [...]struct {
	network                  string
	protocol, request, reply uint8
}{
	ipv4: {"ip4:1", unix.IPPROTO_ICMP, 8, 0},
	ipv6: {"ip6:58", unix.IPPROTO_ICMPV6, 128, 129},
}

// traffic sends pings and datagrams from the source's own stack, and watches
// every sink's link. One goroutine at a time may send.
type traffic struct {
	cleanup
	*ledger
	udp  [len(families)]*net.UDPConn
	ping [len(families)]*net.IPConn
}

func newTraffic(n *network) (_ *traffic, err error) {
	t := &traffic{ledger: newLedger()}
	defer t.closeOnError(&err)
	for id := source + 1; id <= sinks; id++ {
		if err := t.openSink(id, n.hosts[id]); err != nil {
			return nil, fmt.Errorf("listen at %v: %w", id, err)
		}
	}
	for _, f := range families {
		if err := n.hosts[source].Do(func() error { return t.openSource(f) }); err != nil {
			return nil, fmt.Errorf("open the source's %v sockets: %w", f, err)
		}
	}
	return t, nil
}

// network returns the name by which package net knows a protocol over f alone.
// With the bare name it would probe the stack, and keep the result for good.
func (f family) network(protocol string) string { return protocol + [...]string{"4", "6"}[f] }

func (t *traffic) openSink(id hostID, h host) error {
	port, err := openPort(h.Namespace, h.link, allFrames)
	if err != nil {
		return err
	}
	t.push(serve(port, func(frame []byte) error {
		t.witness(id, frame)
		return nil
	}))
	return h.Do(func() error {
		for _, f := range families {
			conn, err := net.ListenUDP(f.network("udp"), &net.UDPAddr{Port: probePort})
			if err != nil {
				return err
			}
			t.push(serve(conn, t.acceptProbe))
		}
		return nil
	})
}

// witness accounts for a frame on a sink's link, whoever it was meant for.
func (t *traffic) witness(sink hostID, frame []byte) {
	p, ok := parse(frame)
	f := familyOf(p.flow.Destination)
	switch {
	case !ok || !sinkRanges[f].Contains(p.flow.Destination) && !f.prefix(sourceRange).Contains(p.flow.Destination):
		// Neighbours talk among themselves.
	case p.flow.Protocol == unix.IPPROTO_TCP && int(p.flow.DestinationPort) == streamPort(sink):
	case p.flow.Protocol != unix.IPPROTO_TCP && len(p.payload) >= probeHeader+idSize:
		t.see(binary.BigEndian.Uint32(p.payload[probeHeader:]), p.flow, sink)
	default:
		t.stray(p.flow, sink)
	}
}

func (t *traffic) acceptProbe(body []byte) error {
	if len(body) < idSize {
		return fmt.Errorf("a probe of %d bytes arrived", len(body))
	}
	t.accept(binary.BigEndian.Uint32(body))
	return nil
}

func (t *traffic) openSource(f family) (err error) {
	from := f.addr(sourceAddr).AsSlice()
	if t.udp[f], err = net.ListenUDP(f.network("udp"), &net.UDPAddr{IP: from, Port: probeSourcePort}); err != nil {
		return err
	}
	t.push(t.udp[f].Close)
	if t.ping[f], err = net.ListenIP(icmp[f].network, &net.IPAddr{IP: from}); err != nil {
		return err
	}
	t.push(serve(t.ping[f], func(message []byte) error {
		if f == ipv4 { // its raw sockets keep the header
			message = message[message[0]&0x0f*4:]
		}
		if len(message) < probeHeader || message[0] != icmp[f].reply {
			return nil
		}
		return t.acceptProbe(message[probeHeader:])
	}))
	return nil
}

func pingFlow(to netip.Addr) fib.Flow {
	f := familyOf(to)
	return fib.Flow{Source: f.addr(sourceAddr), Destination: to, Protocol: icmp[f].protocol}
}

func udpFlow(to netip.Addr) fib.Flow {
	return fib.Flow{
		Source: familyOf(to).addr(sourceAddr), Destination: to,
		Protocol: unix.IPPROTO_UDP, SourcePort: probeSourcePort, DestinationPort: probePort,
	}
}

// send sends one probe of a pingFlow or udpFlow, as soon as the window allows.
func (t *traffic) send(ctx context.Context, flow fib.Flow, want hostSet) error {
	id, err := t.open(ctx, flow, want)
	if err != nil {
		return err
	}
	// Most probes are small, odd and even; one in sixteen is as large as can be.
	size := idSize + int(id%61)
	if id%16 == 0 {
		size = maxProbe
	}
	message := make([]byte, probeHeader+size)
	binary.BigEndian.PutUint32(message[probeHeader:], id)

	f := familyOf(flow.Destination)
	if flow.Protocol == unix.IPPROTO_UDP {
		_, err = t.udp[f].WriteToUDPAddrPort(message[probeHeader:], netip.AddrPortFrom(flow.Destination, probePort))
		return err
	}
	message[0] = icmp[f].request
	setChecksum(message, 2) // the kernel replaces that of ICMPv6
	_, err = t.ping[f].WriteToIP(message, &net.IPAddr{IP: flow.Destination.AsSlice()})
	return err
}

// drain waits until no probe is under way.
func (t *traffic) drain(ctx context.Context) error { return t.wait(ctx, 0) }
