package traffic_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	"github.com/hotfib/hotfib/internal/infile"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func zeros(n int) string { return strings.Repeat("\x00", n) }

var (
	toV4 = "\x45" + zeros(8) + "\x04" + zeros(6) + "\xc0\x00\x02\x01"
	toV6 = "\x60" + zeros(23) + string(netip.MustParseAddr("2001:db8::1").AsSlice())
	macs = zeros(12)
)

const stamp = " 1970-01-01T00:01:40Z"

func info(frame string) gopacket.CaptureInfo {
	return gopacket.CaptureInfo{Timestamp: time.Unix(100, 0), CaptureLength: len(frame), Length: 1000}
}

func pcap(t testing.TB, link layers.LinkType, frames ...string) string {
	var out bytes.Buffer
	w := pcapgo.NewWriterNanos(&out)
	require.NoError(t, w.WriteFileHeader(1<<32-1, link))
	for _, frame := range frames {
		require.NoError(t, w.WritePacket(info(frame), []byte(frame)))
	}
	return out.String()
}

func pcapng(t testing.TB, link layers.LinkType, frames ...string) string {
	var out bytes.Buffer
	w, err := pcapgo.NewNgWriter(&out, link)
	require.NoError(t, err)
	for _, frame := range frames {
		require.NoError(t, w.WritePacket(info(frame), []byte(frame)))
	}
	require.NoError(t, w.Flush())
	return out.String()
}

var containers = map[string]func(testing.TB, layers.LinkType, ...string) string{"pcap": pcap, "pcapng": pcapng}

func le32(n uint32) string { return string(binary.LittleEndian.AppendUint32(nil, n)) }

func block(blockType uint32, body string) string {
	size := le32(uint32(12 + len(body)))
	return le32(blockType) + size + body + size
}

func TestPacketsLeftOutAreCounted(t *testing.T) {
	file := pcapng(t, layers.LinkTypeEthernet, macs+"\x08\x06"+toV4, macs+"\x86\xdd"+toV4, macs+"\x08\x00"+toV4[:19], macs+"\x08\x00"+toV4) +
		pcapng(t, layers.LinkTypeLinuxUSB, toV4) +
		pcapng(t, layers.LinkTypeRaw) + block(4, "names...") + block(3, le32(40)+toV6)
	records, warned, err := read(file, traffic.Options{})
	require.NoError(t, err)
	assert.Equal(t, []string{"192.0.2.1 1" + stamp, "2001:db8::1 1" + stamp}, records)
	assert.Contains(t, warned, "not IP: 2")
	assert.Contains(t, warned, "without their destination: 1")
	assert.Contains(t, warned, "unknown link type (220): 1")

	_, _, err = read(pcap(t, layers.LinkTypeLinuxUSB, toV4), traffic.Options{})
	assert.ErrorContains(t, err, "no packet has a link type that is read; use: tshark")
}

func TestCaptureCutAnywhere(t *testing.T) {
	for name, write := range containers {
		one, two := write(t, layers.LinkTypeRaw, toV4), write(t, layers.LinkTypeRaw, toV4, toV6)
		for size := len(one) + 1; size < len(two); size++ {
			_, _, err := read(two[:size], traffic.Options{})
			require.ErrorIs(t, err, infile.ErrCut, "%s of %d bytes", name, size)
			require.ErrorContains(t, err, fmt.Sprintf("after 1 whole packet (%d bytes)", size))
			records, _, err := read(two[:size], traffic.Options{AcceptCut: true})
			require.NoError(t, err)
			require.Len(t, records, 1)
		}
		for size := 5; size < 24; size++ {
			_, _, err := read(one[:size], traffic.Options{})
			require.ErrorIs(t, err, infile.ErrCut, "%s of %d bytes", name, size)
		}
	}
}

func TestDamagedCaptures(t *testing.T) {
	start, packet := pcapng(t, layers.LinkTypeRaw), block(6, zeros(12)+le32(20)+le32(20)+toV4)
	for file, want := range map[string]string{
		pcap(t, layers.LinkTypeRaw) + zeros(8) + le32(1<<30) + le32(1<<30):             "over a limit",
		start + le32(6) + le32(1<<30) + zeros(8):                                       "over a limit",
		start + strings.Repeat(block(1, le32(1)+le32(0)), 1<<17):                       "over a limit",
		start + le32(6) + le32(0) + zeros(8):                                           "disagree",
		start + packet[:len(packet)-4] + le32(0):                                       "disagree",
		start + block(6, zeros(12)+le32(72)+le32(72)+toV4) + packet:                    "disagree",
		start + block(6, zeros(12)+le32(20)+le32(20)+toV4+"\x01\x00\x34\x00") + packet: "disagree",
		start + block(3, le32(1<<31)+toV4):                                             "disagree",
		start + block(6, le32(1<<31)+zeros(16)):                                        "is not described",
	} {
		records, _, err := read(file, traffic.Options{AcceptCut: true})
		assert.ErrorContains(t, err, want)
		assert.Empty(t, records)
	}
}

// gopacket's own decoders are the reference for the public samples.
func TestSampleCaptures(t *testing.T) {
	for _, name := range []string{
		"802.1ad_QinQ.pcap", "LINKTYPE_IPV4.pcap", "LINKTYPE_RAW_ipv6.pcap", "VlanPackets.pcap", "sll2.pcap", "be-test001.pcapng", "many_interfaces-1.pcapng",
	} {
		file, err := os.ReadFile(testenv.Data(t, "formats/pcap/"+name))
		require.NoError(t, err)
		var source gopacket.PacketDataSource
		var link layers.LinkType
		if r, err := pcapgo.NewReader(bytes.NewReader(file)); err == nil {
			source, link = r, r.LinkType()
		} else {
			source, err = pcapgo.NewNgReader(bytes.NewReader(file), pcapgo.NgReaderOptions{WantMixedLinkType: true})
			require.NoError(t, err)
		}
		var want []string
		others := 0
		for frame, info, err := source.ReadPacketData(); err == nil; frame, info, err = source.ReadPacketData() {
			if info.AncillaryData != nil {
				link = info.AncillaryData[0].(layers.LinkType)
			}
			if link == layers.LinkTypeIPv4 {
				link = layers.LinkTypeRaw
			}
			if network := gopacket.NewPacket(frame, link, gopacket.Default).NetworkLayer(); network != nil {
				want = append(want, fmt.Sprint(network.NetworkFlow().Dst(), " ", info.Length, " ", info.Timestamp.Format(time.RFC3339Nano)))
			} else {
				others++
			}
		}
		require.Positive(t, len(want)+others)
		got, warned, err := read(string(file), traffic.Options{Bytes: true})
		require.NoError(t, err)
		assert.Equal(t, want, got, name)
		assert.Equal(t, others > 0, strings.Contains(warned, fmt.Sprintf("not IP: %d", others)), name)
	}
}

// dialect returns a pcap file of two Ethernet frames, of which the first is cut.
func dialect(order binary.AppendByteOrder, magic uint32, minor uint16, fileExtra, packetExtra int, swapped bool) string {
	words := func(numbers ...uint32) (b []byte) {
		for _, n := range numbers {
			b = order.AppendUint32(b, n)
		}
		return b
	}
	const withChecksum = 0x24000000
	file := string(order.AppendUint16(order.AppendUint16(words(magic), 2), minor)) + string(words(0, 0, 65535, withChecksum|1)) + zeros(fileExtra)
	for _, frame := range []string{macs + "\x08\x00" + toV4, macs + "\x86\xdd" + toV6} {
		header := words(100, 5000, uint32(len(frame)), 54)
		if swapped {
			header = words(100, 5000, 54, uint32(len(frame)))
		}
		file += string(header) + zeros(packetExtra) + frame
	}
	return file
}

func TestPcapDialects(t *testing.T) {
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		for file, fraction := range map[string]string{
			dialect(order, 0xa1b2c3d4, 4, 0, 0, false): "005", dialect(order, 0xa1b23c4d, 4, 0, 0, false): "000005",
			dialect(order, 0xa1b2c3d4, 2, 0, 0, true): "005", dialect(order, 0xa1b2c3d4, 3, 0, 0, true): "005", dialect(order, 0xa1b2c3d4, 3, 0, 0, false): "005",
			dialect(order, 0xa1b2c3d4, 4, 0, 4, false): "005", dialect(order, 0xa1b2c3d4, 4, 0, 8, false): "005",
			dialect(order, 0xa1b2cd34, 4, 0, 8, false): "005", dialect(order, 0xa1b2cd34, 4, 0, 12, false): "005",
			dialect(order, 0x1c0001ab, 4, 4, 0, false): "005", dialect(order, 0x1c0001ac, 4, 4, 0, false): "000005",
		} {
			records, _, err := read(file, traffic.Options{Bytes: true})
			require.NoError(t, err, "%x", file)
			rest := " 54 1970-01-01T00:01:40." + fraction + "Z"
			assert.Equal(t, []string{"192.0.2.1" + rest, "2001:db8::1" + rest}, records, "%x", file)
		}
	}
}

var section = block(0x0a0d0d0a, le32(0x1a2b3c4d)+le32(1)+zeros(8))

func pad(s string) string { return s + zeros(-len(s)&3) }

func describe(link uint32, options string) string { return block(1, le32(link)+le32(0)+options) }

func packetOn(device, ticks uint32, frame string) string {
	return block(6, le32(device)+le32(0)+le32(ticks)+le32(uint32(len(frame)))+le32(uint32(len(frame)))+pad(frame))
}

func TestPcapngTimes(t *testing.T) {
	resolution := func(b string) string { return "\x09\x00\x01\x00" + pad(b) }
	for options, want := range map[string]string{
		"": "00:00:00.00004", resolution("\x00"): "00:00:40", resolution("\x03"): "00:00:00.04", resolution("\x0a"): "00:00:00.000000004",
		resolution("\x84"): "00:00:02.5", resolution("\x00") + "\x0e\x00\x08\x00" + le32(60) + le32(0): "00:01:40",
	} {
		records, _, err := read(section+describe(101, options)+packetOn(0, 40, toV4), traffic.Options{})
		require.NoError(t, err)
		assert.Equal(t, []string{"192.0.2.1 1 1970-01-01T" + want + "Z"}, records)
	}
}

func TestPcapngOddities(t *testing.T) {
	unpadded := le32(6) + le32(53) + zeros(12) + le32(21) + le32(5) + pad(toV4+"x") + le32(53)
	file := section + block(10, zeros(5<<20)) + describe(101, "") + unpadded + block(2, "\x00\x00\x07\x00"+zeros(8)+le32(40)+le32(40)+toV6)
	assert.Equal(t, "192.0.2.1 1|2001:db8::1 1", totals(t, file, traffic.Options{}).sums)
	_, _, err := read(file[:1<<20], traffic.Options{})
	assert.ErrorIs(t, err, infile.ErrCut)
}

func FuzzCapture(f *testing.F) {
	tagged := macs + "\x81\x00\x00\x05\x86\xdd" + toV6
	fuzz(f, dialect(binary.BigEndian, 0xa1b2cd34, 3, 0, 12, true), pcap(f, layers.LinkTypeEthernet, tagged), pcap(f, layers.LinkTypeLinuxSLL2, "\x08\x00"+zeros(18)+toV4),
		pcapng(f, layers.LinkTypeEthernet, tagged), pcapng(f, layers.LinkTypeRaw, toV4)+block(3, le32(40)+toV6)+block(2, zeros(12)+le32(20)+le32(20)+toV4))
}
