package kernel

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// Family selects the address families to mirror. The zero Family is both.
type Family uint8

// The families that can be mirrored alone.
const (
	IPv4 Family = 4
	IPv6 Family = 6
)

// Config configures a [Mirror]. It is a plain value, and the zero Config is
// ready.
type Config struct {
	// Interfaces names the interfaces whose incoming packets the caches
	// forward, by any of their names. No route is used for them that the kernel
	// would not use. One that is deleted and made again still counts.
	// Empty means every interface that is up, except loopback.
	Interfaces []string
	// Family leaves out the other family's routes, rules and settings.
	Family Family
	// ReceiveBuffer is the size in bytes of the socket buffer for events. Zero
	// means 32 MiB. Without CAP_NET_ADMIN, net.core.rmem_max caps it. An
	// overflow costs a dump, during which the table is suspended.
	ReceiveBuffer int
	// Logger hears why the table is suspended, and when it resumes. Nil is silent.
	Logger *slog.Logger
}

const defaultReceiveBuffer = 32 << 20

var (
	errStarting = errors.New("kernel: the routes have not been read yet")
	errStopped  = errors.New("kernel: the mirror has stopped")
)

// Mirror keeps a table equal to the kernel's. Make one with [NewMirror]; the
// zero Mirror is not usable. Its methods are safe for concurrent use.
type Mirror struct {
	follower *follower
	done     chan struct{} // closed once the sockets are

	mu     sync.Mutex
	stop   context.CancelFunc // set by the first Run or Close
	unseen requests
}

// requests are the calls that wait for the follower.
type requests struct {
	waiters   []chan struct{} // of Sync
	questions []question      // of Explain
}

type question struct {
	prefix netip.Prefix
	answer chan string // with room for it
}

// An objection is a setting of the kernel's for which a family cannot hit.
type objection struct{ reason, cure string }

func (o *objection) Error() string { return "kernel: " + o.reason }
func (o *objection) Cure() string  { return o.cure }

// objections has the one that [Mirror.Objection] returns, for each family.
type objections struct{ ipv4, ipv6 atomic.Pointer[objection] }

func (o *objections) of(family Family) *atomic.Pointer[objection] {
	if family == IPv4 {
		return &o.ipv4
	}
	return &o.ipv6
}

// NewMirror returns a mirror of the network namespace of the calling thread,
// whichever goroutine runs it later. It suspends the table, which stays so
// until [Mirror.Run] has read the kernel's routes.
//
// The mirror owns the table: it removes the routes that the kernel lacks, and
// nothing else may change, suspend or resume it. On systems other than Linux
// the error is [errors.ErrUnsupported].
func NewMirror(table *fib.Table, config Config) (*Mirror, error) {
	switch {
	case table == nil:
		return nil, errors.New("kernel: the table is nil")
	case config.Family != 0 && config.Family != IPv4 && config.Family != IPv6:
		return nil, fmt.Errorf("kernel: unknown family %d", config.Family)
	case config.ReceiveBuffer < 0 || config.ReceiveBuffer > math.MaxInt32/2:
		return nil, fmt.Errorf("kernel: a receive buffer of %d bytes is not between 0 and 1 GiB", config.ReceiveBuffer)
	}
	if config.ReceiveBuffer == 0 {
		config.ReceiveBuffer = defaultReceiveBuffer
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	f, err := newFollower(table, config)
	if err != nil {
		return nil, fmt.Errorf("kernel: %w", err)
	}
	return &Mirror{follower: f, done: make(chan struct{})}, nil
}

// Run follows the kernel until ctx ends or [Mirror.Close] is called. It outlasts
// every fault by suspending the table and reading the routes again.
//
// It leaves the table suspended and the mirror closed, and returns nil unless a
// watcher of the table failed to suspend. A mirror runs only once.
func (m *Mirror) Run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if !m.claim(cancel) {
		return errors.New("kernel: the mirror has already been run or closed")
	}
	defer close(m.done)
	defer context.AfterFunc(ctx, m.follower.wake)()
	m.follower.run(ctx, m.takeRequests)
	return m.follower.close()
}

// Sync waits until the table holds all that the kernel did before the call, with
// no prefix in doubt. It needs [Mirror.Run] to be running, or about to. The table
// may still be suspended because of policy rules or forwarding settings.
func (m *Mirror) Sync(ctx context.Context) error {
	synced := make(chan struct{})
	m.mu.Lock()
	m.unseen.waiters = append(m.unseen.waiters, synced)
	m.mu.Unlock()
	m.follower.wake()
	_, err := await(ctx, m, synced)
	return err
}

// Explain says why the table's route for a prefix is [fib.Unsupported], or
// returns "" if it is not. The wording is for people, and may change. It needs
// [Mirror.Run] to be running, and waits for a dump that is under way.
func (m *Mirror) Explain(ctx context.Context, prefix netip.Prefix) (string, error) {
	prefix, err := cidr.Prefix(prefix)
	if err != nil {
		return "", fmt.Errorf("kernel: %w", err)
	}
	answer := make(chan string, 1)
	m.mu.Lock()
	m.unseen.questions = append(m.unseen.questions, question{prefix, answer})
	m.mu.Unlock()
	m.follower.wake()
	return await(ctx, m, answer)
}

func await[T string | struct{}](ctx context.Context, m *Mirror, c <-chan T) (none T, err error) {
	select {
	case value := <-c:
		return value, nil
	case <-m.done:
		return none, errStopped
	case <-ctx.Done():
		return none, fmt.Errorf("kernel: waiting for the mirror: %w", context.Cause(ctx))
	}
}

// Objection returns the policy rule or forwarding setting for which the routes
// of one family are [fib.Unsupported] while the other's are in use, or nil. It
// never waits.
//
// This error, and such a reason for suspending the table, has a method
// Cure() string that says what to do about it.
func (m *Mirror) Objection(family Family) error {
	if o := m.follower.objections.of(family).Load(); o != nil && (family == IPv4 || family == IPv6) {
		return o
	}
	return nil
}

// Close stops the mirror, if it is running, and releases its sockets. The table
// keeps its routes and stays suspended. Further calls do nothing.
func (m *Mirror) Close() error {
	if m.claim(func() {}) {
		defer close(m.done)
		return m.follower.close()
	}
	m.stop()
	<-m.done
	return nil
}

// claim reports whether the caller is the first to take the follower.
func (m *Mirror) claim(stop context.CancelFunc) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stop != nil {
		return false
	}
	m.stop = stop
	return true
}

func (m *Mirror) takeRequests() requests {
	m.mu.Lock()
	defer m.mu.Unlock()
	unseen := m.unseen
	m.unseen = requests{}
	return unseen
}
