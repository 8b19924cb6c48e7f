// Package offload is what "fwdemo switch" runs: a router's routes come in by
// BGP, a switch's samples come in as flow exports, and the busiest prefixes go
// back to the switch by BGP.
package offload

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/hotfib/hotfib/bgp"
	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/flow"
)

// flowBuffer holds the samples that arrive while the collector is not running.
// Linux grants at most net.core.rmem_max.
const flowBuffer = 4 << 20

// reserved is always excluded. A default route covers it, but no router forwards
// it, and a switch may take an entry for it amiss.
var reserved = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

// Config is the settings of the parts. [Open] fills in their tables and loggers.
type Config struct {
	// Listen is the TCP address for BGP, and Flows the UDP address for exports.
	Listen, Flows string

	BGP   bgp.Config
	Flow  flow.Config
	Cache cache.Config

	Pin, Exclude []netip.Prefix

	// RoutesFile and SamplesFile, if set, get the table and up to MaxSaved samples.
	RoutesFile, SamplesFile string
	MaxSaved                int

	Logger *slog.Logger
}

// Offload is the parts, joined. Make one with [Open].
type Offload struct {
	config    Config
	table     *fib.Table
	speaker   *bgp.Speaker
	cache     *cache.Cache
	collector *flow.Collector
	exports   *net.UDPConn
	estimate  *estimate
	routes    *routesFile  // nil if there is none
	samples   *samplesFile // the same

	closers []func() error
}

// Open checks the configuration, and takes the sockets and files that it names.
func Open(config Config) (*Offload, error) {
	o := &Offload{config: config, table: new(fib.Table)}
	for _, step := range []func() error{o.openSpeaker, o.openCache, o.openCollector, o.openFiles} {
		if err := step(); err != nil {
			return nil, errors.Join(err, o.Close())
		}
	}
	return o, nil
}

func (o *Offload) openSpeaker() (err error) {
	config := o.config.BGP
	config.Table, config.Logger = o.table, o.config.Logger
	if o.speaker, err = bgp.Listen(o.config.Listen, config); err != nil {
		return err
	}
	o.closers = append(o.closers, o.speaker.Close)
	return nil
}

func (o *Offload) openCache() (err error) {
	config := o.config.Cache
	config.Logger = o.config.Logger
	o.estimate = &estimate{Backend: o.speaker.Backend()}
	if o.cache, err = cache.New(o.table, o.estimate, config); err != nil {
		return err
	}
	o.closers = append(o.closers, o.cache.Close)
	for _, prefix := range o.config.Pin {
		if err := o.cache.Pin(prefix); err != nil {
			return fmt.Errorf("pin %v: %w", prefix, err)
		}
	}
	for _, prefix := range slices.Concat(reserved, o.config.Exclude) {
		if err := errors.Join(o.cache.Exclude(prefix), o.estimate.excluded.Insert(prefix, true)); err != nil {
			return fmt.Errorf("exclude %v: %w", prefix, err)
		}
	}
	return nil
}

func (o *Offload) openCollector() (err error) {
	config := o.config.Flow
	config.Logger = o.config.Logger
	if o.collector, err = flow.New(config); err != nil {
		return err
	}
	conn, err := net.ListenPacket("udp", o.config.Flows)
	if err != nil {
		return fmt.Errorf("flow exports: %w", err)
	}
	o.closers = append(o.closers, conn.Close)
	o.exports = conn.(*net.UDPConn)
	if err := o.exports.SetReadBuffer(flowBuffer); err != nil {
		o.config.Logger.Warn("bursts of flow exports may be lost", "error", err)
	}
	return nil
}

func (o *Offload) openFiles() (err error) {
	if o.config.RoutesFile != "" {
		if o.routes, err = openRoutesFile(o.config.RoutesFile, o.table); err != nil {
			return fmt.Errorf("save the routes: %w", err)
		}
	}
	if o.config.SamplesFile != "" {
		if o.samples, err = openSamplesFile(o.config.SamplesFile, o.config.MaxSaved, o.config.Logger); err != nil {
			return fmt.Errorf("save the samples: %w", err)
		}
		o.closers = append(o.closers, o.samples.close)
	}
	return nil
}

// Close lets go of what Open took. Call it after [Offload.Run] has returned.
func (o *Offload) Close() (err error) {
	for _, closer := range slices.Backward(o.closers) {
		err = errors.Join(err, closer())
	}
	o.closers = nil
	return err
}

// Run works until ctx ends or a part fails. The switches then hold no entries.
func (o *Offload) Run(ctx context.Context) (err error) {
	o.config.Logger.Info("running", "bgp", o.speaker.Addr(), "flows", o.exports.LocalAddr(), "capacity", o.config.BGP.Capacity.Slots)
	if o.dryRun() {
		o.config.Logger.Info("there is no switch to install to, so nothing is announced")
	} else if len(o.config.Exclude) == 0 {
		o.config.Logger.Warn("nothing is excluded: an entry within one of the switch's own networks would take its traffic")
	}
	tasks := []func(context.Context) error{
		o.speaker.Run,
		o.cache.Run,
		o.reportRatio,
		func(ctx context.Context) error { return o.collector.Serve(ctx, o.exports, o.take) },
	}
	if o.routes != nil {
		tasks = append(tasks, func(ctx context.Context) error { return o.routes.keep(ctx, o.config.Logger) })
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	results := make(chan error)
	for _, task := range tasks {
		go func() { results <- task(ctx) }()
	}
	for range tasks {
		err = errors.Join(err, <-results)
		stop()
	}
	return err
}

func (o *Offload) dryRun() bool { return len(o.config.BGP.Switches) == 0 }

// take judges the samples of a datagram before the cache hears of them, so that
// an entry gets no credit for the sample that brought it in.
func (o *Offload) take(samples []flow.Sample) {
	samples = o.estimate.judge(samples)
	for _, s := range samples {
		o.cache.Record(s.Addr, uint64(s.Packets))
	}
	if o.samples != nil {
		o.samples.write(time.Now(), samples)
	}
}

// reportRatio logs the estimate for each interval that had samples.
func (o *Offload) reportRatio(ctx context.Context) error {
	ticker := time.NewTicker(max(o.config.Cache.Interval, time.Second))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if counts := o.estimate.endInterval(); counts != (cache.Counts{}) {
			o.config.Logger.Info("estimated from the samples", "hit_ratio", fmt.Sprintf("%.4f", counts.HitRatio()),
				"packets", counts.Hits+counts.Misses, "entries", o.cache.Stats().HitEntries, "dry_run", o.dryRun())
		}
	}
}
