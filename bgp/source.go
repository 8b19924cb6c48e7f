package bgp

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/hotfib/hotfib/fib"
)

const (
	// quietTime stands in for End-of-RIB, which not every router sends.
	quietTime = 5 * time.Second
	// catchUpTime bounds the wait for a pause in the updates after a load.
	catchUpTime = time.Second
	// applyTime is how long a batch may take before the caches' leases start to run out.
	applyTime = 100 * time.Millisecond
	// maxBatch bounds the changes that wait for one call of Apply.
	maxBatch = 4096
	// maxGateways bounds the memory for next hops. Routes to any more are never hits.
	maxGateways = 1 << 16
)

// source keeps the table equal to the router's routes.
type source struct {
	config    Config
	peer      *peer
	malformed warner
}

func (s *source) suspend(reason error) error {
	// The reason is not wrapped, so that nobody takes a session's error for their own.
	return s.config.Table.Suspend(fmt.Errorf("no routes from the router %v: %s", s.config.Router, reason.Error()))
}

// follow reads an established session until it fails.
func (s *source) follow(ctx context.Context, session *session) error {
	if err := s.suspend(errors.New("its table is still arriving")); err != nil {
		return refuseRoutes(err)
	}
	r := receiver{source: s, session: session, actions: map[hop]fib.Action{}}
	if err := r.load(ctx); err != nil {
		return err
	}
	if err := r.catchUp(ctx); err != nil {
		return err
	}
	if err := s.config.Table.Resume(); err != nil {
		return refuseRoutes(err)
	}
	for {
		if err := r.applyBatch(ctx, time.Time{}); err != nil {
			return err
		}
	}
}

func refuseRoutes(err error) error {
	return notify(codec.BGP_ERROR_CEASE, codec.BGP_ERROR_SUB_OUT_OF_RESOURCES, nil, "the table failed: "+err.Error())
}

// receiver is the state of one session with the router.
type receiver struct {
	*source
	session *session
	update  update
	changes []fib.Change
	actions map[hop]fib.Action
}

// hop is what decides a route's action.
type hop struct {
	gateway netip.Addr
	usable  bool
}

// collect gathers the router's whole table. Meanwhile the table keeps the
// routes of the last session, for people to look at.
func (r *receiver) collect(ctx context.Context) (*arrivals, error) {
	arrived := newArrivals()
	// Quiet counts only from the first UPDATE: a router that has just started
	// may think for a long while before it sends any.
	var quiet time.Time
	for awaited := r.session.terms.carries & (ipv4 | ipv6); awaited != 0; {
		isUpdate, err := r.read(ctx, quiet)
		if errors.Is(err, errQuiet) {
			break
		}
		if err != nil {
			return nil, err
		}
		if !isUpdate {
			continue
		}
		for _, c := range r.changes {
			arrived.apply(c)
		}
		if err := r.count(len(arrived.routes)); err != nil {
			return nil, err
		}
		r.changes, quiet = r.changes[:0], time.Now().Add(quietTime)
		awaited &^= r.update.endOfRIB
	}
	return arrived, nil
}

// load swaps the router's whole table in, and logs what it is like.
func (r *receiver) load(ctx context.Context) error {
	start := time.Now()
	arrived, err := r.collect(ctx)
	if err != nil {
		return err
	}
	total, usable := len(arrived.routes), arrived.usable()
	if err := arrived.replace(r.config.Table); err != nil {
		return refuseRoutes(err)
	}
	r.config.Logger.Info("loaded the router's table", "peer", r.peer.addr, "routes", total, "time", time.Since(start).Round(time.Millisecond))
	if usable < total-usable {
		r.config.Logger.Warn("most routes can never be hits: the router must pass on their real next hops, and not its own address",
			"peer", r.peer.addr, "routes", total, "usable", usable)
	}
	return nil
}

// catchUp applies what has arrived during the bulk load, and learns if the
// session has ended meanwhile.
func (r *receiver) catchUp(ctx context.Context) error {
	for start := time.Now(); time.Since(start) < catchUpTime; {
		err := r.applyBatch(ctx, time.Now())
		if errors.Is(err, errQuiet) {
			break
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// applyBatch waits for a message, and applies it with those that came behind it.
func (r *receiver) applyBatch(ctx context.Context, until time.Time) error {
	r.changes = r.changes[:0]
	for more := true; more; more = r.session.ready() && len(r.changes) < maxBatch {
		if _, err := r.read(ctx, until); err != nil {
			return err
		}
	}
	if len(r.changes) == 0 {
		return nil
	}
	// This is the only place where a live session can get stuck.
	r.config.Table.Vouch(applyTime)
	defer r.config.Table.Vouch(0)
	if err := r.config.Table.Apply(r.changes...); err != nil {
		return refuseRoutes(err)
	}
	return r.count(r.config.Table.Len())
}

// count publishes the number of routes, and holds it to the limit.
func (r *receiver) count(routes int) error {
	if routes > r.config.MaxRoutes {
		// RFC 4486 lets the message name one family and its limit; ours is for both.
		family := codec.RF_IPv4_UC
		if r.session.terms.carries&ipv4 == 0 {
			family = codec.RF_IPv6_UC
		}
		data := binary.BigEndian.AppendUint32([]byte{0, byte(family.Afi()), family.Safi()}, uint32(r.config.MaxRoutes))
		return notify(codec.BGP_ERROR_CEASE, codec.BGP_ERROR_SUB_MAXIMUM_NUMBER_OF_PREFIXES_REACHED, data,
			fmt.Sprintf("the router sent more than the limit of %d routes", r.config.MaxRoutes))
	}
	r.peer.record(func(s *PeerStats) { s.Routes = routes })
	return nil
}

// read reads one message and, if it is an UPDATE, appends to r.changes. A
// ROUTE-REFRESH needs no answer, since the router gets no routes.
func (r *receiver) read(ctx context.Context, until time.Time) (isUpdate bool, err error) {
	m, err := r.session.next(ctx, until)
	if err != nil || m.kind != codec.BGP_MSG_UPDATE {
		return false, err
	}
	u := &r.update
	if err := u.decode(m.body, r.session.terms); err != nil {
		return false, err
	}
	r.peer.record(func(s *PeerStats) { s.Updates++ })
	if u.malformed != nil {
		r.peer.record(func(s *PeerStats) { s.Malformed++ })
		r.malformed.warn("an UPDATE is malformed, so its prefixes take the slow path", r.peer.addr, u.malformed)
	}
	// Withdrawals go first: a prefix in both lists is announced.
	for _, prefix := range u.withdrawn {
		r.changes = append(r.changes, fib.Change{Prefix: prefix})
	}
	for _, reach := range u.announced {
		if len(reach.prefixes) == 0 {
			continue
		}
		// A malformed route is kept as one that never hits. If it were withdrawn,
		// its cover would answer for it, while the router may well still use it.
		usable := u.ordinary && kindOfRoute(reach.prefixes[0].Addr(), reach.gateway) != 0
		action := r.action(hop{reach.gateway, usable})
		for _, prefix := range reach.prefixes {
			r.changes = append(r.changes, fib.Change{Prefix: prefix, Action: action})
		}
	}
	return true, nil
}

func (r *receiver) action(h hop) fib.Action {
	action, known := r.actions[h]
	switch {
	case known:
		return action
	case !isHost(h.gateway) || len(r.actions) == maxGateways:
		return fib.Unsupported.Action()
	case h.usable && r.config.worthASlot(h.gateway):
		action = fib.Via(fib.NextHop{Gateway: h.gateway})
	default:
		action = fib.Unsupported.Action(fib.NextHop{Gateway: h.gateway})
	}
	r.actions[h] = action
	return action
}
