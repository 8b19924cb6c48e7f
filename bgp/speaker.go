package bgp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/hotfib/hotfib/internal/cidr"
)

const (
	// maxFarewells bounds the connections that stay open for a moment after
	// their last message.
	maxFarewells = 32
	acceptPause  = 100 * time.Millisecond
)

var errStopping = notify(codec.BGP_ERROR_CEASE, codec.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN, nil, "the speaker has stopped")

// Speaker waits for its peers to connect, and holds their sessions.
//
// Make one with [Listen]; the zero Speaker is not usable. All methods are safe
// for concurrent use.
type Speaker struct {
	config   Config
	listener net.Listener
	peers    []*peer
	source   *source // nil without a router
	backend  *Backend

	refused   atomic.Uint64
	refusals  warner
	farewells chan struct{}

	alive   context.Context
	stop    context.CancelCauseFunc
	running sync.Mutex     // held by Run
	tasks   sync.WaitGroup // what Run waits for: connections, and messages to the log
}

// Listen opens a TCP address such as ":179", and suspends the table. Peers are
// served from when [Speaker.Run] is called.
func Listen(address string, config Config) (*Speaker, error) {
	config, err := config.resolved()
	if err != nil {
		return nil, fmt.Errorf("bgp: %w", err)
	}
	var options net.ListenConfig
	options.SetMultipathTCP(false) // it has no MD5
	if config.Key != "" {
		options.Control = func(network, _ string, socket syscall.RawConn) error {
			return requireMD5(socket, network == "tcp6", config.peers(), config.Key)
		}
	}
	listener, err := options.Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("bgp: %w", err)
	}
	s, err := newSpeaker(listener, config)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("bgp: %w", err), listener.Close())
	}
	return s, nil
}

func newSpeaker(listener net.Listener, config Config) (*Speaker, error) {
	s := &Speaker{config: config, listener: listener, farewells: make(chan struct{}, maxFarewells)}
	s.refusals = warner{log: config.Logger, tasks: &s.tasks}
	for _, addr := range config.peers() {
		s.peers = append(s.peers, newPeer(addr))
	}
	if config.Table != nil {
		s.source = &source{config: config, peer: s.peers[0], malformed: warner{log: config.Logger, tasks: &s.tasks}}
		if err := s.source.suspend(errors.New("it has not connected")); err != nil {
			return nil, err
		}
	}
	s.backend = newBackend(config)
	s.alive, s.stop = context.WithCancelCause(context.Background())
	return s, nil
}

// Addr returns the address that the speaker listens on.
func (s *Speaker) Addr() net.Addr { return s.listener.Addr() }

// Backend returns the one backend that stands for all the switches.
func (s *Speaker) Backend() *Backend { return s.backend }

// Run serves the peers until ctx ends or [Speaker.Close] is called. It then
// ends every session, leaves the speaker closed and returns nil. A session that
// fails does not stop it: the reason goes to the logger and to [Stats], and the
// peer may connect again. If the speaker was closed before, the error wraps
// [net.ErrClosed].
func (s *Speaker) Run(ctx context.Context) error {
	s.running.Lock()
	defer s.running.Unlock()
	if s.alive.Err() != nil {
		return fmt.Errorf("bgp: %w", net.ErrClosed)
	}
	defer context.AfterFunc(ctx, s.shutDown)()
	defer s.tasks.Wait()
	for {
		conn, err := s.listener.Accept()
		switch {
		case err == nil:
			s.tasks.Go(func() { s.serve(conn) })
		case s.alive.Err() != nil:
			return nil
		default: // most likely out of file descriptors, which must not cost the sessions
			s.refusals.warn("cannot accept a BGP connection", netip.Addr{}, err)
			time.Sleep(acceptPause)
		}
	}
}

// Close stops listening, and returns once every session has ended. The switches
// then drop their entries, and the table stays suspended.
func (s *Speaker) Close() error {
	s.shutDown()
	s.running.Lock()
	defer s.running.Unlock()
	return nil
}

func (s *Speaker) shutDown() {
	s.stop(errStopping)
	_ = s.listener.Close() // fails only if it was closed before
}

// serve deals with one connection, from its first byte to its last.
func (s *Speaker) serve(conn net.Conn) {
	session := newSession(conn)
	remote, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	addr := cidr.Addr(remote.Addr())
	index := slices.IndexFunc(s.peers, func(p *peer) bool { return p.addr == addr })

	var err error
	switch {
	case index < 0:
		err = s.refuse(addr, codec.BGP_ERROR_SUB_CONNECTION_REJECTED, "it is not among the peers")
	case !s.peers[index].claim(s.alive):
		err = s.refuse(addr, codec.BGP_ERROR_SUB_CONNECTION_COLLISION_RESOLUTION, "it has a session already")
	default:
		p := s.peers[index]
		err = s.converse(p, session)
		p.down(err)
		p.release()
		if !errors.Is(err, errStopping) {
			// Deferred, so that a log that blocks cannot keep the connection open.
			defer s.config.Logger.Warn("BGP session down", "peer", addr, "reason", err)
		}
	}

	select {
	case s.farewells <- struct{}{}:
		session.close(err, true)
		<-s.farewells
	default:
		session.close(err, false)
	}
}

func (s *Speaker) refuse(addr netip.Addr, subcode uint8, why string) error {
	err := notify(codec.BGP_ERROR_CEASE, subcode, nil, why)
	s.refused.Add(1)
	s.refusals.warn("refused a BGP connection", addr, err)
	return err
}

// converse holds a session with p, and returns why it ended.
func (s *Speaker) converse(p *peer, session *session) error {
	ctx, end := context.WithCancelCause(s.alive)
	var tasks sync.WaitGroup
	tasks.Go(func() {
		<-ctx.Done()
		session.interrupt()
	})
	defer tasks.Wait()
	defer end(nil)

	isRouter := p.addr == s.config.Router
	if err := session.open(ctx, s.config, isRouter); err != nil {
		return err
	}
	s.tasks.Go(func() { s.logEstablished(p.addr, session.terms) }) // the session must not wait for the log

	out := sender{session: session, peer: p, maxLag: s.config.MaxLag}
	if isRouter {
		p.up(nil)
		tasks.Go(func() { end(out.run(ctx)) })
		end(s.source.follow(ctx, session))
		if err := s.source.suspend(context.Cause(ctx)); err != nil {
			return errors.Join(context.Cause(ctx), err)
		}
		return context.Cause(ctx)
	}
	out.feed = s.backend.attach(session.terms.carries)
	defer s.backend.detach(out.feed)
	p.up(out.feed)
	tasks.Go(func() { end(out.run(ctx)) })
	end(hearSwitch(ctx, session, out.feed))
	return context.Cause(ctx)
}

func (s *Speaker) logEstablished(addr netip.Addr, t terms) {
	s.config.Logger.Info("BGP session up", "peer", addr, "carries", t.carries.String(), "hold_time", t.hold)
	if t.hold == 0 {
		s.config.Logger.Warn("the peer has turned the hold timer off, so stale routes can outlast a failure at either end", "peer", addr)
	}
}

// hearSwitch reads what a switch sends. Its routes are of no use to us.
func hearSwitch(ctx context.Context, session *session, f *feed) error {
	var ignored update
	for {
		m, err := session.next(ctx, time.Time{})
		switch {
		case err != nil:
			return err
		case m.kind == codec.BGP_MSG_ROUTE_REFRESH:
			f.resend(m.refreshes())
		case m.kind == codec.BGP_MSG_UPDATE:
			if err := ignored.decode(m.body, session.terms); err != nil {
				return err
			}
		}
	}
}
