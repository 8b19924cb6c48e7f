package traffic_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	ft "github.com/hotfib/hotfib/internal/testkit/flowtest"
)

const in, out = "\x00", "\x04"

func cooked(direction, ip string) string { return "\x00" + direction + zeros(12) + "\x08\x00" + ip }

func cooked2(device int, direction, ip string) string {
	return "\x08\x00\x00\x00" + string(ft.U32(device)) + "\x00\x01" + direction + zeros(9) + ip
}

// routed returns an IPv4 packet as a router passes it on.
func routed(ip string) string { return ip[:8] + "\x3f" + ip[9:10] + "\x12\x34" + ip[12:] }

func numbered(ip string, id int) string { return ip[:4] + string(ft.U16(id)) + ip[6:] }

// Packets, of which many are equal, take any of these ways through a router.
func TestEachPacketOnAnyCountsOnce(t *testing.T) {
	ways := [][]string{
		{cooked2(1, in, ipA)},
		{cooked2(2, out, ipA)},
		{cooked2(1, in, ipA), cooked2(2, out, routed(ipA))},
		{cooked2(1, in, ipA), cooked2(1, out, routed(ipA))},
		{cooked2(1, in, ipA), cooked2(5, in, ipA), cooked2(6, out, routed(ipA)), cooked2(2, out, routed(ipA))},
	}
	rapid.Check(t, func(t *rapid.T) {
		flows := rapid.SliceOfN(rapid.IntRange(0, len(ways)-1), 1, 5).Draw(t, "flows")
		packets := rapid.SliceOfN(rapid.IntRange(0, len(flows)-1), 1, 20).Draw(t, "packets")
		var sightings []string
		for _, flow := range packets {
			for _, frame := range ways[flows[flow]] {
				sightings = append(sightings, packetOn(0, 1, frame[:20]+numbered(frame[20:], flow)))
			}
		}
		file := section + describe(276, "")
		for _, sighting := range rapid.Permutation(sightings).Draw(t, "order") {
			file += sighting
		}
		records, _, err := read(file, traffic.Options{})
		require.NoError(t, err)
		require.Len(t, records, len(packets))
	})
}

func TestTwins(t *testing.T) {
	first, second := numbered(ipA, 1), numbered(ipA, 2)
	any1, two := section+describe(113, ""), section+describe(101, "")+describe(1, "")
	for name, c := range map[string]struct {
		file string
		want int
	}{
		"in and out":          {any1 + packetOn(0, 1, cooked(in, ipA)) + packetOn(0, 1e6, cooked(out, routed(ipA))), 1},
		"long apart":          {any1 + packetOn(0, 1, cooked(in, ipA)) + packetOn(0, 60e6, cooked(out, ipA)), 2},
		"one in, another out": {any1 + packetOn(0, 1, cooked(in, first)) + packetOn(0, 2, cooked(out, second)), 2},
		"equal, unnumbered":   {any1 + packetOn(0, 1, cooked(in, ipA)) + packetOn(0, 2, cooked(in, ipA)), 2},
		"sent again":          {any1 + packetOn(0, 1, cooked(in, first)) + packetOn(0, 1001, cooked(in, first)), 2},
		"port and bridge":     {any1 + packetOn(0, 1, cooked(in, first)) + packetOn(0, 3, cooked(in, first)) + packetOn(0, 9, cooked(out, first)), 1},
		"two interfaces":      {two + packetOn(0, 1, ipA) + packetOn(1, 2, ethernet(routed(ipA))), 1},
		"out before in":       {two + packetOn(1, 2, ethernet(routed(ipA))) + packetOn(0, 1, ipA), 1},
		"two captures":        {two + packetOn(0, 1, ipA) + packetOn(1, 2, frameA), 2},
		"one interface":       {two + packetOn(0, 1, ipA) + packetOn(0, 2, routed(ipA)), 2},
	} {
		assert.Equal(t, fmt.Sprint("198.51.100.7 ", c.want), totals(t, c.file, traffic.Options{}).sums, name)
	}
}
