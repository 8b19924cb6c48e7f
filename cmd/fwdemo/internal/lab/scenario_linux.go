package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/hotfib/hotfib/fib"
)

// A scenario changes a router's routes, and sends traffic that knows from a
// model of them where it should arrive.
type scenario struct {
	*traffic
	network *network
	// change returns once the router forwards by the new route.
	change func(context.Context, fib.Change) error
	// exactMember is set if every path picks a multipath member by
	// [fib.Flow.Hash]. The kernel has a hash of its own.
	exactMember bool

	model                  map[netip.Prefix]hostSet
	tcpBytes, routeChanges int
}

func (s *scenario) apply(ctx context.Context, routes ...route) error {
	if s.model == nil {
		s.model = make(map[netip.Prefix]hostSet)
	}
	for _, r := range routes {
		for _, f := range families {
			c := s.network.changeFor(r, f)
			if err := s.change(ctx, c); err != nil {
				return err
			}
			if s.model[c.Prefix] = r.to; r.withdrawn {
				delete(s.model, c.Prefix)
			}
		}
	}
	return nil
}

func (n *network) changeFor(r route, f family) fib.Change {
	if r.withdrawn {
		return fib.Change{Prefix: f.prefix(r.prefix)}
	}
	return fib.Change{Prefix: f.prefix(r.prefix), Action: n.action(r.to, f)}
}

// want returns the sinks that a flow may reach.
func (s *scenario) want(flow fib.Flow) hostSet {
	longest, to := -1, blackhole
	for prefix, hosts := range s.model {
		if prefix.Bits() > longest && prefix.Contains(flow.Destination) {
			longest, to = prefix.Bits(), hosts
		}
	}
	if s.exactMember && len(to.members()) > 1 {
		hop := s.network.action(to, familyOf(flow.Destination)).Pick(flow.Hash())
		member, _ := s.network.hostOn(hop.Interface)
		return via(member)
	}
	return to
}

// sendRound sends a ping and a datagram of each family to every destination of
// a round. The last of them are still under way when it returns.
func (s *scenario) sendRound(ctx context.Context, round int) error {
	for _, addr := range destinations(round) {
		for _, f := range families {
			for _, flow := range [...]fib.Flow{pingFlow(f.addr(addr)), udpFlow(f.addr(addr))} {
				if err := s.send(ctx, flow, s.want(flow)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// deliverRound is sendRound, and waits for the last probes too.
func (s *scenario) deliverRound(ctx context.Context, round int) error {
	if err := s.sendRound(ctx, round); err != nil {
		return err
	}
	return s.drain(ctx)
}

// play runs the whole scenario. A round changes a route and sends traffic at
// once, then sends it again during a refresh and a TCP transfer.
func (s *scenario) play(ctx context.Context, refresh func(context.Context) error) (err error) {
	if err := s.apply(ctx, firstRoutes()...); err != nil {
		return err
	}
	tcp, err := newStreams(ctx, s.network)
	if err != nil {
		return err
	}
	defer func() { s.tcpBytes, err = tcp.transferred, errors.Join(err, tcp.close()) }()

	for round := range 1 + len(changes) {
		if round > 0 {
			if err := s.apply(ctx, changes[round-1]); err != nil {
				return err
			}
			s.routeChanges += len(families)
		}
		deliver := func() error { return s.deliverRound(ctx, round) }
		if err := deliver(); err != nil {
			return err
		}
		if err := together(deliver, tcp.transfer, func() error { return refresh(ctx) }); err != nil {
			return err
		}
	}
	return nil
}

// awaitFastPath sends to every sink, in both families, until hits shows that the cache
// forwards there. A router that left it all to the slow path would otherwise pass.
func (s *scenario) awaitFastPath(ctx context.Context, hits func() uint64) error {
	for sink := source + 1; sink <= sinks; sink++ {
		for _, f := range families {
			if err := s.awaitHits(ctx, udpFlow(f.addr(streamAddr(sink))), hits); err != nil {
				return err
			}
		}
	}
	return nil
}

// burst is more packets than the odd acknowledgement could account for.
const burst = 16

func (s *scenario) awaitHits(ctx context.Context, flow fib.Flow, hits func() uint64) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		before := hits()
		if err := s.deliverBurst(ctx, flow); err != nil || hits()-before >= burst {
			return err
		}
	}
	return fmt.Errorf("packets to %v arrive, but the cache does not forward them", flow.Destination)
}

func (s *scenario) deliverBurst(ctx context.Context, flow fib.Flow) error {
	for range burst {
		if err := s.send(ctx, flow, s.want(flow)); err != nil {
			return err
		}
	}
	return s.drain(ctx)
}

// together runs the jobs at once, waits for them all and joins their errors.
func together(jobs ...func() error) (err error) {
	results := make(chan error)
	for _, job := range jobs {
		go func() { results <- job() }()
	}
	for range jobs {
		err = errors.Join(err, <-results)
	}
	return err
}
