package control

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// By default an instance listens in the abstract namespace. That takes no
// folder to write in, leaves nothing behind, and is apart for each network
// namespace. It has no permissions, so both ends check who the other is.

const whereSought = "in this network namespace"

func abstract(socket string) bool { return strings.HasPrefix(socket, "@") }

func listenAnywhere() (net.Listener, error) {
	name := fmt.Sprint("@hotfib/", os.Getpid())
	listener, err := net.Listen("unix", name)
	// Anybody can take a name, and containers have the same process ids.
	if errors.Is(err, unix.EADDRINUSE) {
		return net.Listen("unix", name+"-"+rand.Text()[:8])
	}
	return listener, err
}

var listed = regexp.MustCompile(`(?m) (@hotfib/[\w-]+)$`)

// candidates returns the sockets that listenAnywhere may have made.
func candidates() (sockets []string, err error) {
	table, err := os.ReadFile("/proc/thread-self/net/unix")
	for _, match := range listed.FindAllSubmatch(table, -1) {
		sockets = append(sockets, string(match[1]))
	}
	slices.Sort(sockets)
	return slices.Compact(sockets), err
}

// peerUser returns the user at the other end of a Unix socket.
func peerUser(conn net.Conn) (int, error) {
	raw, err := conn.(*net.UnixConn).SyscallConn()
	if err != nil {
		return 0, err
	}
	var peer *unix.Ucred
	failed := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(failed, err); err != nil {
		return 0, err
	}
	return int(peer.Uid), nil
}
