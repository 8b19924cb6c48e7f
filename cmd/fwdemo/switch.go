package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/offload"
)

type switchCommand struct {
	serveFlags
	config  offload.Config
	keyFile string
	noAdmit bool
	asJSON  bool
}

func newSwitchCommand() *cobra.Command {
	var c switchCommand
	cmd := &cobra.Command{
		Use:   "switch --listen ADDR:PORT --as N --router-id ID --routes-from PEER [--install-to PEER] --flows ADDR:PORT --capacity N",
		Short: "Keep the busiest prefixes of a full table in a switch, over BGP, until stopped",
		Long: `Switch takes the full table from a router by internal BGP, and sFlow, NetFlow or
IPFIX from a switch. It announces the busiest prefixes to the switch, with their
real next hops and NO_ADVERTISE. The rest follow the switch's own default route
to the slow path, and so does everything if this process stops, dies or hangs.

The peers connect to it. Without --install-to it announces nothing, and reports
what the hit ratio would be. It stops on SIGINT or SIGTERM. docs/switch.md has
the network around it, and configurations for BIRD and FRR.`,
		Example: `  fwdemo switch --listen :179 --as 64512 --router-id 198.18.0.3 --routes-from 198.18.0.2 \
      --flows :6343 --capacity 16000 --save-routes routes.txt --save-samples samples.csv
  fwdemo switch --listen :179 --as 64512 --router-id 198.18.0.3 --routes-from 198.18.0.2 \
      --install-to 198.18.0.1 --flows :6343 --capacity 16000 --exclude 198.18.0.0/23`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := c.checkFlags(); err != nil {
				return err
			}
			return c.run(cmd)
		},
	}
	c.addSessionFlags(cmd)
	c.addTrafficFlags(cmd)
	c.add(cmd)
	flags := cmd.Flags()
	flags.StringVar(&c.config.RoutesFile, "save-routes", "", "keep the table in this `file`, for size and plan")
	flags.StringVar(&c.config.SamplesFile, "save-samples", "", "add the samples to this `file`, for size and plan")
	flags.Var(atLeast(&c.config.MaxSaved, 10_000_000, 1), "max-saved-samples", "stop saving after so many `samples`, of about 35 bytes each")
	flags.BoolVar(&c.asJSON, "json", false, "print the closing report as one JSON object")
	for _, name := range []string{"listen", "as", "router-id", "routes-from", "flows", "capacity"} {
		_ = cmd.MarkFlagRequired(name) // fails only for an unknown name
	}
	return cmd
}

func (c *switchCommand) addSessionFlags(cmd *cobra.Command) {
	flags, bgp := cmd.Flags(), &c.config.BGP
	flags.StringVar(&c.config.Listen, "listen", "", "`host:port` at which to accept BGP")
	flags.Func("as", "`number` of the autonomous system, which is the peers' too", asNumber(&bgp.AS))
	flags.Func("router-id", "our BGP identifier, an IPv4 `address`", oneAddress(&bgp.RouterID))
	flags.Func("routes-from", "`address` of the router that has the full table", oneAddress(&bgp.Router))
	flags.Func("install-to", "`addresses` of the switches that take the entries (default: none, a dry run)", listOf(&bgp.Switches, parseAddress))
	flags.Func("slow-path", "next hops that are the slow path, and so not worth a slot: `addresses` besides the router's", listOf(&bgp.SlowPath, parseAddress))
	flags.StringVar(&c.keyFile, "key-file", "", "`file` with the TCP MD5 key of every session (Linux)")
	flags.DurationVar(&bgp.HoldTime, "hold-time", 30*time.Second, "longest `time` that a peer may be silent")
	flags.DurationVar(&bgp.MaxLag, "max-lag", 10*time.Second, "reset the session of a switch that falls this `time` behind")
	flags.Var(atLeast(&bgp.MaxRoutes, 2_500_000, 1), "max-routes", "reset the session of a router that sends more `routes`")
}

func (c *switchCommand) addTrafficFlags(cmd *cobra.Command) {
	flags, capacity := cmd.Flags(), &c.config.BGP.Capacity
	flags.StringVar(&c.config.Flows, "flows", "", "`host:port` at which to receive sFlow, NetFlow and IPFIX")
	flags.Func("flows-from", "addresses or `prefixes` that exports may come from (default: any)", listOf(&c.config.Flow.Senders, parsePrefixOrAddress))
	flags.Var(atLeast(&c.config.Flow.DefaultRate, 1, 1), "sampling-rate", "one packet in `N`, for exporters that state no rate")
	flags.Var(atLeast(&capacity.Slots, 0, 1), "capacity", "`slots` that the entries may take in each switch")
	addIPv6Slots(cmd, &capacity.IPv6Slots)
	addLimitFlags(cmd, capacity)
	flags.Lookup("no-nesting").Hidden = true // they never do
	flags.Func("exclude", "`prefixes` that no entry may touch, such as the switch's own networks", listOf(&c.config.Exclude, parsePrefixOrAddress))
	flags.Func("pin", "`prefixes` to keep in the switch whatever their traffic", listOf(&c.config.Pin, parsePrefixOrAddress))
	flags.DurationVar(&c.config.Cache.Interval, "interval", 30*time.Second, "`time` between refreshes")
	flags.BoolVar(&c.noAdmit, "no-admit", false, "install new traffic only at refreshes, and not at once")
}

// checkFlags completes the configuration, and finds what mistakes the parts would not.
func (c *switchCommand) checkFlags() (err error) {
	config := &c.config
	if _, _, err := net.SplitHostPort(config.Listen); err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	if _, _, err := net.SplitHostPort(config.Flows); err != nil {
		return fmt.Errorf("--flows: %w", err)
	}
	switch {
	case min(config.Cache.Interval, config.BGP.HoldTime, config.BGP.MaxLag) <= 0:
		return errors.New("--interval, --hold-time and --max-lag must be above 0")
	case sameFile(config.RoutesFile, config.SamplesFile) || sameFile(config.RoutesFile, c.keyFile):
		return errors.New("--save-routes would overwrite the file of another flag")
	}
	if c.noAdmit {
		config.Cache.AdmitRate = -1
	}
	if c.keyFile != "" {
		if config.BGP.Key, err = readKey(c.keyFile); err != nil {
			return fmt.Errorf("--key-file: %w", err)
		}
	}
	return c.check()
}

func sameFile(a, b string) bool {
	if a == "" || b == "" {
		return false
	}
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil && errB == nil {
		return os.SameFile(infoA, infoB)
	}
	absA, _ := filepath.Abs(a)
	absB, _ := filepath.Abs(b)
	return absA == absB
}

// readKey returns the one line of a file. Spaces belong to the key.
func readKey(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, 1<<10))
	if err != nil {
		return "", err
	}
	key := strings.TrimRight(strings.TrimPrefix(string(text), "\ufeff"), "\r\n")
	if key == "" || strings.ContainsAny(key, "\x00\r\n") {
		return "", fmt.Errorf("%s must hold one line of text, the key", path)
	}
	return key, nil
}

func (c *switchCommand) run(cmd *cobra.Command) (err error) {
	log := c.logger(cmd)
	c.config.Logger = log
	o, err := offload.Open(c.config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, o.Close()) }()
	stop, err := c.start(o.Instance("switch --listen "+c.config.Listen), log, o)
	if err != nil {
		return err
	}
	err = errors.Join(o.Run(cmd.Context()), stop())
	return errors.Join(err, c.report(cmd.OutOrStdout(), o.Status()))
}

func (c *switchCommand) report(out io.Writer, s *control.Switch) (err error) {
	switch {
	case c.asJSON:
		return printJSON(out, s)
	case s.Packets == 0:
		_, err = fmt.Fprintln(out, "No sample of routed traffic came, so the hit ratio is not known.")
		return err
	}
	verb := "matched"
	if s.DryRun {
		verb = "would have matched"
	}
	_, err = fmt.Fprintf(out, "By %s samples, the entries %s %.1f%% of about %s packets.\n", commas(s.Flows.Samples), verb, 100*s.HitRatio, commas(s.Packets))
	if err == nil && s.RecentHitRatio != nil {
		_, err = fmt.Fprintf(out, "In the last interval it was %.1f%%.\n", 100**s.RecentHitRatio)
	}
	return err
}
