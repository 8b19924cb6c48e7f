package ebpf

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/guard"
	"github.com/hotfib/hotfib/internal/xdp"
)

const (
	// tick is how often the settings that have no event are read.
	tick = 100 * time.Millisecond
	// watchedAtOnce is the most links whose settings are read in one tick.
	watchedAtOnce = 32
	// probeTicks is how often neighbours that are stale or missing get probed,
	// and how soon a failure to read the kernel's state is retried.
	probeTicks = 10
	// rereadTicks is how often all links and neighbours are read again.
	rereadTicks = 50
	// stalled is how long a follower may go without a tick before what it has
	// written counts as out of date.
	stalled = time.Second
)

// A follower keeps the datapath's ports and adjacencies equal to the links and
// neighbours of one network namespace, and the programs on their interfaces.
//
// An event only says what to read again, and is never applied itself. So events
// that come late, out of order or not at all cannot leave an old state behind.
type follower struct {
	path       *xdp.Datapath
	logger     *slog.Logger
	missDevice string

	linksChanged chan struct{}
	eventsLost   chan struct{}
	done         chan struct{}
	workers      sync.WaitGroup

	logging  sync.Mutex // held while the logger is called, which may block
	lastTick atomic.Pointer[time.Time]

	mu      sync.Mutex // released by unlock
	lines   []func()   // for the log
	closed  bool
	kernel  connection
	guard   *guard.Guard
	verdict *guard.Verdict
	blind   bool // the last reading failed, and all ports are off

	devices          map[int]*device // by ifindex, like the other maps
	watched          map[int]bool    // the links that packets come by or leave by
	settings         settings
	subnets          []subnet
	localRoutes      []netip.Prefix
	localRoutesStale bool
	guests           map[int][]*device
	guestsStale      bool

	requests    []*request
	attachments map[int]*attachment
	tc          tcProgram

	gateways map[hopAddr]*gateway // by what the next hop says
	byAddr   map[netip.Addr][]*gateway
}

// start returns the guard whose verdicts it obeys. The caller closes that first.
func (f *follower) start(path *xdp.Datapath, config Config) (*guard.Guard, error) {
	f.path, f.missDevice = path, config.MissDevice
	f.logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	f.linksChanged, f.eventsLost, f.done = make(chan struct{}, 1), make(chan struct{}, 1), make(chan struct{})
	f.watched, f.attachments = map[int]bool{}, map[int]*attachment{}
	f.gateways, f.byAddr = map[hopAddr]*gateway{}, map[netip.Addr][]*gateway{}
	f.verdict, f.localRoutesStale = new(guard.Verdict), true
	if err := f.kernel.open(); err != nil {
		return nil, err
	}
	if err := f.kernel.removeStaleFilters(); err != nil {
		f.logger.Warn("cannot remove the filters that an earlier process left", "error", err)
	}
	if err := f.readLinks(); err != nil {
		return nil, err
	}
	if f.missDevice != "" {
		switch d := f.deviceNamed(f.missDevice); {
		case d == nil:
			return nil, fmt.Errorf("the miss device %q: %w", f.missDevice, errNoInterface)
		case !d.redirectable():
			return nil, fmt.Errorf("the miss device %q is not an Ethernet device, bond, veth or TAP", f.missDevice)
		}
	}
	g, err := guard.Start(guard.Config{
		Waive: guard.Kinds(config.Waive), MissFIB: config.Miss == MissFIB,
		Enter: f.kernel.inNamespace, Changed: f.obey, Logger: f.logger,
	})
	if err != nil {
		return nil, err
	}
	f.guard = g
	f.beat()
	handlers := []func(syscall.NetlinkMessage){f.linkEvent, f.routeEvent, func(syscall.NetlinkMessage) { signal(f.linksChanged) }}
	for i, socket := range f.kernel.events {
		f.workers.Go(func() { f.listen(socket, handlers[i]) })
	}
	f.workers.Go(f.maintain)
	return g, nil
}

// detach takes the programs off, and waits for no logger.
func (f *follower) detach() (err error) {
	f.locked(func() {
		f.closed = true
		close(f.done)
		for _, a := range f.attachments {
			err = errors.Join(err, a.close())
		}
		err = errors.Join(err, f.tc.close())
	})
	return err
}

func (f *follower) close() error {
	err := f.detach()
	if f.guard != nil {
		f.guard.Close()
	}
	f.mu.Lock()
	f.kernel.close()
	f.mu.Unlock()
	f.workers.Wait()
	return err
}

// locked calls do unless the follower is closed.
func (f *follower) locked(do func()) {
	f.mu.Lock()
	defer f.unlock()
	if !f.closed {
		do()
	}
}

// log keeps a line until unlock, so that a logger that blocks holds up nobody
// but the caller.
func (f *follower) log(level slog.Level, message string, args ...any) {
	if f.logger.Enabled(context.Background(), level) {
		f.lines = append(f.lines, func() { f.logger.Log(context.Background(), level, message, args...) })
	}
}

func (f *follower) unlock() {
	lines := f.lines
	f.lines = nil
	f.mu.Unlock()
	for _, write := range lines {
		f.logging.Lock()
		write()
		f.logging.Unlock()
	}
}

// beat waits for the log, in which a listener may be stuck with events unread.
func (f *follower) beat() {
	f.logging.Lock()
	defer f.logging.Unlock()
	now := time.Now()
	f.lastTick.Store(&now)
}

// alive reports whether the ports and adjacencies are being kept up to date.
func (f *follower) alive() bool { return time.Since(*f.lastTick.Load()) < stalled && f.guard.Alive() }

// obey applies a verdict of the guard.
func (f *follower) obey(v *guard.Verdict) {
	f.locked(func() {
		f.verdict = v
		if !f.blind {
			f.goBlind(f.publish())
		}
	})
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// listen turns the events on a socket into readings.
func (f *follower) listen(socket *nl.NetlinkSocket, handle func(syscall.NetlinkMessage)) {
	for {
		messages, _, err := socket.Receive()
		if err != nil {
			// After an overrun the socket goes on working. Any other error
			// should be the end, but must not make this loop spin if it is not.
			pause := probeTicks * tick
			if errors.Is(err, unix.ENOBUFS) {
				pause = 0
			}
			signal(f.eventsLost)
			select {
			case <-f.done:
				return
			case <-time.After(pause):
			}
		}
		for _, m := range messages {
			handle(m)
		}
	}
}

func (f *follower) linkEvent(m syscall.NetlinkMessage) {
	if addr, ok := neighborEvent(m); ok {
		f.locked(func() { f.neighborChanged(addr) })
		return
	}
	// This is the only sign of a guest that is made in another namespace.
	if m.Header.Type == unix.RTM_NEWLINK && len(m.Data) >= unix.SizeofIfInfomsg {
		ifindex := int(nl.DeserializeIfInfomsg(m.Data).Index)
		f.locked(func() { f.guestsStale = f.guestsStale || f.attachments[ifindex] != nil })
	}
	signal(f.linksChanged)
}

func (f *follower) routeEvent(m syscall.NetlinkMessage) {
	if _, ok := localRoute(m.Data); ok {
		f.locked(func() { f.localRoutesStale = true })
		signal(f.linksChanged)
	}
}

func (f *follower) maintain() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for ticks := 0; ; {
		select {
		case <-f.done:
			return
		case <-f.linksChanged:
			f.locked(func() { f.goBlind(f.readLinks()) })
		case <-f.eventsLost:
			f.locked(func() {
				f.log(slog.LevelWarn, "netlink events were lost; reading links and neighbours again")
				f.guestsStale, f.localRoutesStale = true, true
				f.readAll()
			})
		case <-ticker.C:
			ticks++
			f.locked(func() { f.tick(ticks) })
			f.beat()
		}
	}
}

func (f *follower) tick(ticks int) {
	switch {
	case ticks%rereadTicks == 0, f.blind && ticks%probeTicks == 0:
		// A guest may change or go with no event here.
		for ifindex := range f.attachments {
			f.guestsStale = f.guestsStale || len(f.guests[ifindex]) > 0
		}
		f.retryAttachments()
		f.readAll()
	case !f.blind && f.quietChange():
		f.goBlind(f.readLinks())
	}
	if ticks%probeTicks == 0 {
		f.keepAlive()
	}
}

// quietChange reports a change to the settings that have no event. Of many
// links it reads a random few.
func (f *follower) quietChange() bool {
	left := watchedAtOnce
	for ifindex := range f.watched {
		d := f.devices[ifindex]
		now, err := f.kernel.quiet(d)
		now.peerRunsXDP = f.peerRunsXDP(d)
		if err != nil || now != d.quiet {
			return true
		}
		if left--; left == 0 {
			break
		}
	}
	return f.kernel.sysctls.read() != f.settings
}

func (f *follower) readAll() {
	f.goBlind(f.readLinks())
	for _, g := range f.gateways {
		f.readNeighbor(g)
	}
}

// goBlind has every packet passed after a failed reading, until one succeeds.
func (f *follower) goBlind(err error) {
	if err == nil {
		return
	}
	if !f.blind {
		f.log(slog.LevelError, "cannot read the links; leaving all packets to the kernel", "error", err)
	}
	f.blind = true
	f.path.ShutPorts()
}
