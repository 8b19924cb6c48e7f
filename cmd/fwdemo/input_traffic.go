package main

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
)

// addTrafficFlags gives the command --traffic and the flags that say how to read it.
func (in *input) addTrafficFlags() {
	flags := in.cmd.Flags()
	flags.StringVar(&in.trafficPath, "traffic", "", "traffic `file`: plain, pcap, pcapng, CSV or a flow log; - is standard input")
	flags.Var(oneOf(&in.weigh, "packets", "bytes"), "weigh", "`unit` to weigh traffic by: packets or bytes")
	flags.Var(oneOf(&in.traffic.Capture, "auto", traffic.CapturePackets, traffic.CaptureFlows), "capture",
		"`what` counts in a capture: its packets, the flows that its sFlow, NetFlow or IPFIX reports, or auto")
	kinds := strings.Join(traffic.Tunnels, ", ")
	flags.Func("decap", "`tunnels` in a capture that count for the packet inside: "+kinds+" or all", func(s string) error {
		for kind := range strings.SplitSeq(strings.ToLower(s), ",") {
			switch {
			case kind == "all":
				in.traffic.Decap = slices.Clone(traffic.Tunnels)
			case slices.Contains(traffic.Tunnels, kind):
				in.traffic.Decap = append(in.traffic.Decap, kind)
			default:
				return fmt.Errorf("choose from %s, all", kinds)
			}
		}
		return nil
	})
	flags.BoolVar(&in.traffic.Reverse, "reverse-flows", false, "also count what a two-way flow record sent back to its source")
}

// records streams --traffic.
func (in *input) records() iter.Seq2[traffic.Record, error] {
	return streamFile(in, "traffic", in.trafficPath, func(src *source) iter.Seq2[traffic.Record, error] {
		opts := in.traffic
		opts.Name, opts.Bytes, opts.AcceptCut, opts.MaxBytes, opts.Logger = src.name, in.byBytes(), in.acceptCut, in.maxBytes, src.logger()
		return traffic.Records(src, opts)
	})
}

func (in *input) byBytes() bool { return in.weigh == "bytes" }

// demand returns the total weight of each destination in --traffic.
func (in *input) demand() ([]plan.Demand, error) { return traffic.Sum(in.records()) }
