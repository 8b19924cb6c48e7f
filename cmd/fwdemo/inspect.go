package main

import (
	"context"
	"fmt"
	"io"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
)

const askingHelp = `

It asks a running "fwdemo run" or "fwdemo switch", as root or as the user who
runs that. On Linux it finds the one in its own network namespace.`

// newInspectCommands returns the commands that ask a running instance.
func newInspectCommands() []*cobra.Command {
	status := &cobra.Command{
		Use:     "status",
		Short:   "Show how a running cache is doing, and what keeps packets from hitting",
		Long:    "Status shows the cache's use, each interface's mode, and any bypass with its cure." + askingHelp,
		Example: "  sudo fwdemo status",
		Args:    cobra.NoArgs,
	}
	asks(status, control.Client.Status)

	entries := &cobra.Command{
		Use:     "entries",
		Short:   "List the entries of a running cache",
		Long:    "Entries lists the installed entries in prefix order, with their next hops." + askingHelp,
		Example: "  sudo fwdemo entries --json",
		Args:    cobra.NoArgs,
	}
	asks(entries, control.Client.Entries)

	var addr netip.Addr
	explain := &cobra.Command{
		Use:     "explain ADDRESS",
		Short:   "Say why an address hits or misses in a running cache",
		Long:    "Explain shows the route and the entry for a destination, and what stands in its way." + askingHelp,
		Example: "  sudo fwdemo explain 198.51.100.7",
		Args:    cobra.ExactArgs(1),
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			if addr, err = netip.ParseAddr(args[0]); err != nil {
				return fmt.Errorf("%q is not an IP address", args[0])
			}
			return nil
		},
	}
	asks(explain, func(c control.Client, ctx context.Context) (control.Explanation, error) { return c.Explain(ctx, addr) })
	return []*cobra.Command{status, entries, explain}
}

// asks makes cmd print what ask returns.
func asks[Report interface{ Print(io.Writer) error }](cmd *cobra.Command, ask func(control.Client, context.Context) (Report, error)) {
	socket := cmd.Flags().String("socket", "", "`path` or @name of the instance's socket (default: that of the only instance)")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := control.Dial(cmd.Context(), *socket)
		if err != nil {
			return err
		}
		report, err := ask(client, cmd.Context())
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), report)
		}
		return report.Print(cmd.OutOrStdout())
	}
}
