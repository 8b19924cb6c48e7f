// Programs for BenchmarkLookup in internal/xdp, and for nothing else. Each run
// takes the next destination of a stream, and counts it if it finds a next hop.

#include "lookup.h"
#include "packet.h"

char _license[] SEC("license") = "Dual MIT/GPL";

#define STREAM_LENGTH (1 << 20)

const volatile bool stream_is6;

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, 16);
	__uint(max_entries, STREAM_LENGTH);
} stream SEC(".maps");

__u32 position SEC(".data");
__u64 found SEC(".data");

static __always_inline const __be32 *next_destination(void)
{
	__u32 index = position++ % STREAM_LENGTH;

	return bpf_map_lookup_elem(&stream, &index);
}

SEC("xdp")
int bench_harness(struct xdp_md *ctx)
{
	const __be32 *addr = next_destination();

	found += addr && addr[0];
	return XDP_DROP;
}

// bench_cache does all that stands in for bpf_fib_lookup in a hit.
SEC("xdp")
int bench_cache(struct xdp_md *ctx)
{
	const __be32 *addr = next_destination();
	__u64 generation;
	__u32 target;

	if (!addr || lease_expired())
		return XDP_DROP;
	generation = begin_lookup();
	target = generation & BYPASS ? TARGET_NONE : lookup_target(addr, stream_is6);
	if (target & TARGET_ADJACENCY) {
		struct link out = read_port(read_adjacency(INDEX(target)).tag);

		found += end_lookup(generation) && out.station.tag & PORT_TAKES_GENERIC && out.limits.mtu4 >= 64;
	}
	return XDP_DROP;
}

SEC("xdp")
int bench_kernel(struct xdp_md *ctx)
{
	const __be32 *addr = next_destination();
	struct bpf_fib_lookup fib = {
		.family = stream_is6 ? AF_INET6 : AF_INET,
		.tot_len = 64,
		.ifindex = ctx->ingress_ifindex,
	};

	if (!addr)
		return XDP_DROP;
	widen(fib.ipv6_dst, addr, true);
	found += bpf_fib_lookup(ctx, &fib, sizeof(fib), 0) == BPF_FIB_LKUP_RET_SUCCESS;
	return XDP_DROP;
}
