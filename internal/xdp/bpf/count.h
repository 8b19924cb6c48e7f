// What the programs tell Go: totals, samples and the gateways in use.

#pragma once

#include "packet.h"

static __always_inline struct tally *own_tally(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&tallies, &zero);
}

// count also reports the destination of one packet in sample_rate, if it is
// given one. The gaps are random, so that periodic traffic cannot hide between them.
__global int count(__u32 reason, __u32 packets, struct sample *s)
{
	struct tally *tally = own_tally();
	__u64 index = reason, gap;

	// Or the compiler would check one copy of the index, and use another.
	asm volatile("" : "+r"(index));
	if (!tally || index >= REASONS)
		return 0;
	tally->packets[index] += packets;
	if (!sample_rate || !s)
		return 0;
	tally->until_sample -= packets;
	if (likely(tally->until_sample >= 0))
		return 0;
	s->weight = 1 + (__u64)(-tally->until_sample - 1) / sample_rate;
	gap = 1 + ((__u64)bpf_get_prandom_u32() * (2 * sample_rate - 1) >> 32);
	tally->until_sample += (__u64)(s->weight - 1) * sample_rate + gap;
	if (bpf_ringbuf_output(&samples, s, s->weight > 1 ? sizeof(*s) : sizeof(s->addr), BPF_RB_NO_WAKEUP))
		tally->dropped_samples++;
	return 0;
}

// packets_in counts a GSO packet as those that it stands for.
static __always_inline __u32 packets_in(const struct packet *p)
{
	__u32 segments = p->tc ? ((struct __sk_buff *)p->ctx)->gso_segs : 1;

	return segments ? segments : 1;
}

static __always_inline void count_passed(const struct packet *p, enum reason reason)
{
	if (p->tc || !tc_behind)
		count(reason, packets_in(p), NULL);
}

static __always_inline void count_looked_up(const struct packet *p, enum reason reason)
{
	struct sample s = {};

	widen(s.addr, destination(p), p->is6);
	count(reason, packets_in(p), &s);
}

// note_gateway now and then lists the neighbour that bpf_fib_lookup has found.
// The helper does not mark it as used, so the kernel would never confirm it
// again. The period is prime, lest it keep step with the traffic.
__global int note_gateway(struct bpf_fib_lookup *fib)
{
	struct tally *tally = own_tally();
	struct gateway gateway;
	__u32 nothing = 0;

	if (!fib || !tally || likely(tally->kernel_lookups++ % 251))
		return 0;
	gateway.ifindex = fib->ifindex;
	widen((__be32 *)gateway.addr, fib->ipv6_dst, fib->family == AF_INET6);
	bpf_map_update_elem(&used_gateways, &gateway, &nothing, BPF_NOEXIST);
	return 0;
}
