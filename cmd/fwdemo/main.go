// Fwdemo shows hotfib at work: it simulates, plans and sizes prefix caches, and
// on Linux forwards real packets through one. Run "fwdemo --help" for its
// commands.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	restartWithOneArena()
	// The heap is mostly a table that stays, so room for it to double is wasted.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal asks for a clean stop; a second one ends the process.
	context.AfterFunc(ctx, stop)
	root := newRootCommand()
	guardOutput(root)
	err := root.ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(root.ErrOrStderr(), "fwdemo:", err)
		os.Exit(1)
	}
}

func newRootCommand() *cobra.Command {
	demo := newSimCommand()
	root := &cobra.Command{
		Use:   "fwdemo",
		Short: "Cache a large routing table in a small fast one",
		Long: `Fwdemo caches a large routing table in a small fast one. With no command, it
runs sim on a synthetic table, which needs no files and no privileges.`,
		Example: `  fwdemo
  fwdemo sim --routes rib.mrt.gz --traffic edge.pcap --capacity 10000
  fwdemo plan --routes rib.mrt.gz --traffic edge.pcap --capacity 10000 --json
  fwdemo size --routes rib.mrt.gz --traffic edge.pcap --target 0.99 --svg size.svg
  fwdemo routes rib.mrt.gz --peer 192.0.2.1
  sudo fwdemo lab
  sudo fwdemo run --interfaces eth0,eth1 --metrics 127.0.0.1:9464
  sudo fwdemo switch --listen :179 --as 64512 --router-id 198.18.0.3 \
    --routes-from 198.18.0.2 --flows :6343 --capacity 16000
  sudo fwdemo status
  sudo fwdemo entries
  sudo fwdemo explain 198.51.100.7`,
		Version:       version(),
		SilenceUsage:  true,
		SilenceErrors: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			demo.SetContext(cmd.Context())
			return demo.RunE(demo, args)
		},
	}
	root.Flags().AddFlag(demo.Flags().Lookup("json"))
	root.AddCommand(demo)
	root.AddCommand(newLabCommand())
	root.AddCommand(newPlanCommand())
	root.AddCommand(newRoutesCommand())
	root.AddCommand(newRunCommand())
	root.AddCommand(newSizeCommand())
	root.AddCommand(newSwitchCommand())
	root.AddCommand(newInspectCommands()...)
	return root
}
