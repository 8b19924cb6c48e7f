package flow_test

import (
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/flow"
	ft "github.com/hotfib/hotfib/internal/testkit/flowtest"
)

func exporter(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}), 1)
}

func heapBytes() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestFloodOfTemplates(t *testing.T) {
	var largest [][]byte
	for id := range 100 {
		largest = append(largest, ft.Template(256+id, slices.Repeat([]int{82, 0xffff}, 128)...))
	}
	set := ft.Set(2, largest...)
	c := newCollector(t, flow.Config{})
	decode(t, c, router, ft.IPFIX(0, ft.Set(2, plainTemplate)))
	before := heapBytes()
	flood := func(from netip.AddrPort) (err error) {
		for domain := range 22 {
			_, err = c.Decode(nil, from, ft.IPFIX(domain, set))
		}
		return err
	}

	require.ErrorContains(t, flood(exporter(0)), "from 198.18.0.0:1: over a limit: the exporter has 2048 templates")
	decode(t, c, exporter(1), ft.IPFIX(0, set)) // one exporter cannot shut out another
	for n := range 20 {
		require.ErrorIs(t, flood(exporter(n)), flow.ErrLimit)
	}
	assert.ErrorContains(t, flood(exporter(20)), "the exporters have too many templates")
	assert.Equal(t, 32768, c.Stats().Templates)
	assert.Less(t, heapBytes()-before, int64(60<<20))

	// What worked before still does, and so does what needs no template.
	assert.Len(t, decode(t, c, router, ft.IPFIX(0, ft.Set(2, plainTemplate), plainRecords)), 1)
	assert.Len(t, decode(t, c, exporter(99), ft.SFlow(1, a4), ft.NetFlow5(0, 1, a4)), 2)
}

func TestFloodOfRates(t *testing.T) {
	var records []byte
	for sampler := range 3000 {
		records = append(records, ft.U32(sampler, 10)...)
	}
	c := newCollector(t, flow.Config{})
	_, err := c.Decode(nil, router, options(0, []int{302, 4, 34, 4}, records))
	assert.ErrorIs(t, err, flow.ErrLimit)
	assert.Equal(t, 2048, c.Stats().Templates)
}

func TestIdleExportersMakeRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCollector(t, flow.Config{MaxExporters: 2})
		hello := ft.IPFIX(0, ft.Set(2, plainTemplate))
		decode(t, c, exporter(0), hello)
		decode(t, c, exporter(1), hello)
		time.Sleep(40 * time.Minute)
		_, err := c.Decode(nil, exporter(2), hello)
		assert.ErrorContains(t, err, "too many exporters")
		decode(t, c, exporter(0), ft.IPFIX(0, plainRecords))

		time.Sleep(40 * time.Minute)
		decode(t, c, exporter(2), hello)
		decode(t, c, exporter(0), ft.IPFIX(0, plainRecords))
		_, err = c.Decode(nil, exporter(1), ft.IPFIX(0, plainRecords))
		assert.ErrorIs(t, err, flow.ErrNoTemplate)
	})
}

func TestRefusedTemplateRetiresItsPredecessor(t *testing.T) {
	c := newCollector(t, flow.Config{})
	decode(t, c, router, ft.IPFIX(0, ft.Set(2, plainTemplate)))
	samples, err := c.Decode(nil, router, ft.IPFIX(0, ft.Set(2, ft.Template(256, slices.Repeat([]int{82, 0xffff}, 129)...)), plainRecords))
	assert.ErrorContains(t, err, "template 256 has too many fields")
	assert.Empty(t, samples)
	assert.Equal(t, flow.Stats{Datagrams: 2, OverLimit: 1, NoTemplate: 1}, c.Stats())
}

// Read as it stands, this template would make 10,000 values of every byte.
func TestEmptyFieldsCostNothing(t *testing.T) {
	c := newCollector(t, flow.Config{})
	decode(t, c, router, ft.IPFIX(0, ft.Set(2, ft.Template(256, append(slices.Repeat([]int{12, 0}, 10_000), 4, 1)...))))
	datagram := ft.IPFIX(0, ft.Set(256, make([]byte, 1000)))
	assert.Less(t, testing.AllocsPerRun(1, func() { decode(t, c, router, datagram) }), 5000.0)
}
