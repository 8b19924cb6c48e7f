package main

import (
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile"
	"github.com/hotfib/hotfib/internal/infile"
	"github.com/hotfib/hotfib/solver"
)

// input reads the files that a command's flags name. A path is empty if its
// flag was not given, and "-" for standard input. Reads end with the command's
// context and send their warnings to its standard error.
type input struct {
	routesPath, updatesPath, trafficPath string

	cmd       *cobra.Command
	peer      netip.Addr
	allPeers  bool
	table     string
	weigh     string
	acceptCut bool
	maxBytes  int64
	traffic   traffic.Options
	onWarning func(message string) // if not nil, is told of each as well
}

// newInput gives cmd --routes, --traffic and the flags that go with them.
func newInput(cmd *cobra.Command) *input {
	in := newRouteInput(cmd)
	flags := cmd.Flags()
	flags.StringVar(&in.routesPath, "routes", "", "route `file`: plain, MRT, bgpdump, prefix-to-AS, ip route, a router's show output or CSV; - is standard input")
	in.addTrafficFlags()
	return in
}

// newRouteInput gives cmd only the flags that say how to read routes.
func newRouteInput(cmd *cobra.Command) *input {
	in := &input{cmd: cmd}
	flags := cmd.Flags()
	flags.Func("peer", "`address` of the BGP peer to read, or all for the best path over all peers (default: the one with the most routes)", func(s string) (err error) {
		in.allPeers = strings.EqualFold(s, "all")
		if in.allPeers {
			return nil
		}
		in.peer, err = netip.ParseAddr(s)
		return err
	})
	flags.StringVar(&in.table, "table", "", "`name` of the VRF or table to read (default: the one that is in no VRF)")
	flags.BoolVar(&in.acceptCut, "accept-cut", false, "use the whole records of a file that is cut short")
	flags.Var(atLeast(&in.maxBytes, 0, 0), "max-bytes", "`bytes` that a file may decompress to (default: 128 MiB plus 100 times its size)")
	return in
}

// addUpdatesFlag gives the command --updates as well.
func (in *input) addUpdatesFlag() {
	in.cmd.Flags().StringVar(&in.updatesPath, "updates", "", "`file` of route updates: plain, MRT or bgpdump; - is standard input")
}

// routes returns the table of --routes, in the order of fib.Table.All.
func (in *input) routes() ([]fib.Route, error) {
	src, err := in.open("routes", in.routesPath)
	if err != nil {
		return nil, err
	}
	defer src.Close()
	routes, err := routefile.Read(src, in.routeOptions(src))
	return routes, withRemedy(err)
}

// updates streams --updates. Unless --peer is given, they are those of the peer
// that routes picked.
func (in *input) updates() iter.Seq2[fib.Change, error] {
	return streamFile(in, "updates", in.updatesPath, func(src *source) iter.Seq2[fib.Change, error] {
		return routefile.Updates(src, in.routeOptions(src))
	})
}

func (in *input) routeOptions(src *source) routefile.Options {
	return routefile.Options{
		Name: src.name, Peer: in.peer, AllPeers: in.allPeers, OnPeer: func(peer netip.Addr) { in.peer = peer }, Table: in.table,
		AcceptCut: in.acceptCut, MaxBytes: in.maxBytes, Logger: src.logger(),
	}
}

func (in *input) open(flag, path string) (*source, error) {
	if path == "" {
		return nil, fmt.Errorf("--%s must name a file", flag)
	}
	fromStdin := 0
	for _, p := range []string{in.routesPath, in.updatesPath, in.trafficPath} {
		if p == "-" {
			fromStdin++
		}
	}
	if fromStdin > 1 {
		return nil, errors.New("only one file can come from standard input")
	}
	return openSource(in.cmd, path, in.onWarning)
}

// streamFile keeps a file open for as long as its items are ranged over.
func streamFile[T any](in *input, flag, path string, read func(*source) iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		src, err := in.open(flag, path)
		if err != nil {
			var none T
			yield(none, err)
			return
		}
		defer src.Close()
		for item, err := range read(src) {
			if !yield(item, withRemedy(err)) {
				return
			}
		}
	}
}

// withRemedy names the flag that overcomes the error of a reader or a solver.
func withRemedy(err error) error {
	switch {
	case errors.Is(err, infile.ErrHoldsRoutes):
		return fmt.Errorf("%w; give it to --routes", err)
	case errors.Is(err, infile.ErrHoldsTraffic):
		return fmt.Errorf("%w; give it to --traffic", err)
	case errors.Is(err, infile.ErrCut):
		return fmt.Errorf("%w; --accept-cut uses what is whole", err)
	case errors.Is(err, infile.ErrExpands):
		return fmt.Errorf("%w; --max-bytes sets the limit", err)
	case errors.Is(err, solver.ErrTooLarge):
		return fmt.Errorf("%w (see --planner, --no-punts, --limit-bytes and --limit-steps)", err)
	}
	return err
}
