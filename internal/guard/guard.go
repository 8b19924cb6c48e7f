package guard

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// What has no events is polled this often, or as much less often as keeps
	// that to a tenth of the time, down to once in maxPoll.
	minPoll, maxPoll = 100 * time.Millisecond, time.Second
	pollRest         = 10
	// grace is how long a look may take before the guard counts as stalled.
	grace = time.Second
)

// Config configures a [Guard]. Any field may be zero.
type Config struct {
	Waive Kinds
	// MissFIB says that misses ask the kernel's tables without entering its stack.
	MissFIB bool
	// Enter runs a function in the guard's network namespace. It is needed if
	// that is not the process's.
	Enter func(func() error) error
	// Changed gets each verdict that differs from the last, one at a time. The
	// log hears of it only afterwards, since the log may block.
	Changed func(*Verdict)
	Logger  *slog.Logger
}

// Guard keeps watch over one network namespace. Its methods are safe for
// concurrent use.
type Guard struct {
	config   Config
	attached atomic.Pointer[attachments]
	verdict  atomic.Pointer[Verdict]
	due      atomic.Pointer[time.Time] // when the next look should be over

	wake    chan struct{}
	done    chan struct{}
	workers sync.WaitGroup

	mu       sync.Mutex // held through a look
	surveyor *surveyor  // nil once closed
}

// Start watches the namespace of the calling thread, until Close. It delivers
// the first verdict before it returns. It needs CAP_NET_ADMIN.
func Start(config Config) (*Guard, error) {
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	if config.Enter == nil {
		config.Enter = func(f func() error) error { return f() }
	}
	s, err := newSurveyor(config)
	if err != nil {
		return nil, err
	}
	g := &Guard{config: config, surveyor: s, wake: make(chan struct{}, 1), done: make(chan struct{})}
	g.attached.Store(new(attachments))
	g.verdict.Store(new(Verdict))
	g.expect(minPoll)
	g.Sync()
	for _, listen := range s.listeners(g.signal) {
		g.workers.Go(listen)
	}
	g.workers.Go(g.run)
	return g, nil
}

// SetAttached says which devices have the program. It never waits.
func (g *Guard) SetAttached(devices map[int]Attachment) {
	attached := attachments(maps.Clone(devices))
	old := g.attached.Swap(&attached)
	if !maps.EqualFunc(*old, attached, func(a, b Attachment) bool { return a.XDP == b.XDP && slices.Equal(a.Programs, b.Programs) }) {
		g.signal()
	}
}

// Sync returns once the verdict covers all that happened before the call.
// [Config.Changed] may run meanwhile.
func (g *Guard) Sync() { g.look(true) }

// Verdict returns the latest verdict. It never waits.
func (g *Guard) Verdict() *Verdict { return g.verdict.Load() }

// Alive reports whether the guard is making progress. If not, its verdict may
// be out of date. It never waits.
func (g *Guard) Alive() bool { return time.Now().Before(*g.due.Load()) }

// Close ends the watch. A second call does nothing.
func (g *Guard) Close() {
	g.mu.Lock()
	if g.surveyor != nil {
		close(g.done)
		g.surveyor.close()
		g.surveyor = nil
	}
	g.mu.Unlock()
	g.workers.Wait()
}

func (g *Guard) signal() {
	select {
	case g.wake <- struct{}{}:
	default:
	}
}

func (g *Guard) expect(rest time.Duration) {
	due := time.Now().Add(rest + grace)
	g.due.Store(&due)
}

func (g *Guard) run() {
	poll := time.NewTimer(minPoll)
	defer poll.Stop()
	for rest := minPoll; ; poll.Reset(rest) {
		g.expect(rest)
		select {
		case <-g.done:
			return
		case <-g.wake:
			start := time.Now()
			g.look(true)
			// A storm of events gets half of the time at most.
			time.Sleep(min(time.Since(start), minPoll))
		case <-poll.C:
			start := time.Now()
			if full := g.look(false); !full {
				rest = min(max(pollRest*time.Since(start), minPoll), maxPoll)
			}
		}
	}
}

// look reads what has no events and, if asked to or if that is due, all the
// rest. It reports whether it read all.
func (g *Guard) look(all bool) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.surveyor == nil {
		return false
	}
	all = all || g.surveyor.due()
	old, v := g.Verdict(), g.surveyor.survey(all, *g.attached.Load())
	if !v.equal(old) {
		g.verdict.Store(v)
		if g.config.Changed != nil {
			g.config.Changed(v)
		}
		g.log(old.Findings, v.Findings)
	}
	return all
}

func (g *Guard) log(before, after []Finding) {
	for _, f := range missingFrom(before, after) {
		g.config.Logger.Warn("standing aside, because hits would skip what the kernel does", "found", f.What, "for", f.Scope(), "cure", f.Cure())
	}
	for _, f := range missingFrom(after, before) {
		g.config.Logger.Info("a reason to stand aside has gone", "gone", f.What, "for", f.Scope())
	}
}

// missingFrom returns those of the candidates that are not among the findings.
func missingFrom(findings, candidates []Finding) []Finding {
	has := map[Finding]bool{}
	for _, f := range findings {
		has[f] = true
	}
	return slices.DeleteFunc(slices.Clone(candidates), func(f Finding) bool { return has[f] })
}
