package ebpf

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// eventBuffer is the receive buffer of an event socket. An overrun costs only a
// fresh reading.
const eventBuffer = 1 << 20

// A connection is a connection to one network namespace. Its sockets stay there
// whichever thread uses them.
type connection struct {
	namespace *netns.NsHandle
	handle    *netlink.Handle
	sockets   map[int]*nl.SocketHandle // for the requests that handle cannot make
	netdev    uint16                   // that generic netlink family, or 0 before Linux 6.3
	ethtool   uint16                   // likewise, or 0 in a kernel that is built without it
	sysctls   sysctls
	// The first has links, addresses and neighbours, the second local routes, and
	// any third XDP features.
	events []*nl.NetlinkSocket
}

// open connects to the namespace of the calling thread.
func (c *connection) open() error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	namespace, err := netns.Get()
	if err != nil {
		return fmt.Errorf("opening the network namespace: %w", err)
	}
	c.namespace, c.sysctls = &namespace, openSysctls()
	if err := c.openSockets(); err != nil {
		return fmt.Errorf("opening netlink: %w", err)
	}
	return nil
}

func (c *connection) openSockets() (err error) {
	protocols := []int{unix.NETLINK_ROUTE, unix.NETLINK_GENERIC}
	if c.handle, err = netlink.NewHandle(protocols...); err != nil {
		return err
	}
	c.sockets = map[int]*nl.SocketHandle{}
	for _, protocol := range protocols {
		socket, err := nl.Subscribe(protocol)
		if err != nil {
			return err
		}
		c.sockets[protocol] = &nl.SocketHandle{Socket: socket}
	}
	err = errors.Join(
		// Without this, the kernel ignores what a dump asks for.
		unix.SetsockoptInt(c.sockets[unix.NETLINK_ROUTE].Socket.GetFd(), unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1),
		c.subscribe(unix.NETLINK_ROUTE, nil, unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR,
			unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF),
		c.subscribe(unix.NETLINK_ROUTE, onlyLocalRoutes, unix.RTNLGRP_IPV4_ROUTE),
	)
	if err != nil {
		return err
	}
	if family, err := c.handle.GenlFamilyGet(unix.ETHTOOL_GENL_NAME); err == nil {
		c.ethtool = family.ID
	}
	family, err := c.handle.GenlFamilyGet("netdev")
	if errors.Is(err, unix.ENOENT) {
		return nil
	} else if err != nil {
		return err
	}
	c.netdev = family.ID
	for _, group := range family.Groups {
		if group.Name == "mgmt" {
			return c.subscribe(unix.NETLINK_GENERIC, nil, int(group.ID))
		}
	}
	return nil
}

func (c *connection) subscribe(protocol int, filter []unix.SockFilter, groups ...int) error {
	socket, err := nl.Subscribe(protocol)
	if err != nil {
		return err
	}
	c.events = append(c.events, socket)
	if filter != nil {
		program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
		if err := unix.SetsockoptSockFprog(socket.GetFd(), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &program); err != nil {
			return err
		}
	}
	for _, group := range groups {
		if err := unix.SetsockoptInt(socket.GetFd(), unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group); err != nil {
			return err
		}
	}
	return socket.SetReceiveBufferSize(eventBuffer, true)
}

// close also undoes an open that failed. A second call does nothing.
func (c *connection) close() {
	for _, socket := range c.events {
		socket.Close()
	}
	for _, socket := range c.sockets {
		socket.Close()
	}
	if c.handle != nil {
		c.handle.Close()
	}
	if c.namespace != nil {
		c.namespace.Close()
	}
	c.sysctls.close()
	*c = connection{}
}

func (c *connection) request(kind, flags int, data ...nl.NetlinkRequestData) *nl.NetlinkRequest {
	r := nl.NewNetlinkRequest(kind, flags)
	r.Sockets, r.Data = c.sockets, data
	return r
}

// complete repeats a dump that changes have interrupted, a few times.
func complete[T any](dump func() (T, error)) (result T, err error) {
	for range 10 {
		if result, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return result, err
}

// inNamespace runs f on a thread in the namespace. It changes namespace, which
// takes CAP_SYS_ADMIN, only if it must.
func (c *connection) inNamespace(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		home, err := c.visit(f)
		if home { // or else the thread ends with this goroutine
			runtime.UnlockOSThread()
		}
		result <- err
	}()
	return <-result
}

// visit reports whether the thread is back in its own namespace.
func (c *connection) visit(f func() error) (home bool, err error) {
	own, err := netns.Get()
	if err != nil {
		return true, fmt.Errorf("opening the network namespace: %w", err)
	}
	defer own.Close()
	if own.Equal(*c.namespace) {
		return true, f()
	}
	if err := netns.Set(*c.namespace); err != nil {
		return true, fmt.Errorf("entering the backend's network namespace, which takes CAP_SYS_ADMIN: %w", err)
	}
	err = f()
	return netns.Set(own) == nil, err
}
