package xdp

import (
	"fmt"
	"sync"

	"github.com/cilium/ebpf"

	"github.com/hotfib/hotfib/cache"
)

// Verdict is what an XDP program tells the driver to do.
type Verdict uint8

// The verdicts that the program gives.
const (
	Drop     Verdict = 1
	Pass     Verdict = 2
	Redirect Verdict = 4
)

// Probe runs the program on frames in memory, through BPF_PROG_TEST_RUN, which
// sends nothing. It is safe for concurrent use.
type Probe struct {
	mu      sync.RWMutex
	program *ebpf.Program
}

// NewProbe loads the program as for an interface, except that it also returns
// what it counted the packet as. With anyAddress it looks up martian and local
// addresses like any other.
func (d *Datapath) NewProbe(in Ingress, anyAddress bool) (*Probe, error) {
	switches := []string{bpfVarReportResult}
	if anyAddress {
		switches = append(switches, bpfVarAnyAddress)
	}
	program, err := d.load(in, switches)
	if err != nil {
		return nil, fmt.Errorf("ebpf: %w", err)
	}
	return &Probe{program: program}, nil
}

// Run overwrites frame with what the program made of it, and returns that. The
// result for a packet that was never looked up is [cache.Miss].
func (p *Probe) Run(frame []byte) ([]byte, Verdict, cache.Result, error) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	value, length, err := testRun(p.program.FD(), frame)
	return frame[:length], Verdict(value), Reasons[value>>8].Result, err
}

// Close unloads the program.
func (p *Probe) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.program.Close()
}
