package main

import (
	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/fib/routefile"
)

func newRoutesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "routes FILE",
		Short: "Print any route file as a plain one",
		Long: `Routes prints the table in FILE as "PREFIX [NEXT-HOP]" lines, sorted by prefix.
FILE may be plain routes or updates, MRT, "bgpdump -m" text, a prefix-to-AS
file, CSV, or what "ip route", netstat or a router's "show" command prints. It
may be compressed with gzip or bzip2, and - is standard input. The output reads
back as the same table.`,
		Example: `  fwdemo routes rib.20260511.0000.bz2 --peer 192.0.2.1
  fwdemo routes own-router.mrt --peer all
  vtysh -c "show ip route vrf all" | fwdemo routes - --table mgmt`,
		Args: cobra.ExactArgs(1),
	}
	in := newRouteInput(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in.routesPath = args[0]
		routes, err := in.routes()
		if err != nil {
			return err
		}
		return routefile.Write(cmd.OutOrStdout(), routes)
	}
	return cmd
}
