//go:build !linux

package control

import (
	"errors"
	"net"
	"os"
	"path/filepath"
)

// By default an instance listens in a temporary folder that only its owner can
// enter.

const whereSought = "for this user"

func abstract(string) bool { return false }

func listenAnywhere() (net.Listener, error) {
	folder, err := os.MkdirTemp("", "hotfib-")
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("unix", filepath.Join(folder, "socket"))
	if err != nil {
		return nil, errors.Join(err, os.Remove(folder))
	}
	return inFolder{listener, folder}, nil
}

type inFolder struct {
	net.Listener
	folder string
}

func (l inFolder) Close() error { return errors.Join(l.Listener.Close(), os.RemoveAll(l.folder)) }

// candidates returns the sockets that listenAnywhere may have made.
func candidates() ([]string, error) {
	return filepath.Glob(filepath.Join(os.TempDir(), "hotfib-*", "socket"))
}

// peerUser leaves it to the file's permissions to keep others out.
func peerUser(net.Conn) (int, error) { return os.Geteuid(), nil }
