package diagnosis

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
)

const (
	// A window lasts for whole periods, until it has minPackets in transit.
	period     = 500 * time.Millisecond
	minPackets = 20
	// minSamples are needed to blame the routes.
	minSamples = 3

	// byRoute is the reason for packets whose route can never be a hit.
	byRoute = "route"
)

// tally is the backend's totals at one time.
type tally struct {
	hits    uint64
	reasons []ebpf.Reason
}

// complaint is the largest reason for which most packets of a window could not
// hit. The zero complaint is none.
type complaint struct {
	reason, help string
	share        float64 // of the packets that could not, for whatever reason
}

// judge returns the complaint about the window between two tallies, given the
// share of destinations whose routes can never be hits. It reports false if the
// window is too short to tell.
func judge(from, to tally, hopeless float64) (c complaint, ok bool) {
	total, lookedUp := to.hits-from.hits, to.hits-from.hits
	var barred, uncached, largest uint64
	blame := func(reason, help string, packets uint64) {
		if barred += packets; packets > largest {
			c.reason, c.help, largest = reason, help, packets
		}
	}
	for i, r := range to.reasons {
		packets := r.Packets
		if i < len(from.reasons) {
			packets -= from.reasons[i].Packets
		}
		if !r.Transit {
			continue
		}
		total += packets
		if r.Result != "pass" {
			lookedUp += packets
		}
		switch r.Name {
		case "no_entry", "entry":
			uncached += packets
		case "bypass": // which the cache has logged, with its reason
		default:
			blame(r.Name, r.Help, packets)
		}
	}
	blame(byRoute, "", min(uncached, uint64(hopeless*float64(lookedUp))))
	if total < minPackets || 2*barred <= total {
		return complaint{}, total >= minPackets
	}
	c.share = float64(barred) / float64(total)
	return c, true
}

// hopeless returns the share of the latest samples that no entry can make hits,
// and a destination of the route that has most of them.
func (r Router) hopeless() (share float64, worst netip.Addr) {
	samples := r.Backend.samples()
	if len(samples) < minSamples {
		return 0, worst
	}
	var total, never, most uint64
	weights := map[fib.Route]uint64{}
	for _, s := range samples {
		total += s.weight
		route, _ := r.Table.LookupRoute(s.addr)
		if route.Action.Cacheable() && r.Backend.Supports(route.Action) {
			continue
		}
		never += s.weight
		weights[route] += s.weight
		if weights[route] > most {
			most, worst = weights[route], s.addr
		}
	}
	return float64(never) / float64(max(total, 1)), worst
}

// Watch logs why most of the traffic cannot hit, once for each reason, until ctx
// ends. A reason must last for two windows, which a neighbour that is being
// resolved does not.
func (r Router) Watch(ctx context.Context, log *slog.Logger) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	var from tally
	var last complaint
	logged := map[string]bool{"": true}
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		counts, failed := r.Backend.Counts()
		reasons, err := r.Backend.Reasons()
		if failed != nil || err != nil {
			continue // the cache reports that
		}
		to := tally{counts.Hits, reasons}
		share, worst := r.hopeless()
		c, ok := judge(from, to, share)
		if !ok {
			continue
		}
		if c.reason == last.reason && !logged[c.reason] {
			logged[c.reason] = true
			r.complain(ctx, log, c, worst)
		}
		from, last = to, c
	}
}

func (r Router) complain(ctx context.Context, log *slog.Logger, c complaint, worst netip.Addr) {
	see := "fwdemo status"
	if c.reason == byRoute {
		route, _ := r.Table.LookupRoute(worst)
		c.help, see = r.whyNever(ctx, worst, route), fmt.Sprint("fwdemo explain ", worst)
		if route.Prefix.IsValid() {
			c.help = fmt.Sprintf("%v: %s", route.Prefix, c.help)
		}
	}
	log.Warn("most traffic cannot hit", "share", fmt.Sprintf("%.0f%%", 100*c.share), "reason", c.reason, "why", c.help, "see", see)
}
