package ebpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/vmtest"
)

// A trial is some traffic, and what should come of it.
type trial struct {
	send     func()
	at       []*wire // whose hosts are watched
	arrivals int     // frames, at all of them together
	hits     uint64
	reason   string // if set, some packet is counted under it
}

// compare runs a trial with the kernel alone, and again with the interfaces
// attached. The same frames must arrive at the same hosts.
func (r *rig) compare(c trial, mode Mode, interfaces ...string) {
	r.t.Helper()
	want := r.observe(c)
	for _, name := range interfaces {
		require.NoError(r.t, r.Attach(name, mode))
	}
	r.expect(c, want)
}

// expect runs a trial whose outcome with the kernel alone is known.
func (r *rig) expect(c trial, want []string) {
	r.t.Helper()
	r.settle()
	hits, reasons := r.counts().Hits, r.reasons()
	require.Equal(r.t, want, r.observe(c))
	if c.reason != "" {
		await(r.t, "a packet under "+c.reason, func() bool { return r.reasons()[c.reason] > reasons[c.reason] })
	}
	require.Equal(r.t, c.hits, r.counts().Hits-hits, "hits; the others are %v\n%s", r.reasons(), r.log.String())
}

// settle stands in for the events that are still on their way.
func (r *rig) settle() {
	r.follower.locked(r.follower.readAll)
	r.guard.Sync()
}

func (r *rig) reasons() map[string]uint64 {
	reasons, err := r.Reasons()
	require.NoError(r.t, err)
	counts := map[string]uint64{}
	for _, reason := range reasons {
		if reason.Packets > 0 {
			counts[reason.Name] = reason.Packets
		}
	}
	return counts
}

// observe returns the frames for the far ranges that arrive, sorted.
func (r *rig) observe(c trial) (frames []string) {
	r.t.Helper()
	var taps []*os.File
	for _, w := range c.at {
		tap := w.socket(r.t)
		defer tap.Close()
		control(r.t, tap, func(fd int) error {
			return errors.Join(
				unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
				unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20),
			)
		})
		taps = append(taps, tap)
	}
	c.send()
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		for i, tap := range taps {
			for _, frame := range drain(r.t, tap) {
				frames = append(frames, fmt.Sprint("host ", i, frame))
			}
		}
		if len(frames) >= c.arrivals || time.Now().After(deadline) {
			require.Len(r.t, frames, c.arrivals, "the counts are %v", r.reasons())
			slices.Sort(frames)
			return frames
		}
	}
}

func control(t *testing.T, socket *os.File, f func(fd int) error) {
	conn, err := socket.SyscallConn()
	require.NoError(t, err)
	require.NoError(t, conn.Control(func(fd uintptr) { require.NoError(t, f(int(fd))) }))
}

// drain describes the waiting frames, with what the kernel keeps beside them.
func drain(t *testing.T, tap *os.File) (frames []string) {
	frame, aux := make([]byte, 1<<16), make([]byte, 64)
	control(t, tap, func(fd int) error {
		for {
			n, _, _, _, err := unix.Recvmsg(fd, frame, aux, 0)
			if errors.Is(err, unix.EAGAIN) {
				return nil
			} else if err != nil {
				return err
			}
			data := aux[unix.SizeofCmsghdr:] // struct tpacket_auxdata
			status := binary.NativeEndian.Uint32(data) & (unix.TP_STATUS_VLAN_VALID | unix.TP_STATUS_CSUMNOTREADY)
			if isFar(frame[:n]) {
				frames = append(frames, fmt.Sprintf(" status %#x tag %#x: %x", status, binary.NativeEndian.Uint16(data[16:]), frame[:n]))
			}
		}
	})
	return frames
}

func isFar(frame []byte) bool {
	ip := frame[ethernetHeader:]
	switch binary.BigEndian.Uint16(frame[12:]) {
	case unix.ETH_P_IP:
		return far4.Contains(netip.AddrFrom4([4]byte(ip[16:])))
	case unix.ETH_P_IPV6:
		return far6.Contains(netip.AddrFrom16([16]byte(ip[24:])))
	case unix.ETH_P_8021Q:
		return isFar(frame[4:])
	}
	return false
}

// sends returns a function that puts frames on a wire, from the host's end.
func (r *rig) sends(from *wire, frames ...[]byte) func() {
	socket := from.socket(r.t)
	return func() {
		for _, frame := range frames {
			_, err := socket.Write(frame)
			require.NoError(r.t, err)
		}
	}
}

// bothFamilies returns a packet of each family from the host on in.
func (r *rig) bothFamilies(edit func(*packet)) (frames [][]byte) {
	for _, to := range []netip.Addr{to4, to6} {
		p := r.packet(to)
		if edit != nil {
			edit(&p)
		}
		frames = append(frames, p.frame())
	}
	return frames
}

// plain is a trial in which one packet of each family is a hit.
func (r *rig) plain(at *wire) trial {
	return trial{send: r.sends(r.in, r.bothFamilies(nil)...), at: []*wire{at}, arrivals: 2, hits: 2}
}

// sameRoutesTo gives the kernel and the cache the same routes.
func (r *rig) sameRoutesTo(w *wire) {
	r.kernelRoutesTo(w)
	r.put(far4, fib.Via(w.hop4()))
	r.put(far6, fib.Via(w.hop6()))
}

// add makes a device and sets it up. Kernels for small machines lack some
// kinds, so it may skip the test.
func add(t *testing.T, ns *namespace.Namespace, link netlink.Link) netlink.Link {
	t.Helper()
	err := ns.Netlink.LinkAdd(link)
	if errors.Is(err, unix.EOPNOTSUPP) {
		vmtest.Skip(t, "needs devices of the kind "+link.Type())
	}
	require.NoError(t, err)
	require.NoError(t, ns.Netlink.LinkSetUp(link))
	return fresh(t, ns, link)
}

func fresh(t *testing.T, ns *namespace.Namespace, link netlink.Link) netlink.Link {
	link, err := ns.Netlink.LinkByName(link.Attrs().Name)
	require.NoError(t, err)
	return link
}

// on returns the attributes of a device that sits on another, if that is not nil.
func on(lower netlink.Link, name string) netlink.LinkAttrs {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	if lower != nil {
		attrs.ParentIndex = lower.Attrs().Index
	}
	return attrs
}

// running waits until a device passes packets.
func running(t *testing.T, ns *namespace.Namespace, link netlink.Link) netlink.Link {
	await(t, link.Attrs().Name+" to run", func() bool {
		link = fresh(t, ns, link)
		state := link.Attrs().OperState
		return link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0 && (state == netlink.OperUp || state == netlink.OperUnknown)
	})
	return link
}

func unnumber(t *testing.T, ns *namespace.Namespace, link netlink.Link) {
	addrs, err := ns.Netlink.AddrList(link, netlink.FAMILY_ALL)
	require.NoError(t, err)
	for _, a := range addrs {
		if a.IP.IsGlobalUnicast() {
			require.NoError(t, ns.Netlink.AddrDel(link, &a))
		}
	}
}
