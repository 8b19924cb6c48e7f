package ebpf_test

import (
	"context"
	"flag"
	"fmt"
	"log"
	"net/netip"
	"os"
	"os/signal"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
)

// This forwards the hottest routes until it is interrupted. Misses go to
// the kernel, which needs the same routes: package fib/kernel keeps a table
// equal to the kernel's.
func Example() {
	run := func(ctx context.Context) error {
		table := new(fib.Table)
		gateway := fib.NextHop{Gateway: netip.MustParseAddr("198.18.1.2")}
		if err := table.Insert(netip.MustParsePrefix("198.19.0.0/16"), fib.Via(gateway)); err != nil {
			return err
		}

		backend, err := ebpf.New(ebpf.Config{Capacity: plan.Capacity{Slots: 10_000}, Layout: ebpf.LayoutArray})
		if err != nil {
			return err
		}
		defer backend.Close()
		for _, name := range []string{"lan0", "wan0"} {
			if err := backend.Attach(name, ebpf.ModeAuto); err != nil {
				return err
			}
		}

		c, err := cache.New(table, backend, cache.Config{})
		if err != nil {
			return err
		}
		defer c.Close()
		return c.Run(ctx)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := run(ctx); err != nil {
		log.Print(err)
	}
}

func ExampleLayout() {
	var config ebpf.Config
	flags := flag.NewFlagSet("router", flag.ContinueOnError)
	flags.TextVar(&config.Layout, "layout", ebpf.LayoutLPM, "lpm or array")
	flags.TextVar(&config.Miss, "miss", ebpf.MissStack, "stack, fib or redirect")
	err := flags.Parse([]string{"-layout", "array", "-miss", "fib"})
	fmt.Println(config.Layout, config.Miss, err)
	// Output: array fib <nil>
}
