package namespace_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
)

func Example() {
	ns, err := namespace.New()
	if err != nil {
		fmt.Println(err)
		return
	}
	defer ns.Close()
	err = ns.Do(func() error {
		interfaces, err := net.Interfaces()
		fmt.Println(interfaces) // only the loopback device
		return err
	})
	fmt.Println(err)
}

func here() string {
	id, _ := os.Readlink("/proc/thread-self/ns/net")
	return id
}

func identify(t *testing.T, ns *namespace.Namespace) (id string) {
	require.NoError(t, ns.Do(func() error { id = here(); return nil }))
	return id
}

func TestThreadsDoNotLeak(t *testing.T) {
	home := here()
	spaces := []*namespace.Namespace{namespacetest.New(t), namespacetest.New(t)}
	ids := []string{identify(t, spaces[0]), identify(t, spaces[1])}
	require.NotEqual(t, ids[0], ids[1])
	require.NotContains(t, ids, home)

	var wg sync.WaitGroup
	for i := range 500 {
		wg.Go(func() {
			assert.NoError(t, spaces[i%2].Do(func() error {
				assert.NotEqual(t, unix.Getpid(), unix.Gettid(), "the main thread")
				outside := make(chan string)
				go func() { outside <- here() }()
				assert.Equal(t, home, <-outside)
				assert.Equal(t, ids[1-i%2], identify(t, spaces[1-i%2]))
				assert.Equal(t, ids[i%2], here())
				return nil
			}))
		})
	}
	wg.Wait()
	require.Error(t, spaces[0].Do(func() error { runtime.Goexit(); return nil }))

	threads, err := filepath.Glob("/proc/self/task/*/ns/net")
	require.NoError(t, err)
	require.NotEmpty(t, threads)
	for _, thread := range threads {
		if id, err := os.Readlink(thread); err == nil {
			assert.Equal(t, home, id, thread)
		}
	}
}

func TestClose(t *testing.T) {
	ns := namespacetest.New(t)
	cmd := exec.Command("sleep", "60")
	require.NoError(t, ns.Start(cmd))
	id, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/net", cmd.Process.Pid))
	require.NoError(t, err)
	assert.Equal(t, identify(t, ns), id)
	require.Error(t, ns.Start(exec.Command(filepath.Join(t.TempDir(), "absent"))))

	require.NoError(t, ns.Close())
	assert.ErrorContains(t, cmd.Wait(), "killed")
	assert.ErrorIs(t, ns.Do(func() error { return errors.New("ran") }), os.ErrClosed)
}

func TestVethCarriesPacketsAtOnce(t *testing.T) {
	for _, subnet := range []string{"198.18.0.%d/24", "2001:db8::%d/64"} {
		a, b := namespacetest.New(t), namespacetest.New(t)
		aEnd, bEnd, err := namespace.Veth(a, "a", b, "b")
		require.NoError(t, err)
		to := netip.MustParsePrefix(fmt.Sprintf(subnet, 2))
		require.NoError(t, a.AddAddress(aEnd, netip.MustParsePrefix(fmt.Sprintf(subnet, 1))))
		require.NoError(t, b.AddAddress(bEnd, to))

		var listener *net.UDPConn
		require.NoError(t, b.Do(func() (err error) {
			listener, err = net.ListenUDP("udp", &net.UDPAddr{IP: to.Addr().AsSlice()})
			return err
		}))
		defer listener.Close()
		require.NoError(t, a.Do(func() error {
			conn, err := net.Dial("udp", listener.LocalAddr().String())
			if err != nil {
				return err
			}
			defer conn.Close()
			_, err = conn.Write([]byte("hello"))
			return err
		}))
		require.NoError(t, listener.SetReadDeadline(time.Now().Add(10*time.Second)))
		n, err := listener.Read(make([]byte, 16))
		require.NoError(t, err)
		assert.Equal(t, 5, n)
	}
}

func TestSysctlStaysInside(t *testing.T) {
	a, b := namespacetest.New(t), namespacetest.New(t)
	require.NoError(t, a.Sysctl("ipv4/ip_default_ttl", "33"))
	for ns, want := range map[*namespace.Namespace]string{a: "33\n", b: "64\n"} {
		require.NoError(t, ns.Do(func() error {
			got, err := os.ReadFile("/proc/sys/net/ipv4/ip_default_ttl")
			assert.Equal(t, want, string(got))
			return err
		}))
	}
}
