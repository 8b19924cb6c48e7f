package namespace

import (
	"fmt"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// SetOffload turns one of a link's offloads on or off. The command is one such
// as unix.ETHTOOL_SGRO.
func (n *Namespace) SetOffload(link netlink.Link, command uint32, on bool) error {
	value := [2]uint32{command} // struct ethtool_value
	if on {
		value[1] = 1
	}
	request := struct { // struct ifreq
		name [unix.IFNAMSIZ]byte
		data *[2]uint32
		_    [20]byte
	}{data: &value}
	copy(request.name[:], link.Attrs().Name)
	return n.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			return fmt.Errorf("set an offload of %s: %w", link.Attrs().Name, errno)
		}
		return nil
	})
}
