package ebpf

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	cilium "github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A filter outlives its process, unlike a link. Three things make up for that:
// the trampoline, the lease, and the next backend, which removes the filter.

const (
	// A filter's name says whether the qdisc was made for it.
	filterName          = "hotfib"
	filterNameWithQdisc = "hotfib+clsact"
	// filterPriority comes after those that tc gives out by itself.
	filterPriority = 65000
)

var errNoFilters = errors.New("the kernel has neither tcx nor the modules sch_ingress and cls_bpf")

// noModule puts a name to the kernel's answer for a kind that it does not know.
func noModule(err error) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) {
		return errNoFilters
	}
	return err
}

// A trampoline is what a filter runs: a jump to the program, through an array
// that the kernel empties when the process dies. It then passes every packet,
// and holds none of the table's memory.
type trampoline struct {
	program *cilium.Program
	array   *cilium.Map
}

func newTrampoline(to *cilium.Program) (*trampoline, error) {
	array, err := cilium.NewMap(&cilium.MapSpec{Type: cilium.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err != nil {
		return nil, fmt.Errorf("making the filter's array: %w", err)
	}
	const nextFilter = -1 // TC_ACT_UNSPEC
	t := &trampoline{array: array}
	t.program, err = cilium.NewProgram(&cilium.ProgramSpec{
		Name: "hotfib_jump", Type: cilium.SchedCLS, License: "Dual MIT/GPL",
		Instructions: asm.Instructions{
			asm.LoadMapPtr(asm.R2, array.FD()),
			asm.Mov.Imm(asm.R3, 0),
			asm.FnTailCall.Call(),
			asm.Mov.Imm(asm.R0, nextFilter),
			asm.Return(),
		},
	})
	if err == nil {
		err = array.Put(uint32(0), to)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("loading the filter's program: %w", err), t.close())
	}
	return t, nil
}

func (t *trampoline) close() error {
	if t == nil {
		return nil
	}
	return errors.Join(t.program.Close(), t.array.Close())
}

type filterHook struct {
	kernel    *connection
	ifindex   int
	programID int
	claim     claim
}

func clsact(ifindex int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

func (c *connection) attachFilter(ifindex int, t *trampoline, claim claim) (tcHook, error) {
	if old, _ := c.ownFilter(ifindex); old != nil {
		if claim.lost {
			return nil, errOtherInstance
		}
		if err := c.removeFilter(old); err != nil {
			return nil, err
		}
	}
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: ifindex, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: filterPriority, Protocol: unix.ETH_P_ALL,
		},
		Fd: t.program.FD(), Name: filterNameWithQdisc, DirectAction: true,
	}
	info, err := t.program.Info()
	if err != nil {
		return nil, err
	}
	if err := c.handle.QdiscAdd(clsact(ifindex)); errors.Is(err, unix.EEXIST) {
		filter.Name = filterName
	} else if err != nil {
		return nil, fmt.Errorf("adding a clsact qdisc: %w", noModule(err))
	}
	if err := c.handle.FilterAdd(filter); err != nil {
		return nil, errors.Join(fmt.Errorf("adding a filter: %w", noModule(err)), c.removeQdisc(filter))
	}
	id, _ := info.ID()
	return &filterHook{c, ifindex, int(id), claim}, nil
}

func (c *connection) filters(ifindex int, parent uint32) ([]netlink.Filter, error) {
	return c.handle.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, parent)
}

// ownFilter returns the filter of this or another backend, or nil.
func (c *connection) ownFilter(ifindex int) (*netlink.BpfFilter, error) {
	filters, err := c.filters(ifindex, netlink.HANDLE_MIN_INGRESS)
	for _, filter := range filters {
		if f, ok := filter.(*netlink.BpfFilter); ok && f.Priority == filterPriority && strings.HasPrefix(f.Name, filterName) {
			return f, nil
		}
	}
	return nil, err
}

func (c *connection) removeFilter(filter *netlink.BpfFilter) error {
	if err := c.handle.FilterDel(filter); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("removing a filter: %w", err)
	}
	return c.removeQdisc(filter)
}

// removeQdisc removes one that was made for the filter, unless others use it.
func (c *connection) removeQdisc(filter *netlink.BpfFilter) error {
	in, inErr := c.filters(filter.LinkIndex, netlink.HANDLE_MIN_INGRESS)
	out, outErr := c.filters(filter.LinkIndex, netlink.HANDLE_MIN_EGRESS)
	err := errors.Join(inErr, outErr)
	if err == nil && filter.Name == filterNameWithQdisc && len(in)+len(out) == 0 {
		err = c.handle.QdiscDel(clsact(filter.LinkIndex))
	}
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("removing a clsact qdisc: %w", err)
	}
	return nil
}

func (h *filterHook) intact() bool {
	filter, err := h.kernel.ownFilter(h.ifindex)
	return err != nil || filter != nil && filter.Id == h.programID
}

func (h *filterHook) close() error {
	filter, err := h.kernel.ownFilter(h.ifindex)
	if filter != nil && filter.Id == h.programID {
		err = h.kernel.removeFilter(filter)
	}
	return errors.Join(err, h.claim.release())
}

// removeStaleFilters removes those whose process has died, from every interface.
func (c *connection) removeStaleFilters() error {
	qdiscs, err := complete(func() ([]netlink.Qdisc, error) { return c.handle.QdiscList(nil) })
	if err != nil {
		return fmt.Errorf("listing qdiscs: %w", err)
	}
	for _, q := range slices.DeleteFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Attrs().Parent != netlink.HANDLE_CLSACT }) {
		filter, listErr := c.ownFilter(q.Attrs().LinkIndex)
		if filter == nil {
			err = errors.Join(err, listErr)
			continue
		}
		claim, claimErr := c.claim(filter.LinkIndex)
		if claimErr != nil {
			return claimErr
		}
		if !claim.lost {
			err = errors.Join(err, c.removeFilter(filter))
		}
		err = errors.Join(err, claim.release())
	}
	return err
}
