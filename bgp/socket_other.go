//go:build !linux

package bgp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
)

func requireMD5(syscall.RawConn, bool, []netip.Addr, string) error {
	return fmt.Errorf("TCP MD5 works only on Linux: %w", errors.ErrUnsupported)
}

func unacknowledged(net.Conn) int { return 0 }
