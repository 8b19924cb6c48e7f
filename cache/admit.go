package cache

import (
	"context"
	"fmt"
	"time"

	"github.com/hotfib/hotfib/cache/internal/engine"
)

const (
	// admitStep is the most writes that admission queues at once, since a route
	// change may have to wait for them.
	admitStep = 16
	// minBurst leaves the lowest rate enough writes for one admission.
	minBurst = 6
	// unitSamples is about how many samples the weight of a typical one is taken from.
	unitSamples = 256
	// With admission, old demand is remembered up to so many destinations a slot.
	sparseDemand = 8
)

// admitter is what one admission leaves for the next.
type admitter struct {
	turn  chan struct{} // holds a token during an admission, and guards the fields below
	spent float64       // the writes that the rate has not yet made up for
	last  time.Time
	unit  float64
}

// Admit looks at the demand since its last call, and installs the destinations
// that miss and are worth more than the coldest entries, each as wide as is safe.
// It keeps within [Config.AdmitRate] by the times that it is given.
//
// [Cache.Run] does this ten times a second. Call Admit instead to replay traffic
// in its own time. An error is the backend's, which is then bypassed, or [ErrClosed].
func (c *Cache) Admit(now time.Time) error {
	_, _, err := c.admit(c.alive, now)
	return err
}

// admit also returns what it saw, and in how many samples.
func (c *Cache) admit(ctx context.Context, now time.Time) (seen engine.Observation, samples uint64, err error) {
	a := &c.admitter
	if err := acquire(ctx, a.turn); err != nil {
		return seen, 0, err
	}
	defer func() { <-a.turn }()

	rate := float64(c.config.AdmitRate)
	a.spent, a.last = max(a.spent-rate*max(now.Sub(a.last).Seconds(), 0), 0), now
	drained, samples, lookup := c.recent.drain()
	if samples == 0 {
		return seen, 0, nil
	}
	a.measure(drained, samples)
	if rate > 0 {
		c.demand.sparse.Store(sparseDemand * int64(min(c.capacity.Slots, maxDestinations)))
	}
	on := rate > 0 && !c.off.Load()
	c.locked(func() { seen = c.engine.Observe(drained, max(a.unit, float64(lookup)), on) })

	for on {
		var admitted, expected int
		c.locked(func() { admitted, expected = c.engine.Admit(int(min(max(rate, minBurst)-a.spent, admitStep))) })
		if admitted == 0 {
			break
		}
		c.status.update(func(s *Stats) { s.Admissions += uint64(admitted) })
		writes, err := c.drive(ctx, engine.Repair, 0)
		a.spent += float64(max(writes, expected)) // others may have made some
		if err != nil {
			if ctx.Err() == nil {
				err = fmt.Errorf("cache: admit: %w", err)
				c.report(err)
			}
			return seen, samples, err
		}
	}
	return seen, samples, nil
}

// measure updates the weight of a typical sample.
func (a *admitter) measure(drained []engine.Sample, count uint64) {
	var weight float64
	for _, s := range drained {
		weight += s.Weight
	}
	past := float64(unitSamples)
	if a.unit == 0 {
		past = 0
	}
	a.unit = (a.unit*past + weight) / (past + float64(count))
}
