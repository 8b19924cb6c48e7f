package lab

import (
	"errors"

	cilium "github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
)

const xdpPass = 2

// prepareForXDP readies the far end of a veth pair for a router that forwards
// in XDP. It must finish its own checksums, because a redirected frame loses
// the note that they are owed: ping would pass, and TCP and UDP fail. And it
// must have GRO on, or it has no queue to take natively redirected frames.
func (h *host) prepareForXDP() error {
	return errors.Join(h.SetOffload(h.link, unix.ETHTOOL_STXCSUM, false), h.SetOffload(h.link, unix.ETHTOOL_SGRO, true))
}

// showNativeQueues gives each host a program that passes everything. Before
// Linux 6.3, nothing else tells the router that a veth takes redirected frames.
func (n *network) showNativeQueues() error {
	if _, err := netlink.GenlFamilyGet("netdev"); err == nil {
		return nil
	}
	for _, h := range n.hosts {
		attached, err := attachNative(h.Namespace, h.link, asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()})
		if err != nil {
			return err
		}
		n.push(attached.Close)
	}
	return nil
}

func attachNative(ns *namespace.Namespace, device netlink.Link, code asm.Instructions) (attached link.Link, err error) {
	program, err := cilium.NewProgram(&cilium.ProgramSpec{Type: cilium.XDP, Instructions: code, License: "Dual MIT/GPL"})
	if err != nil {
		return nil, err
	}
	defer program.Close()
	err = ns.Do(func() (err error) {
		attached, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: device.Attrs().Index, Flags: link.XDPDriverMode})
		return err
	})
	return attached, err
}
