package control

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
)

func serveIn(t *testing.T, ns *namespace.Namespace, command string) (server *Server) {
	instance := newInstance(t)
	instance.Command = command
	require.NoError(t, ns.Do(func() (err error) { server, err = Serve("", instance, quiet); return err }))
	t.Cleanup(func() { assert.NoError(t, server.Close()) })
	return server
}

func TestEachNamespaceHasItsOwnInstances(t *testing.T) {
	a, b := namespacetest.New(t), namespacetest.New(t)
	var c Client
	dial := func() (err error) { c, err = Dial(t.Context(), ""); return err }
	first := serveIn(t, a, "first")
	assert.ErrorContains(t, b.Do(dial), "no instance is running in this network namespace")
	require.NoError(t, a.Do(dial))
	assert.Equal(t, first.Addr(), c.socket)

	second := serveIn(t, a, "second")
	err := a.Do(dial)
	assert.ErrorContains(t, err, "2 instances are running")
	assert.ErrorContains(t, err, "--socket "+first.Addr())
	assert.ErrorContains(t, err, "--socket "+second.Addr())
}

// asUser runs f with another effective user, on the calling thread alone.
func asUser(user uintptr, f func() error) error {
	const unchanged = ^uintptr(0)
	if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, unchanged, user, unchanged); errno != 0 {
		return errno
	}
	err := f()
	if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, unchanged, 0, unchanged); errno != 0 {
		return errors.Join(err, errno)
	}
	return err
}

func TestOtherUsersAreRefused(t *testing.T) {
	const stranger = 4242
	ns := namespacetest.New(t)
	server := serveIn(t, ns, "root's")
	assert.ErrorIs(t, ns.Do(func() error {
		return asUser(stranger, func() error { _, err := Dial(t.Context(), ""); return err })
	}), os.ErrPermission)

	// A client that does not check is refused all the same.
	for user, answered := range map[uintptr]bool{0: true, stranger: false} {
		var conn net.Conn
		require.NoError(t, ns.Do(func() error {
			return asUser(user, func() (err error) { conn, err = net.Dial("unix", server.Addr()); return err })
		}))
		_, _ = io.WriteString(conn, "GET /status HTTP/1.0\r\n\r\n") // it may have hung up already
		reply, _ := io.ReadAll(conn)
		assert.Equal(t, answered, len(reply) > 0, "user %d got %q", user, reply)
		assert.NoError(t, conn.Close())
	}
}
