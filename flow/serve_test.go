package flow_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/flow"
	ft "github.com/hotfib/hotfib/internal/testkit/flowtest"
)

func ExampleCollector_Serve() {
	collector, err := flow.New(flow.Config{Senders: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}})
	if err != nil {
		log.Fatal(err)
	}
	conn, err := net.ListenPacket("udp", ":6343")
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	err = collector.Serve(context.Background(), conn, func(samples []flow.Sample) {
		for _, sample := range samples {
			fmt.Println(sample.Addr, sample.Packets) // or give them to a cache's Record
		}
	})
	fmt.Println(err)
}

// loopback returns a listener of the test's own, and a connection to it.
func loopback(tb testing.TB) (net.PacketConn, net.Conn) {
	listener, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = listener.Close() })
	sender, err := net.Dial("udp", listener.LocalAddr().String())
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = sender.Close() })
	return listener, sender
}

func TestServe(t *testing.T) {
	listener, sender := loopback(t)
	for _, conn := range []net.PacketConn{listener, struct{ net.PacketConn }{listener}} {
		var logged strings.Builder
		c := newCollector(t, flow.Config{Senders: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}, Logger: slog.New(slog.NewTextHandler(&logged, nil))})
		for _, datagram := range [][]byte{
			[]byte("junk"), {}, ft.SFlow(10, a6), ft.NetFlow5(20, 1, a4), ft.IPFIX(0, plainRecords),
			ft.NetFlow9(0, ft.Set(0, plainTemplate), plainRecords), one([]int{12, 4}, a4.AsSlice()),
		} {
			_, err := sender.Write(datagram)
			require.NoError(t, err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		var packets []int64
		require.NoError(t, c.Serve(ctx, conn, func(samples []flow.Sample) {
			if packets = append(packets, samples[0].Packets); len(packets) == 4 {
				cancel()
			}
		}))
		cancel()
		assert.Equal(t, []int64{10, 20, 3, 1}, packets)
		assert.EqualValues(t, 2, c.Stats().Malformed)
		assert.Equal(t, 1, strings.Count(logged.String(), "malformed"))
		assert.Equal(t, 1, strings.Count(logged.String(), "before their template"))
	}
	require.NoError(t, listener.Close())
	assert.ErrorIs(t, newCollector(t, flow.Config{}).Serve(t.Context(), listener, nil), net.ErrClosed)
}

// BenchmarkCollector sends full datagrams through a socket, one at a time, so
// that the figure includes the sender's system call. Run it with -cpu 1.
func BenchmarkCollector(b *testing.B) {
	// Twenty fields, as routers send them.
	fields := []int{8, 4, 12, 4, 5, 1, 4, 1, 7, 2, 11, 2, 32, 2, 10, 4, 9, 1, 13, 1, 16, 4, 17, 4, 15, 4, 6, 1, 14, 4, 1, 8, 2, 8, 22, 4, 21, 4, 48, 1}
	records := func(dsts []netip.Addr) (all []byte) {
		for _, dst := range dsts {
			all = cat(all, ft.U32(1), dst.AsSlice(), make([]byte, 31), ft.U32(0, 1500, 0, 1, 0, 0), []byte{1})
		}
		return ft.Set(256, all)
	}
	for _, c := range []struct {
		name     string
		samples  int
		hello    []byte
		datagram func([]netip.Addr) []byte
	}{
		{"sFlow", 7, ft.SFlowOf(), func(dsts []netip.Addr) []byte {
			var samples [][]byte
			for _, dst := range dsts {
				header := append(ft.Ethernet(ft.Packet(dst)), make([]byte, 74)...)
				samples = append(samples, ft.FlowSample(1000, ft.Opaque(1001, ft.U32(1, 0, 1, 0)), ft.SampledHeader(1, header)))
			}
			return ft.SFlowOf(samples...)
		}},
		{"NetFlow5", 30, ft.NetFlow5(0, 0), func(dsts []netip.Addr) []byte { return ft.NetFlow5(1000, 1, dsts...) }},
		{"NetFlow9", 21, ft.NetFlow9(0, ft.Set(0, ft.Template(256, fields...))), func(dsts []netip.Addr) []byte { return ft.NetFlow9(0, records(dsts)) }},
		{"IPFIX", 21, cat(ft.IPFIX(0, ft.Set(2, ft.Template(256, fields...))), options(0, []int{302, 4, 34, 4}, ft.U32(1, 1000))), func(dsts []netip.Addr) []byte { return ft.IPFIX(0, records(dsts)) }},
	} {
		b.Run(c.name, func(b *testing.B) {
			dsts := make([]netip.Addr, 256*c.samples)
			for i := range dsts {
				dsts[i] = exporter(i * 7919).Addr()
			}
			var datagrams [][]byte
			for chunk := range slices.Chunk(dsts, c.samples) {
				datagrams = append(datagrams, c.datagram(chunk))
			}
			listener, sender := loopback(b)
			send := func(datagram []byte) {
				_, err := sender.Write(datagram)
				require.NoError(b, err)
			}
			ctx, cancel := context.WithCancel(b.Context())
			defer cancel()
			sent, taken := 0, 0
			send(c.hello)
			send(datagrams[0])
			b.ResetTimer()
			require.NoError(b, newCollector(b, flow.Config{}).Serve(ctx, listener, func(samples []flow.Sample) {
				taken += len(samples)
				if sent++; sent == b.N {
					cancel()
				} else {
					send(datagrams[sent%len(datagrams)])
				}
			}))
			require.Equal(b, b.N*c.samples, taken)
			b.ReportMetric(float64(taken)/b.Elapsed().Seconds(), "samples/s")
		})
	}
}
