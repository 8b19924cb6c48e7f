package switchlab

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

const (
	sampleRate  = 4
	sFlowPort   = 6343
	headerBytes = 64
)

// StartSampler makes the switch an sFlow agent for what comes in by [AccessPort],
// so that the lab needs no exporter installed.
func (n *Network) StartSampler() error {
	link, err := n.Switch.Netlink.LinkByName(AccessPort)
	if err != nil {
		return err
	}
	return n.Switch.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("open a packet socket: %w", err)
		}
		frames := os.NewFile(uintptr(fd), AccessPort)
		n.closers = append(n.closers, frames.Close)
		everyProtocol := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1); err != nil {
			return fmt.Errorf("sample %s: %w", AccessPort, err)
		}
		if err := unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: link.Attrs().Index}); err != nil {
			return fmt.Errorf("sample %s: %w", AccessPort, err)
		}
		collector, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addresses(bridged, hotfibHost)[0].Addr(), sFlowPort)))
		if err != nil {
			return err
		}
		n.closers = append(n.closers, collector.Close)
		go sample(frames, collector)
		return nil
	})
}

// sample runs until frames is closed.
func sample(frames *os.File, collector net.Conn) {
	header := make([]byte, headerBytes)
	for sequence := uint32(1); ; {
		size, err := frames.Read(header)
		if err != nil {
			return
		}
		if rand.IntN(sampleRate) == 0 {
			_, _ = collector.Write(sFlowDatagram(sequence, header[:size])) // it fails while nothing collects
			sequence++
		}
	}
}

// sFlowDatagram holds one flow sample with one Ethernet header.
func sFlowDatagram(sequence uint32, header []byte) []byte {
	words := func(values ...uint32) (b []byte) {
		for _, value := range values {
			b = binary.BigEndian.AppendUint32(b, value)
		}
		return b
	}
	// Both a sample and a record are their format, 1, and their length.
	wrap := func(body []byte) []byte { return append(words(1, uint32(len(body))), body...) }

	const version, ipv4, ethernet, inPort = 5, 1, 1, 1
	size := uint32(len(header))
	record := append(words(ethernet, size, 0, size), header...) // frame length, bytes stripped, header length
	record = append(record, make([]byte, -size%4)...)
	sample := append(words(sequence, inPort, sampleRate, sequence*sampleRate, 0, inPort, 0, 1), wrap(record)...) // pool, drops, in, out, records
	agent := binary.BigEndian.Uint32(addresses(bridged, switchHost)[0].Addr().AsSlice())
	return append(words(version, ipv4, agent, 0, sequence, 0, 1), wrap(sample)...) // sub-agent, sequence, uptime, samples
}
