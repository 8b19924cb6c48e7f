// Package sim runs traffic and route changes through caches, interval by
// interval, and checks every answer against the full table.
package sim

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// Backend is the fast table of one line card.
type Backend interface {
	cache.Backend
	cache.Matcher
}

// Config describes a simulation.
type Config struct {
	Table *fib.Table
	Cards []Backend
	// Cache is for every card. All traffic counts as demand, whatever its
	// SampleRate.
	Cache   cache.Config
	Traffic Traffic
	// Updates are spread evenly among the packets of all intervals.
	Updates []fib.Change
	// Admit lets each cache admit after every packet, at that packet's time. If it
	// is not set, admission is off whatever the Cache's AdmitRate.
	Admit bool
	// Baselines run beside each card's cache, in as many slots.
	Baselines []Baseline
	// OnInterval, if set, hears of each interval as it ends.
	OnInterval func(Interval)
}

// Interval is what happened on one card in one interval. Packets count by their
// weight.
type Interval struct {
	Interval int     `json:"interval"` // from 1
	Card     int     `json:"card"`     // from 1
	Packets  int64   `json:"packets"`
	Hits     int64   `json:"hits"`
	Punts    int64   `json:"punts"`
	Misses   int64   `json:"misses"`
	HitRatio float64 `json:"hit_ratio"`
	// Wrong counts the answers that differ from the table's: for packets, and
	// for the probes at both ends of each changed route.
	Wrong int64 `json:"wrong"`
	// Entries, which include PuntEntries, are as the interval ends.
	Entries     int `json:"entries"`
	PuntEntries int `json:"punt_entries"`
	// Writes are those of the refresh that begins the interval, of repairs and
	// of admission.
	Writes  uint64 `json:"writes"`
	Updates int    `json:"updates"`
}

// Total is how one kind of cache did over all intervals and cards, by weight.
type Total struct {
	Cache string `json:"cache"`
	// Misses are all that the slow path answers: punts and Unrouted too.
	Misses        int64   `json:"misses"`
	MissRatio     float64 `json:"miss_ratio"`
	Unrouted      int64   `json:"unrouted"`
	UnroutedRatio float64 `json:"unrouted_ratio"`
	Writes        uint64  `json:"writes"` // entries put or deleted
	Wrong         int64   `json:"wrong"`
}

// Result is what a simulation found.
type Result struct {
	Intervals []Interval // each interval of each card
	Totals    []Total    // of hotfib's cache, and then of each baseline
}

// Run simulates. An interval begins with a refresh, so its entries are planned
// only from the traffic before it.
func Run(ctx context.Context, config Config) (result Result, err error) {
	config.Cache.SampleRate = -1
	if !config.Admit {
		config.Cache.AdmitRate = -1
	}
	result.Totals = []Total{{Cache: "hotfib"}}
	for _, b := range config.Baselines {
		result.Totals = append(result.Totals, Total{Cache: b.Name})
	}
	cards := make([]*card, len(config.Cards))
	for i, backend := range config.Cards {
		c := &card{Backend: backend, table: config.Table, admits: config.Admit, total: &result.Totals[0]}
		if c.cache, err = cache.New(config.Table, c, config.Cache); err != nil {
			return Result{}, err
		}
		defer func() { err = errors.Join(err, c.cache.Close()) }()
		for j, b := range config.Baselines {
			c.baselines = append(c.baselines, newReactiveCache(b, config.Table, backend.Capacity(), &result.Totals[1+j]))
		}
		cards[i] = c
	}
	for i := range config.Traffic.Intervals {
		for n, c := range cards {
			c.now = Interval{Interval: i + 1, Card: n + 1}
			c.packets = config.Traffic.Packets(i, n)
			if err := c.cache.Refresh(ctx); err != nil {
				return Result{}, err
			}
		}
		if err := play(ctx, config.Table, cards, part(config.Updates, i, config.Traffic.Intervals)); err != nil {
			return Result{}, err
		}
		for _, c := range cards {
			if err := c.endInterval(); err != nil {
				return Result{}, err
			}
			result.Intervals = append(result.Intervals, c.now)
			if config.OnInterval != nil {
				config.OnInterval(c.now)
			}
		}
	}
	result.fillInRatios()
	return result, nil
}

func (r Result) fillInRatios() {
	var packets int64
	for _, i := range r.Intervals {
		packets += i.Packets
	}
	for i := range r.Totals {
		t := &r.Totals[i]
		t.Unrouted = r.Totals[0].Unrouted
		t.MissRatio, t.UnroutedRatio = float64(t.Misses)/float64(max(packets, 1)), float64(t.Unrouted)/float64(max(packets, 1))
	}
}

// share returns how many items are in the first i of n nearly equal parts.
func share(items, i, n int) int { return int(int64(items) * int64(i) / int64(n)) }

// part returns the i-th of n nearly equal parts of the updates.
func part(updates []fib.Change, i, n int) []fib.Change {
	return updates[share(len(updates), i, n):share(len(updates), i+1, n)]
}

// play interleaves the cards' packets with the updates.
func play(ctx context.Context, table *fib.Table, cards []*card, updates []fib.Change) error {
	steps := len(updates) + 1
	for _, c := range cards {
		steps = max(steps, c.packets.Len>>14) // often enough to notice ctx
	}
	for step := range steps {
		if err := ctx.Err(); err != nil {
			return err
		}
		for _, update := range part(updates, step, steps) {
			if err := table.Apply(update); err != nil {
				return err
			}
			for _, c := range cards {
				c.afterUpdate(update.Prefix)
			}
		}
		for _, c := range cards {
			for range share(c.packets.Len, step+1, steps) - share(c.packets.Len, step, steps) {
				if err := c.send(c.packets.Next()); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// card is a backend with its cache. It stands between the two to learn the
// result of each lookup, which the cache only counts.
type card struct {
	Backend
	table     *fib.Table
	cache     *cache.Cache
	admits    bool
	baselines []*reactiveCache
	packets   Stream
	result    cache.Result
	now       Interval
	writes    uint64 // before this interval
	total     *Total
}

func (c *card) Match(addr netip.Addr) (action fib.Action, _ cache.Result) {
	action, c.result = c.Backend.Match(addr)
	return action, c.result
}

func (c *card) forward(addr netip.Addr, weight int64) (_ cache.Result, routed bool) {
	c.result = cache.Miss
	got, gotOK := c.cache.Lookup(addr)
	want, routed := c.table.Lookup(addr)
	if got != want || gotOK != routed {
		c.now.Wrong += weight
	}
	return c.result, routed
}

// afterUpdate probes both ends of a route that has changed.
func (c *card) afterUpdate(prefix netip.Prefix) {
	c.now.Updates++
	for _, b := range c.baselines {
		b.forget(prefix)
	}
	for _, addr := range []netip.Addr{prefix.Addr(), cidr.Last(prefix)} {
		c.forward(addr, 1)
		for _, b := range c.baselines {
			b.match(addr, 1)
		}
	}
}

func (c *card) send(p Packet) error {
	for _, b := range c.baselines {
		b.send(p)
	}
	c.cache.Record(p.Addr, uint64(p.Weight))
	c.now.Packets += p.Weight
	result, routed := c.forward(p.Addr, p.Weight)
	if !routed {
		c.total.Unrouted += p.Weight
	}
	switch result {
	case cache.Hit:
		c.now.Hits += p.Weight
	case cache.Punt:
		c.now.Punts += p.Weight
	default:
		c.now.Misses += p.Weight
	}
	if !c.admits {
		return nil
	}
	return c.cache.Admit(time.Unix(0, 0).Add(p.Time))
}

func (c *card) endInterval() error {
	stats := c.cache.Stats()
	c.now.HitRatio = float64(c.now.Hits) / float64(max(c.now.Packets, 1))
	c.now.Entries, c.now.PuntEntries = stats.HitEntries+stats.PuntEntries, stats.PuntEntries
	c.now.Writes, c.writes = stats.Writes-c.writes, stats.Writes
	c.total.Misses += c.now.Packets - c.now.Hits
	c.total.Writes += c.now.Writes
	c.total.Wrong += c.now.Wrong
	if stats.LastError != nil {
		return fmt.Errorf("card %d: %w", c.now.Card, stats.LastError)
	}
	return nil
}
