package bgp

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/internal/testkit/bgptest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// These tests use real TCP, on the loopback addresses that Linux has to spare.
var loopback, loopbackRouter, loopbackSwitch = addr("127.0.0.1"), addr("127.0.0.2"), addr("127.0.0.3")

func listen(t *testing.T, edit func(*Config)) *Speaker {
	config := testConfig()
	config.Router, config.Switches = loopbackRouter, []netip.Addr{loopbackSwitch}
	edit(&config)
	s, err := Listen("127.0.0.1:0", config)
	if errors.Is(err, syscall.ENOPROTOOPT) {
		testenv.Skip(t, "needs a kernel with TCP MD5")
	}
	require.NoError(t, err)
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(t, s.Run(t.Context())) })
	t.Cleanup(running.Wait)
	return s
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, time.Minute, 2*time.Millisecond)
}

func TestMD5(t *testing.T) {
	s := listen(t, func(c *Config) { c.Key = "right" })
	dial := func(key string, patience time.Duration) (net.Conn, error) {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: loopbackSwitch.AsSlice()}, Timeout: patience}
		if key != "" {
			dialer.Control = func(_, _ string, socket syscall.RawConn) error {
				return requireMD5(socket, false, []netip.Addr{loopback}, key)
			}
		}
		return dialer.Dial("tcp", s.Addr().String())
	}
	for _, key := range []string{"", "wrong"} {
		_, err := dial(key, 200*time.Millisecond)
		assert.True(t, os.IsTimeout(err), "with the key %q: %v", key, err)
	}
	conn, err := dial("right", time.Minute)
	require.NoError(t, err)
	bgptest.Connect(t, conn, bgptest.Options{})
	eventually(t, func() bool { return s.Stats().Switches[0].Established })
}

// The socket has room for all that is sent, so no write ever blocks: only the
// missing acknowledgements show the stall.
func TestStalledReaderIsReset(t *testing.T) {
	s := listen(t, func(c *Config) { c.MaxLag = time.Second })
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: loopbackSwitch.AsSlice()}, Control: func(_, _ string, socket syscall.RawConn) error {
		return socket.Control(func(fd uintptr) {
			assert.NoError(t, syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 1024))
		})
	}}
	conn, err := dialer.Dial("tcp", s.Addr().String())
	require.NoError(t, err)
	sw := bgptest.Connect(t, conn, bgptest.Options{})
	eventually(t, func() bool { return len(sw.Seen().EndOfRIB) == 2 })
	sw.Stall()
	_, err = s.Backend().Put(entriesVia(east, hosts("198.19.0.0", 2000)))
	require.NoError(t, err)

	eventually(t, func() bool { return !s.Stats().Switches[0].Established })
	stats := s.Stats().Switches[0]
	assert.ErrorContains(t, stats.LastError, "not reading")
	assert.GreaterOrEqual(t, stats.PeakLag, time.Second)
	sw.Resume()
	<-sw.Done
	assert.Less(t, sw.Table.Len(), 2000, "what was queued is thrown away")
}

func TestCloseTellsThePeers(t *testing.T) {
	s := listen(t, func(*Config) {})
	stranger := bgptest.Connect(t, bgptest.Dial(t, loopback, s.Addr().String()), bgptest.Options{})
	<-stranger.Done
	assert.EqualValues(t, 5, stranger.Seen().Notification.ErrorSubcode)

	sw := bgptest.Connect(t, bgptest.Dial(t, loopbackSwitch, s.Addr().String()), bgptest.Options{})
	eventually(t, func() bool { return len(sw.Seen().EndOfRIB) == 2 })
	require.NoError(t, s.Close())
	<-sw.Done
	assert.EqualValues(t, 2, sw.Seen().Notification.ErrorSubcode)
	assert.False(t, s.Stats().Switches[0].Established)
}
