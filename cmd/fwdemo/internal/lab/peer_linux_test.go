package lab

import (
	"encoding/binary"
	"slices"
	"testing"

	cilium "github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
)

const xdpDrop = 1

// onWire returns what a program loads from two bytes that hold v in network order.
func onWire(v uint16) int32 { return int32(networkOrder(v)) }

// fibLookupProgram is the peer to beat: the least XDP program that forwards by
// the kernel's table. It checks bounds and hop limit, asks bpf_fib_lookup in
// its faster form that skips policy rules, rewrites and redirects. It counts
// nothing, and checks no address, length or checksum.
func fibLookupProgram() asm.Instructions {
	// struct bpf_fib_lookup, on the stack.
	const (
		size     = 64
		params   = -size
		protocol = params + 1
		ifindex  = params + 8
		tos      = params + 12
		src      = params + 16
		dst      = params + 32
		smac     = params + 52
		dmac     = params + 58

		lookupDirect = 1
		ip           = ethernetHeader
	)
	ctx, data, end, stack := asm.R6, asm.R7, asm.R8, asm.RFP
	move := func(to asm.Register, toOffset int16, from asm.Register, fromOffset int16, width asm.Size, times int16) (code asm.Instructions) {
		for i := range times {
			step := i * int16(width.Sizeof())
			code = append(code, asm.LoadMem(asm.R1, from, fromOffset+step, width), asm.StoreMem(to, toOffset+step, asm.R1, width))
		}
		return code
	}
	begin := func(label string, af int64, header int32, hopLimit int16) asm.Instructions {
		return asm.Instructions{
			asm.Mov.Reg(asm.R1, data).WithSymbol(label),
			asm.Add.Imm(asm.R1, ip+header),
			asm.JGT.Reg(asm.R1, end, "pass"),
			asm.LoadMem(asm.R1, data, ip+hopLimit, asm.Byte),
			asm.JLE.Imm(asm.R1, 1, "pass"),
			asm.StoreImm(stack, params, af, asm.Byte),
		}
	}
	lookUp := func(hopLimit int16) asm.Instructions {
		return asm.Instructions{
			asm.Mov.Reg(asm.R1, ctx),
			asm.Mov.Reg(asm.R2, stack),
			asm.Add.Imm(asm.R2, params),
			asm.Mov.Imm(asm.R3, size),
			asm.Mov.Imm(asm.R4, lookupDirect),
			asm.FnFibLookup.Call(),
			asm.JNE.Imm(asm.R0, 0, "pass"),
			asm.LoadMem(asm.R1, data, ip+hopLimit, asm.Byte),
			asm.Sub.Imm(asm.R1, 1),
			asm.StoreMem(data, ip+hopLimit, asm.R1, asm.Byte),
		}
	}

	start := asm.Instructions{
		asm.Mov.Reg(ctx, asm.R1),
		asm.LoadMem(data, ctx, 0, asm.Word),
		asm.LoadMem(end, ctx, 4, asm.Word),
		asm.Mov.Imm(asm.R1, 0),
	}
	for offset := int16(params); offset < 0; offset += 8 {
		start = append(start, asm.StoreMem(stack, offset, asm.R1, asm.DWord))
	}
	return slices.Concat(
		start,
		move(stack, ifindex, ctx, 12, asm.Word, 1),
		asm.Instructions{
			asm.Mov.Reg(asm.R1, data),
			asm.Add.Imm(asm.R1, ip),
			asm.JGT.Reg(asm.R1, end, "pass"),
			asm.LoadMem(asm.R1, data, 12, asm.Half),
			asm.JEq.Imm(asm.R1, onWire(unix.ETH_P_IPV6), "ipv6"),
			asm.JNE.Imm(asm.R1, onWire(unix.ETH_P_IP), "pass"),
		},

		begin("ipv4", unix.AF_INET, ipv4Header, 8),
		move(stack, tos, data, ip+1, asm.Byte, 1),
		move(stack, protocol, data, ip+9, asm.Byte, 1),
		move(stack, src, data, ip+12, asm.Word, 1),
		move(stack, dst, data, ip+16, asm.Word, 1),
		lookUp(8),
		asm.Instructions{
			asm.LoadMem(asm.R1, data, ip+10, asm.Half),
			asm.Add.Imm(asm.R1, onWire(0x0100)),
			asm.JLT.Imm(asm.R1, 0xffff, "summed"),
			asm.Add.Imm(asm.R1, 1),
			asm.StoreMem(data, ip+10, asm.R1, asm.Half).WithSymbol("summed"),
			asm.Ja.Label("redirect"),
		},

		begin("ipv6", unix.AF_INET6, ipv6Header, 7),
		move(stack, protocol, data, ip+6, asm.Byte, 1),
		move(stack, src, data, ip+8, asm.DWord, 4), // and dst, which follows it in both
		lookUp(7),

		asm.Instructions{asm.Mov.Imm(asm.R2, 0).WithSymbol("redirect")},
		move(data, 0, stack, dmac, asm.Half, 3),
		move(data, 6, stack, smac, asm.Half, 3),
		asm.Instructions{
			asm.LoadMem(asm.R1, stack, ifindex, asm.Word),
			asm.FnRedirect.Call(),
			asm.Return(),

			asm.Mov.Imm(asm.R0, xdpPass).WithSymbol("pass"),
			asm.Return(),
		},
	)
}

func attachProgram(tb testing.TB, ns *namespace.Namespace, device netlink.Link, code asm.Instructions) {
	tb.Helper()
	attached, err := attachNative(ns, device, code)
	require.NoError(tb, err)
	closeAtEnd(tb, attached.Close)
}

// attachCountingDrop makes a device drop every frame in XDP, and count those
// that are addressed to it.
func attachCountingDrop(tb testing.TB, ns *namespace.Namespace, device netlink.Link) (count func() int) {
	tb.Helper()
	counter, err := cilium.NewMap(&cilium.MapSpec{Type: cilium.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	require.NoError(tb, err)
	closeAtEnd(tb, counter.Close)
	attachProgram(tb, ns, device, asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, 0, asm.Word),
		asm.LoadMem(asm.R3, asm.R1, 4, asm.Word),
		asm.Mov.Reg(asm.R1, asm.R2),
		asm.Add.Imm(asm.R1, ethernetHeader),
		asm.JGT.Reg(asm.R1, asm.R3, "drop"),
		asm.LoadMem(asm.R1, asm.R2, 0, asm.Word),
		asm.JNE.Imm32(asm.R1, int32(binary.NativeEndian.Uint32(device.Attrs().HardwareAddr)), "drop"),
		asm.LoadMapValue(asm.R1, counter.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, xdpDrop).WithSymbol("drop"),
		asm.Return(),
	})
	return func() int {
		var n uint64
		require.NoError(tb, counter.Lookup(uint32(0), &n))
		return int(n)
	}
}
