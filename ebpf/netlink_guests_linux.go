package ebpf

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// guests returns the devices of other namespaces that sit on one of ours, by
// the index of ours. Nothing about our own link shows them.
func (c *connection) guests() (map[int][]*device, error) {
	c.numberNamespaces()
	own, err := c.handle.GetNetNsIdByFd(int(*c.namespace))
	if err != nil {
		return nil, fmt.Errorf("reading the namespace's id: %w", err)
	}
	messages, err := c.request(unix.RTM_GETNSID, unix.NLM_F_DUMP, nl.NewRtGenMsg()).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNSID)
	if err != nil {
		return nil, fmt.Errorf("listing namespaces: %w", err)
	}
	guests := map[int][]*device{}
	for _, m := range messages {
		id := attribute(m[unix.NLMSG_ALIGNTO:], netlink.NETNSA_NSID)
		if len(id) != 4 || int(binary.NativeEndian.Uint32(id)) == own {
			continue
		}
		// A namespace may have gone since, or be another user's.
		devices, _ := c.devices(int(binary.NativeEndian.Uint32(id)))
		for _, d := range devices {
			if own >= 0 && d.parentSpace == own && d.sitsOnParent() {
				d.name += " of another namespace"
				guests[d.parentIndex] = append(guests[d.parentIndex], d)
			}
		}
	}
	return guests, nil
}

// numberNamespaces has the kernel give an id, by which its links can be listed,
// to each namespace that has a process or a name. The kernel does the same by
// itself when a link is moved there. Most requests fail, because the namespace
// has an id already.
func (c *connection) numberNamespaces() {
	const anyID = -1
	_ = c.handle.SetNetNsIdByFd(int(*c.namespace), anyID)
	processes, _ := os.ReadDir("/proc")
	for _, p := range processes {
		if pid, err := strconv.Atoi(p.Name()); err == nil {
			_ = c.handle.SetNetNsIdByPid(pid, anyID)
		}
	}
	names, _ := filepath.Glob("/run/netns/*")
	for _, name := range names {
		if fd, err := unix.Open(name, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0); err == nil {
			_ = c.handle.SetNetNsIdByFd(fd, anyID)
			_ = unix.Close(fd)
		}
	}
}
