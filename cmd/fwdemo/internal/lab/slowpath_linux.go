package lab

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
)

const tapName = "slow"

// A goSlowPath forwards the frames that the program redirects to a TAP device, by a
// table that the kernel knows nothing of. It is the least that such an engine
// does: it knows its neighbours in advance, and sends no ICMP errors.
type goSlowPath struct {
	cleanup
	network *network
	table   *fib.Table
	ports   [1 + sinks]*os.File
}

func newGoSlowPath(n *network, table *fib.Table) (_ *goSlowPath, err error) {
	s := &goSlowPath{network: n, table: table}
	defer s.closeOnError(&err)
	for id, h := range n.hosts {
		if s.ports[id], err = openPort(n.router, h.routerLink, noFrames); err != nil {
			return nil, err
		}
		s.push(s.ports[id].Close)
	}
	var tap *os.File
	err = n.router.Do(func() (err error) {
		tap, err = openTAP(tapName)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("make a TAP device: %w", err)
	}
	s.push(serve(tap, s.forward))
	link, err := n.router.Netlink.LinkByName(tapName)
	if err != nil {
		return nil, err
	}
	return s, n.router.Netlink.LinkSetUp(link)
}

// openTAP makes a device that lasts until the file is closed.
func openTAP(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	const clone = "/dev/net/tun"
	// The runtime must not poll the descriptor before it has a device.
	fd, err := unix.Open(clone, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", clone, err)
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), name), nil
}

// forward sends a frame on its way, or drops it.
func (s *goSlowPath) forward(frame []byte) error {
	p, ok := parse(frame)
	if !ok {
		return nil
	}
	action, _ := s.table.Lookup(p.flow.Destination)
	if action.Kind() != fib.Forward {
		return nil
	}
	id, ok := s.network.hostOn(action.Pick(p.flow.Hash()).Interface)
	if !ok || !p.takeHop() {
		return nil
	}
	h := &s.network.hosts[id]
	copy(frame[0:6], h.link.Attrs().HardwareAddr)
	copy(frame[6:12], h.routerLink.Attrs().HardwareAddr)
	if _, err := s.ports[id].Write(frame); err != nil && !errors.Is(err, unix.ENOBUFS) {
		return fmt.Errorf("slow path: %w", err)
	}
	return nil
}
