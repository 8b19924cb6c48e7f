package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/diagnosis"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/kernel"
)

type runCommand struct {
	mirror   kernel.Config
	backend  ebpf.Config
	cache    cache.Config
	mode     ebpf.Mode
	planning plannerFlags
	serving  serveFlags
	family   string
	noAdmit  bool
}

func newRunCommand() *cobra.Command {
	var c runCommand
	cmd := &cobra.Command{
		Use:   "run --interfaces NAME,...",
		Short: "Cache this host's kernel routes in eBPF, until stopped (Linux)",
		Long: `Run mirrors the kernel's routes, and forwards the busiest of the traffic that
arrives on the interfaces in XDP or traffic control. The kernel forwards the
rest, and everything if this process stops, dies or hangs. It changes no route
and no setting.

It leaves to the kernel the packets that it would filter, translate, encrypt or
shape. The log and "fwdemo status" say what was found, and --waive lets hits
skip that kind.

It needs CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON, and stops on SIGINT or SIGTERM.`,
		Example: `  sudo fwdemo run --interfaces eth0,eth1
  sudo fwdemo run --interfaces eth0,eth1 --capacity 64000 --waive rp_filter --metrics 127.0.0.1:9464`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := c.checkFlags(); err != nil {
				return err
			}
			if runtime.GOOS != "linux" {
				return errors.New("run works only on Linux")
			}
			return c.run(cmd.Context(), c.serving.logger(cmd))
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&c.mirror.Interfaces, "interfaces", nil, "`names` of the interfaces whose incoming packets to forward")
	flags.Var(atLeast(&c.backend.Capacity.Slots, 10_000, 0), "capacity", "size of the cache, in `slots`")
	flags.DurationVar(&c.cache.Interval, "interval", 30*time.Second, "`time` between refreshes")
	flags.Var(atLeast(&c.backend.SampleRate, 100, 1), "sample", "sample the destination of one packet in `N`")
	flags.BoolVar(&c.noAdmit, "no-admit", false, "admit no destinations between refreshes")
	c.planning.add(cmd)
	flags.TextVar(&c.mode, "xdp-mode", ebpf.ModeAuto, "`mode` of attachment: auto; native or generic XDP; or tc")
	flags.TextVar(&c.backend.Layout, "layout", ebpf.LayoutArray, "`layout` of the cache: array, or lpm, which is slower and takes less memory")
	flags.TextVar(&c.backend.Miss, "miss", ebpf.MissStack, "`where` misses go: stack; fib, which asks the kernel's tables directly; or redirect")
	flags.StringVar(&c.backend.MissDevice, "miss-device", "", "`name` of the interface for --miss redirect")
	flags.Var(oneOf(&c.family, "both", "ipv4", "ipv6"), "family", "address `family` to cache: ipv4, ipv6 or both")
	flags.Func("waive", "`kinds` that hits may skip: nftables, iptables, ipsec, rp_filter, tc, ipvs", func(text string) error {
		var more ebpf.Waiver
		err := more.UnmarshalText([]byte(text))
		c.backend.Waive |= more
		return err
	})
	c.serving.add(cmd)
	return cmd
}

// checkFlags completes the configuration, and finds what mistakes it can before
// anything on the host is touched.
func (c *runCommand) checkFlags() (err error) {
	names := c.mirror.Interfaces
	for i := range names {
		if names[i] = strings.TrimSpace(names[i]); names[i] == "" {
			return errors.New("--interfaces has an empty name")
		} else if slices.Contains(names[:i], names[i]) {
			return fmt.Errorf("--interfaces names %q twice", names[i])
		}
	}
	c.mirror.Family = map[string]kernel.Family{"both": 0, "ipv4": kernel.IPv4, "ipv6": kernel.IPv6}[c.family]
	switch {
	case len(names) == 0:
		return errors.New("run needs --interfaces")
	case c.cache.Interval <= 0:
		return errors.New("--interval must be above 0")
	case (c.backend.Miss == ebpf.MissRedirect) != (c.backend.MissDevice != ""):
		return errors.New("--miss redirect and --miss-device go together")
	}
	if err := c.serving.check(); err != nil {
		return err
	}
	if c.noAdmit {
		c.cache.AdmitRate = -1
	}
	c.cache.Planner, err = c.planning.planner()
	return err
}

func (c *runCommand) run(ctx context.Context, log *slog.Logger) (err error) {
	c.mirror.Logger, c.backend.Logger, c.cache.Logger = log, log, log
	finish := func(step func() error) { err = errors.Join(err, step()) }

	table := new(fib.Table)
	mirror, err := kernel.NewMirror(table, c.mirror)
	if err != nil {
		return err
	}
	defer finish(mirror.Close)
	backend, err := ebpf.New(c.backend)
	if err != nil {
		return err
	}
	defer finish(backend.Close)
	router := diagnosis.Router{Table: table, Mirror: mirror, Backend: &diagnosis.Backend{Backend: backend}, Family: c.mirror.Family}
	hot, err := cache.New(table, router.Backend, c.cache)
	if err != nil {
		return err
	}
	defer finish(hot.Close)
	router.Cache = hot

	// Each task runs until it is closed, so the first to return has failed.
	tasks := []func() error{
		func() error { return mirror.Run(context.WithoutCancel(ctx)) },
		func() error { return hot.Run(context.WithoutCancel(ctx)) },
	}
	stop, err := c.serving.start(router.Instance("run --interfaces "+strings.Join(c.mirror.Interfaces, ",")), log, router)
	if err != nil {
		return err
	}
	defer finish(stop)
	for _, name := range c.mirror.Interfaces {
		if err := backend.Attach(name, c.mode); err != nil {
			return err
		}
	}
	if c.backend.Waive != 0 {
		log.Info("hits skip what is waived", "waive", c.backend.Waive)
	}
	log.Info("running", "interfaces", strings.Join(c.mirror.Interfaces, ","), "capacity", c.backend.Capacity.Slots, "planner", c.planning.name, "interval", c.cache.Interval)

	watching, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	go router.Watch(watching, log)
	failed := make(chan error, len(tasks))
	for _, task := range tasks {
		go func() { failed <- task() }()
	}
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	stats := hot.Stats()
	log.Info("stopping; the kernel forwards everything", "hits", stats.Hits, "punts", stats.Punts, "misses", stats.Misses)
	return err
}
