package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"sync/atomic"

	"github.com/cilium/ebpf"
)

// The methods in this file and in locals.go tell the program about the host.
// They and SetAdjacency must be called one at a time, and not during or after Close.

// PortFlags say what the program may do with an interface.
type PortFlags uint16

// The flags of a port. A packet that is shut out goes to the stack in every
// miss mode.
const (
	Receives     PortFlags = 1 << iota // XDP may forward the packets that arrive here
	TakesNative                        // a native program can redirect to it
	TakesGeneric                       // a generic program can
	TakesFrags                         // also a frame that is in several buffers
	Veth
	ReceivesTC
	TakesTC
	Standby     // its bond discards what arrives here
	NoRedirects // it sends no ICMP redirects for IPv4
	ShutIn4     // what arrives here is shut out
	ShutIn6
	ShutTC4 // what traffic control would send here is
	ShutTC6
	ShutXDP4 // what XDP would is
	ShutXDP6
)

// Port is an interface as the program sees it. Without flags it is out of use.
type Port struct {
	Ifindex    int
	MAC        [6]byte
	MTU4, MTU6 int
	Flags      PortFlags
	Trunk      Trunk // zero, unless it is a VLAN that XDP tags by itself
}

// Trunk is the card under a VLAN device, and the VLAN's tag.
type Trunk struct {
	Ifindex      int
	Protocol, ID uint16
}

func (t Trunk) word() uint64 {
	b := binary.NativeEndian.AppendUint32(make([]byte, 0, 8), uint32(t.Ifindex))
	b = binary.BigEndian.AppendUint16(b, t.Protocol)
	return binary.NativeEndian.Uint64(binary.BigEndian.AppendUint16(b, t.ID))
}

// SetPort writes a port.
func (d *Datapath) SetPort(p Port) error {
	number, err := d.numberFor(p.Ifindex)
	if err != nil {
		return err
	}
	port := &d.state.Ports[number]
	if trunk := p.Trunk.word(); trunk != port.Trunk {
		atomic.StoreUint64(&port.Station, 0)
		if err := errors.Join(d.unlist(port.Trunk, number), d.list(trunk, number)); err != nil {
			return err
		}
		atomic.StoreUint64(&port.Trunk, trunk)
	}
	var limits [8]byte
	binary.NativeEndian.PutUint32(limits[:], uint32(p.Ifindex))
	binary.NativeEndian.PutUint16(limits[4:], uint16(min(p.MTU4, math.MaxUint16)))
	binary.NativeEndian.PutUint16(limits[6:], uint16(min(p.MTU6, math.MaxUint16)))
	atomic.StoreUint64(&port.Limits, binary.NativeEndian.Uint64(limits[:]))
	atomic.StoreUint64(&port.Station, station(p.MAC, uint16(p.Flags)))
	return nil
}

// HasPort reports whether the interface has been given to SetPort.
func (d *Datapath) HasPort(ifindex int) bool { return d.portNumbers[ifindex] != 0 }

// RemovePort forgets an interface. Its number may go to another, so before the
// next SetPort the caller must clear its adjacencies and then call Barrier.
func (d *Datapath) RemovePort(ifindex int) error {
	number := d.portNumbers[ifindex]
	if number == 0 {
		return nil
	}
	port := &d.state.Ports[number]
	atomic.StoreUint64(&port.Station, 0)
	atomic.StoreUint64(&port.Limits, 0)
	delete(d.portNumbers, ifindex)
	return errors.Join(d.unlist(atomic.SwapUint64(&port.Trunk, 0), number), d.unlist(Trunk{Ifindex: ifindex}.word(), number))
}

// ShutPorts takes every port out of use until it is set again. It cannot fail.
func (d *Datapath) ShutPorts() {
	for _, number := range d.portNumbers {
		atomic.StoreUint64(&d.state.Ports[number].Station, 0)
	}
}

// numberFor returns the interface's place in the table of ports. That is the low
// 16 bits of its index if they are free, which saves the program a search.
func (d *Datapath) numberFor(ifindex int) (uint16, error) {
	if number := d.portNumbers[ifindex]; number != 0 {
		return number, nil
	}
	natural := uint16(ifindex)
	for i := range math.MaxUint16 + 1 {
		number := natural - uint16(i)
		if number == 0 || d.state.Ports[number].Limits != 0 {
			continue
		}
		if number != natural {
			if err := d.list(Trunk{Ifindex: ifindex}.word(), number); err != nil {
				return 0, err
			}
		}
		d.portNumbers[ifindex] = number
		return number, nil
	}
	return 0, errors.New("there are over 65,535 Ethernet interfaces")
}

func (d *Datapath) list(key uint64, number uint16) error {
	if key == 0 {
		return nil
	}
	if err := d.maps[bpfMapPortNumbers].Put(key, number); err != nil {
		return fmt.Errorf("numbering a port: %w", err)
	}
	return nil
}

// unlist leaves a key alone that another port has taken over.
func (d *Datapath) unlist(key uint64, number uint16) error {
	m := d.maps[bpfMapPortNumbers]
	var listed uint16
	err := m.Lookup(key, &listed)
	if err == nil && listed == number {
		err = m.Delete(key)
	}
	if err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return fmt.Errorf("freeing a port: %w", err)
	}
	return nil
}

// SetMissDevice names the port that [MissRedirect] sends to, or none with 0.
func (d *Datapath) SetMissDevice(ifindex int) {
	atomic.StoreUint32(&d.state.MissIfindex, uint32(ifindex))
}

// Kernel is what the program must know of the host's settings.
type Kernel uint32

// The facts of a kernel.
const (
	Forwards6 Kernel = 1 << iota
	ProxiesNDP
	SetsPriority // of a forwarded IPv4 packet, from its TOS
	PicksAlike4  // bpf_fib_lookup picks the multipath member that the stack would
	PicksAlike6
)

// SetKernel replaces the host's settings.
func (d *Datapath) SetKernel(k Kernel) { atomic.StoreUint32(&d.state.Kernel, uint32(k)) }

// ReadUsedGateways passes to visit the neighbours that [MissFIB] has been seen
// to forward to since the last call.
func (d *Datapath) ReadUsedGateways(visit func(ifindex int, addr netip.Addr)) error {
	m := d.maps[bpfMapUsedGateways]
	for range m.MaxEntries() {
		var g bpfGateway
		err := m.NextKey(nil, &g)
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			break
		}
		if err == nil {
			err = m.Delete(&g)
		}
		if err != nil {
			return fmt.Errorf("reading the gateways in use: %w", err)
		}
		visit(int(g.Ifindex), netip.AddrFrom16(g.Addr).Unmap())
	}
	return nil
}
