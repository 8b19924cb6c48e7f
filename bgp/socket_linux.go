package bgp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// requireMD5 makes a listening socket drop every segment from the peers that is
// not signed with key, and sign its own.
func requireMD5(socket syscall.RawConn, is6 bool, peers []netip.Addr, key string) error {
	var failed error
	err := socket.Control(func(fd uintptr) {
		for _, peer := range peers {
			if peer.Is6() && !is6 {
				continue // it cannot reach this socket
			}
			// The address is a sockaddr_in or sockaddr_in6, and Data follows its family.
			option := unix.TCPMD5Sig{Keylen: uint16(len(key))}
			copy(option.Key[:], key)
			if is6 {
				mapped := peer.As16()
				option.Addr.Family = unix.AF_INET6
				copy(option.Addr.Data[6:], mapped[:])
			} else {
				option.Addr.Family = unix.AF_INET
				copy(option.Addr.Data[2:], peer.AsSlice())
			}
			if err := unix.SetsockoptTCPMD5Sig(int(fd), unix.IPPROTO_TCP, unix.TCP_MD5SIG, &option); err != nil {
				failed = fmt.Errorf("set the TCP MD5 key for %v: %w", peer, err)
				return
			}
		}
	})
	return errors.Join(err, failed)
}

// unacknowledged returns how many of the bytes written to conn the peer has not
// acknowledged, or 0 if the system does not say.
func unacknowledged(conn net.Conn) (n int) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return 0
	}
	// These fail only on a closed connection, which the reader reports.
	if socket, err := tcp.SyscallConn(); err == nil {
		_ = socket.Control(func(fd uintptr) {
			queued, _ := unix.IoctlGetUint32(int(fd), unix.SIOCOUTQ)
			n = int(queued)
		})
	}
	return n
}
