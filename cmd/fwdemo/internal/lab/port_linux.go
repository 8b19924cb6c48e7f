package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
)

const (
	// maxFrame holds any frame of the lab's links. What GRO merges is cut short.
	maxFrame = 2048
	// socketBuffer is far more than the traffic can have under way.
	socketBuffer = 4 << 20
)

// What a port reads.
const (
	noFrames  = 0
	allFrames = unix.ETH_P_ALL
)

// openPort opens a packet socket on a link. A write sends one frame, and a read
// takes one that has arrived, whatever its address.
func openPort(ns *namespace.Namespace, link netlink.Link, reads uint16) (*os.File, error) {
	var fd int
	err := ns.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	port := os.NewFile(uintptr(fd), link.Attrs().Name)
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index, Protocol: networkOrder(reads)}),
	)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up a packet socket: %w", err), port.Close())
	}
	return port, nil
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

// serve passes each packet of conn to handle, in a goroutine. Stop closes conn,
// waits for the goroutine, and returns the error that ended it early, if any.
func serve(conn io.ReadCloser, handle func(packet []byte) error) (stop func() error) {
	done := make(chan error, 1)
	go func() {
		buf := make([]byte, maxFrame)
		for {
			n, err := conn.Read(buf)
			if err == nil {
				err = handle(buf[:n])
			}
			if err != nil {
				done <- err
				return
			}
		}
	}()
	return func() error {
		closeErr, err := conn.Close(), <-done
		if errors.Is(err, os.ErrClosed) || errors.Is(err, net.ErrClosed) {
			return closeErr
		}
		return err
	}
}
