package lab

import (
	"bytes"
	"net"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
)

// A wire puts raw frames on the source's link, and reads those on the sinks'.
// The sinks have no route back, so they answer nothing but their neighbours.
type wire struct {
	t         *testing.T
	routerMAC net.HardwareAddr
	ports     [1 + sinks]*os.File
}

func newWire(t *testing.T, n *network) *wire {
	w := &wire{t: t, routerMAC: n.hosts[source].routerLink.Attrs().HardwareAddr}
	for id, h := range n.hosts {
		reads := uint16(noFrames)
		if hostID(id) != source {
			reads = allFrames
			for _, f := range families {
				require.NoError(t, h.Netlink.RouteDel(&netlink.Route{Dst: namespace.IPNet(f.prefix(sourceRange))}))
			}
		}
		w.ports[id] = testPort(t, h.Namespace, h.link, reads)
	}
	return w
}

func testPort(tb testing.TB, ns *namespace.Namespace, link netlink.Link, reads uint16) *os.File {
	tb.Helper()
	port, err := openPort(ns, link, reads)
	require.NoError(tb, err)
	closeAtEnd(tb, port.Close)
	return port
}

func (w *wire) send(frame []byte) {
	w.t.Helper()
	_, err := w.ports[source].Write(frame)
	require.NoError(w.t, err)
}

// readUntil returns the frames on a port up to the first that ends with mark.
func (w *wire) readUntil(port *os.File, mark []byte) (before [][]byte, marked []byte) {
	w.t.Helper()
	require.NoError(w.t, port.SetReadDeadline(time.Now().Add(patience)))
	var buf [maxFrame]byte
	for {
		n, err := port.Read(buf[:])
		require.NoError(w.t, err, "a packet is lost")
		frame := bytes.Clone(buf[:n])
		if bytes.HasSuffix(frame, mark) {
			return before, frame
		}
		before = append(before, frame)
	}
}

// pinToCPU keeps the calling goroutine on one processor until the test ends.
// The kernel then handles the frames that it sends there too, and in order.
func pinToCPU(tb testing.TB) {
	runtime.LockOSThread()
	var all, one unix.CPUSet
	require.NoError(tb, unix.SchedGetaffinity(0, &all))
	for cpu := 0; one.Count() == 0; cpu++ {
		if all.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	require.NoError(tb, unix.SchedSetaffinity(0, &one))
	tb.Cleanup(func() {
		require.NoError(tb, unix.SchedSetaffinity(0, &all))
		runtime.UnlockOSThread()
	})
}

// fixNeighbors makes the hosts permanent neighbours of the router.
func (n *network) fixNeighbors(tb testing.TB) {
	for _, f := range families {
		for id, h := range n.hosts {
			require.NoError(tb, n.router.Netlink.NeighSet(&netlink.Neigh{
				LinkIndex: h.routerLink.Attrs().Index, State: netlink.NUD_PERMANENT,
				IP: hostID(id).hostAddr(f).Addr().AsSlice(), HardwareAddr: h.link.Attrs().HardwareAddr,
			}))
		}
	}
}
