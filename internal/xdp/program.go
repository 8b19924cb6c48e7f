package xdp

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
)

// hasFrags is BPF_F_XDP_HAS_FRAGS.
const hasFrags = 1 << 5

// Ingress describes the interface that an XDP program is for.
type Ingress struct {
	Ifindex  int
	Native   bool // it runs in the driver
	Virtual  bool // packets may come with their checksums unfinished
	TCBehind bool // the program of LoadTC gets, and counts, what this one passes
}

// Load loads the XDP program for one interface. The caller closes it.
func (d *Datapath) Load(in Ingress) (*ebpf.Program, error) {
	return d.load(in, nil)
}

// load also turns on the named boolean constants.
func (d *Datapath) load(in Ingress, switches []string) (*ebpf.Program, error) {
	var loaded struct {
		Program *ebpf.Program `ebpf:"hotfib_forward"`
	}
	err := d.whileOpen(func() error {
		spec := d.spec.Copy()
		v := spec.Variables
		err := errors.Join(
			v[bpfVarIngressIfindex].Set(uint32(in.Ifindex)),
			v[bpfVarNative].Set(in.Native),
			v[bpfVarVirtualIngress].Set(in.Virtual),
			v[bpfVarTcBehind].Set(in.TCBehind),
		)
		for _, name := range switches {
			err = errors.Join(err, v[name].Set(true))
		}
		if err != nil {
			return err
		}
		// A driver with a jumbo MTU wants a program that knows of frames in several buffers.
		if in.Native {
			spec.Programs[bpfProgHotfibForward].Flags |= hasFrags
		}
		return spec.LoadAndAssign(&loaded, &ebpf.CollectionOptions{MapReplacements: d.maps})
	})
	if err != nil {
		return nil, fmt.Errorf("loading the XDP program: %w", explain(err))
	}
	return loaded.Program, nil
}

// LoadTC loads the program for traffic control, which serves any number of
// interfaces. The caller closes it.
func (d *Datapath) LoadTC() (*ebpf.Program, error) {
	var loaded struct {
		Program *ebpf.Program `ebpf:"hotfib_tc"`
	}
	err := d.whileOpen(func() error {
		return d.spec.LoadAndAssign(&loaded, &ebpf.CollectionOptions{MapReplacements: d.maps})
	})
	if err != nil {
		return nil, fmt.Errorf("loading the program for traffic control: %w", explain(err))
	}
	return loaded.Program, nil
}
