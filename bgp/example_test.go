package bgp_test

import (
	"context"
	"log"
	"net/netip"

	"github.com/hotfib/hotfib/bgp"
	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
)

func Example() {
	table := new(fib.Table)
	speaker, err := bgp.Listen(":179", bgp.Config{
		AS:       64512,
		RouterID: netip.MustParseAddr("198.18.0.3"),
		Router:   netip.MustParseAddr("198.18.0.2"),
		Table:    table,
		Switches: []netip.Addr{netip.MustParseAddr("198.18.0.1")},
		Capacity: plan.Capacity{Slots: 16_000},
	})
	if err != nil {
		log.Print(err)
		return
	}
	defer speaker.Close()
	hot, err := cache.New(table, speaker.Backend(), cache.Config{})
	if err != nil {
		log.Print(err)
		return
	}
	defer hot.Close()

	// Demand is whatever is passed to hot.Record, such as the samples of package flow.
	ctx := context.Background()
	go func() { log.Print(hot.Run(ctx)) }()
	log.Print(speaker.Run(ctx))
}
