package cache

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/hotfib/hotfib/cache/plan"
)

const (
	defaultInterval   = 30 * time.Second
	defaultSampleRate = 100
	defaultDecay      = 0.6
	defaultInertia    = 0.35
	defaultAdmitRate  = 500

	maxDestinations = 1 << 26
)

// Config adjusts a [Cache]. The zero Config gives the defaults. [New] copies it.
type Config struct {
	// Planner chooses the entries. The default is [plan.Compact]. To it, every
	// route that cannot be a hit and every excluded prefix is [fib.Unsupported].
	Planner plan.Planner
	// Interval is the time between the refreshes of [Cache.Run]. The default
	// is 30 seconds.
	Interval time.Duration
	// PlanTimeout ends the planner's context. A planner that has not returned
	// a second later fails the refresh. The default is 30 seconds.
	PlanTimeout time.Duration
	// MaxWrites limits the writes of one refresh, which then makes the most
	// valuable changes first, with a barrier after each. Repairs after route
	// changes are never held back. Zero means no limit.
	MaxWrites int
	// AdmitRate limits the writes a second that go into admission between
	// refreshes: see [Cache.Admit]. A second's worth may come at once. The
	// default is 500, and a negative rate turns admission off. With MaxWrites
	// the default is off, and then [Cache.Run] does not refresh early for new
	// traffic either.
	AdmitRate int

	// SampleRate makes one lookup in so many count as demand. The default is
	// 100, and a negative rate records none. Whatever the rate, the first
	// thousand or so lookups after a refresh all count, so that light traffic
	// is seen in full.
	SampleRate int
	// MaxDestinations bounds the destinations that are remembered, at 25 bytes
	// each, allocated at the start. Light ones merge to make room, and heavy
	// ones stay. The default is 100 for each slot, but from 4,096 to 2^20; the
	// most is 2^26.
	MaxDestinations int
	// Decay is the share of past demand that each refresh forgets, up to 1,
	// which plans for the last interval alone. The default is 0.6. An interval
	// without traffic forgets nothing.
	Decay float64
	// Inertia favours the installed entries, so that sampling noise does not
	// rewrite the backend: see [plan.Problem]. The default is 0.35, the most is
	// 1, and a negative value plans afresh each time.
	Inertia float64

	// Logger hears of errors and bypasses, and of refreshes at debug level.
	// Nil logs nothing.
	Logger *slog.Logger
}

// resolved returns the config with the defaults filled in.
func (c Config) resolved(capacity plan.Capacity) (Config, error) {
	switch {
	case capacity.Validate() != nil:
		return c, fmt.Errorf("the backend's capacity %+v is negative", capacity)
	case c.Interval < 0:
		return c, fmt.Errorf("negative Interval %v", c.Interval)
	case c.PlanTimeout < 0:
		return c, fmt.Errorf("negative PlanTimeout %v", c.PlanTimeout)
	case c.MaxWrites < 0:
		return c, fmt.Errorf("negative MaxWrites %d", c.MaxWrites)
	case c.MaxDestinations < 0 || c.MaxDestinations > maxDestinations:
		return c, fmt.Errorf("MaxDestinations %d is not from 0 to %d", c.MaxDestinations, maxDestinations)
	case !(c.Decay >= 0 && c.Decay <= 1):
		return c, fmt.Errorf("want a Decay from 0 to 1, not %v", c.Decay)
	case !(c.Inertia <= 1):
		return c, fmt.Errorf("want an Inertia of at most 1, not %v", c.Inertia)
	}
	if c.Planner == nil {
		c.Planner = plan.Compact{}
	}
	c.Interval = cmp.Or(c.Interval, defaultInterval)
	c.PlanTimeout = cmp.Or(c.PlanTimeout, defaultInterval)
	c.SampleRate = cmp.Or(c.SampleRate, defaultSampleRate)
	c.MaxDestinations = cmp.Or(c.MaxDestinations, int(min(max(100*float64(capacity.Slots), 1<<12), 1<<20)))
	if c.MaxWrites == 0 {
		c.AdmitRate = cmp.Or(c.AdmitRate, defaultAdmitRate)
	}
	c.Decay = cmp.Or(c.Decay, defaultDecay)
	c.Inertia = max(cmp.Or(c.Inertia, defaultInertia), 0)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return c, nil
}
