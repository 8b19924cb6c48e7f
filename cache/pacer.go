package cache

import (
	"math"
	"sync"
	"time"

	"github.com/hotfib/hotfib/cache/internal/engine"
)

const (
	// The hit ratio is judged over windows of at least this time and so many samples.
	window, windowSamples = 500 * time.Millisecond, 200
	// fall is how far it must be below the plan's to mean that traffic has moved.
	fall = 0.05
	// warmUp is how long after that, or after the first demand, the plan is
	// renewed whenever the demand to plan from has doubled.
	warmUp = 10 * time.Second
	// A plan for a trickle is like one for no demand. It is outgrown when
	// destinations that come again have had so many times its weight.
	outgrown = 16
	// maxLost is the share of the demand that route changes may turn into misses.
	maxLost = 0.01

	// Early refreshes may plan for this share of the time, and save up this much.
	earlyShare   = 0.1
	earlySavings = 5 * time.Second
)

// pacer decides when the plan is too far from the facts to wait for the interval.
type pacer struct {
	mu      sync.Mutex
	paused  bool // during a refresh
	plan    outcome
	changes uint64  // the count of route changes when planning began
	since   float64 // the demand since then
	again   float64 // the part of it for known destinations
	latest  uint64  // the count of route changes a tick ago

	opened    time.Time // the window
	seen      engine.Observation
	samples   uint64
	usual     float64 // the hit ratio of the windows before
	warmUntil time.Time
	wanted    bool

	spent   time.Duration // the planning that earlyShare has not yet made up for
	charged time.Time
}

func (p *pacer) pause(changes uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.paused, p.wanted, p.changes, p.since, p.again = true, false, changes, 0, 0
}

func (p *pacer) resume(plan outcome) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.paused, p.plan = false, plan
	p.reopen()
}

// observe hears of one tick: its demand, the count of route changes, and the
// share of the plan that they have cost. If the past has ceased to foretell the
// traffic, it returns the weight that all demand should be shrunk to.
func (p *pacer) observe(seen engine.Observation, samples, changes uint64, lost float64) (shrinkTo float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	quiet := changes == p.latest
	p.latest = changes
	p.since += seen.All
	p.again += seen.Repeated
	if p.paused {
		return 0
	}
	// A table that is still loading is planned for each time that it has doubled.
	changed := float64(changes - p.changes)
	if lost > maxLost || changed > float64(p.plan.routes) || quiet && changed > float64(p.plan.routes)/10 {
		p.wanted = true
	}
	if p.plan.weight == 0 && p.since > 0 || p.again > outgrown*p.plan.weight {
		p.wanted, p.warmUntil = true, now.Add(warmUp)
	}
	// The first plan may have caught the first few samples.
	if p.warmUntil.IsZero() && p.since > 0 {
		p.warmUntil = now.Add(warmUp)
	}
	p.seen.All += seen.All
	p.seen.Repeated += seen.Repeated
	p.seen.RepeatedHits += seen.RepeatedHits
	p.samples += samples
	if now.Sub(p.opened) < window {
		return 0
	}
	if now.Before(p.warmUntil) && p.since >= p.plan.weight {
		p.wanted = true
	}
	if p.fallen() {
		shrinkTo = p.seen.All / 4
		p.plan.weight, p.since, p.again, p.warmUntil = p.seen.All, 0, 0, now.Add(warmUp)
		p.reopen()
	}
	return shrinkTo
}

// fallen judges the window, and opens the next unless the hit ratio has fallen or
// more samples are needed to tell.
//
// Only destinations that come again count, or a scan would pass for new traffic.
// A plan from few samples fits them far better than it will the next, so what
// has been usual counts if that is lower.
func (p *pacer) fallen() bool {
	samples := float64(p.samples) * p.seen.Repeated / p.seen.All
	if !(samples >= windowSamples) {
		return false
	}
	ratio, expected := p.seen.RepeatedHits/p.seen.Repeated, min(p.plan.hitRatio, p.usual)
	noise := 4 * math.Sqrt(expected*(1-expected)/samples)
	switch {
	case ratio < expected-fall-noise:
		p.usual = ratio
		return true
	case ratio < expected-fall:
		return false
	case ratio > p.usual:
		p.usual += (ratio - p.usual) / 3
	default:
		p.usual += (ratio - p.usual) / 8
	}
	p.reopen()
	return false
}

func (p *pacer) reopen() { p.opened, p.seen, p.samples = time.Now(), engine.Observation{}, 0 }

// due reports whether an early refresh is wanted, and there is time for it.
func (p *pacer) due() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.settle()
	return p.wanted && p.spent < earlySavings
}

// charge counts the time that an early refresh has spent planning.
func (p *pacer) charge(planning time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.settle()
	p.spent += planning
}

func (p *pacer) settle() {
	now := time.Now()
	p.spent = max(p.spent-time.Duration(earlyShare*float64(now.Sub(p.charged))), 0)
	p.charged = now
}
