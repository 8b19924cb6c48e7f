// What to do with a packet, whichever hook it came by. Nothing here writes to
// it, so a packet that is not forwarded is untouched.

#pragma once

#include "count.h"

enum fate { PASS, DROP, FORWARD, DIVERT };

// A decision has a link and a neighbour if its fate is FORWARD, and a link if
// it is DIVERT.
struct decision {
	enum fate fate;
	struct link out;
	union station neighbor;
};

// fits_tc reports whether every packet that p stands for is within the MTU.
static __always_inline bool fits_tc(const struct packet *p, const struct link *out)
{
	__u32 unused = 0;

	if (likely(p->length <= mtu(p, out) && !segment_size(p)))
		return true;
	if (wire_length(p) > mtu(p, out))
		return false;
	// Only the kernel knows the headers inside a tunnel, and it goes by the device's MTU.
	return protocol(p) == PROTOCOL_TCP || (mtu(p, out) == out->limits.mtu4 &&
	       !bpf_check_mtu(p->ctx, out->limits.ifindex, &unused, 0, BPF_MTU_CHK_SEGS));
}

// check_egress returns HIT if a redirect would get the packet out whole. One
// that fails drops the packet after the program has returned.
static __always_inline enum reason check_egress(const struct packet *p, const struct link *out)
{
	__u16 flags = out->station.tag;

	if (!(flags & (p->tc ? PORT_TAKES_TC : native ? PORT_TAKES_NATIVE : PORT_TAKES_GENERIC)))
		return PUNT_EGRESS;
	if (p->tc)
		return fits_tc(p, out) ? HIT : PUNT_MTU;
	// What is longer than the link it came by is several packets in one (GSO).
	if (p->length > mtu(p, &p->in))
		return PUNT_OFFLOAD;
	if (p->length > mtu(p, out))
		return PUNT_MTU;
	if (native && !(flags & PORT_TAKES_FRAGS) && p->frame_length > p->end - (void *)p->ethernet)
		return PUNT_EGRESS;
	// The note that a checksum is unfinished survives only a generic redirect
	// to a veth.
	if (virtual_ingress && (native || !(flags & PORT_VETH)) && checksum_unfinished(p))
		return PUNT_OFFLOAD;
	return HIT;
}

// owes_redirect reports whether the kernel may send an ICMP redirect for a
// packet that goes back the way it came. IPv6 has no setting for that, and
// spares only a source that is behind another router.
static __always_inline bool owes_redirect(const struct packet *p, struct bpf_fib_lookup *fib)
{
	const __be32 *from = source(p), *via = fib->ipv6_dst;

	if (!p->is6)
		return !(p->in.station.tag & PORT_NO_REDIRECTS);
	*fib = (struct bpf_fib_lookup){ .family = AF_INET6, .tot_len = sizeof(struct ipv6), .ifindex = p->in.limits.ifindex };
	widen(fib->ipv6_dst, from, true);
	// If it finds a gateway, it puts that in the place of the destination.
	bpf_fib_lookup(p->ctx, fib, sizeof(*fib), BPF_FIB_LOOKUP_OUTPUT);
	return !((from[0] ^ via[0]) | (from[1] ^ via[1]) | (from[2] ^ via[2]) | (from[3] ^ via[3]));
}

// forward_to decides on a neighbour, and returns HIT, if nothing is in the way.
static __always_inline enum reason forward_to(const struct packet *p, struct decision *d, struct bpf_fib_lookup *scratch)
{
	enum reason reason;

	if (!d->neighbor.word)
		return PUNT_NEIGHBOR;
	if (unlikely(d->out.station.tag & for_family(p, p->tc ? PORT_SHUT_TC : PORT_SHUT_XDP)))
		return PUNT_SHUT;
	if ((reason = check_egress(p, &d->out)) != HIT)
		return reason;
	if (unlikely(d->out.limits.ifindex == p->in.limits.ifindex) && owes_redirect(p, scratch))
		return PUNT_SAME_LINK;
	d->fate = FORWARD;
	return HIT;
}

// ask_kernel looks the packet up in the kernel's own tables.
static __always_inline long ask_kernel(const struct packet *p, struct bpf_fib_lookup *fib)
{
	const __be16 *ports = has_ports(p) ? transport(p, 4) : NULL;
	__u32 length = wire_length(p);

	*fib = (struct bpf_fib_lookup){
		.family = p->is6 ? AF_INET6 : AF_INET,
		.l4_protocol = protocol(p),
		.tot_len = length < 0xffff ? length : 0xffff,
		.ifindex = p->in.limits.ifindex,
	};
	if (ports) {
		fib->sport = ports[0];
		fib->dport = ports[1];
	}
	if (p->is6) {
		fib->flowinfo = p->v6->version_flow & bpf_htonl(0x0fffffff);
		widen(fib->ipv6_src, source(p), true);
		widen(fib->ipv6_dst, destination(p), true);
	} else {
		fib->tos = p->v4->tos;
		fib->ipv4_src = p->v4->src;
		fib->ipv4_dst = p->v4->dst;
	}
	return bpf_fib_lookup(p->ctx, fib, sizeof(*fib), 0);
}

// neighbor_of returns the answer of ask_kernel in the form of an adjacency.
static __always_inline union station neighbor_of(const struct bpf_fib_lookup *fib)
{
	const __u16 *mac = (const __u16 *)fib->dmac;

	return (union station){ .mac = { mac[0], mac[1], mac[2] }, .tag = port_number(fib->ifindex) };
}

// picks_alike reports whether ask_kernel gives the packet the multipath member
// that the stack would.
static __always_inline bool picks_alike(const struct packet *p)
{
	return READ_ONCE(state.kernel) & for_family(p, KERNEL_PICKS_ALIKE) && !is_icmp_error(p);
}

static __always_inline bool stack_may_forward(const struct packet *p)
{
	return !p->is6 || READ_ONCE(state.kernel) & KERNEL_FORWARDS6;
}

// stack_has_route interprets the answer of ask_kernel, which goes by the
// interface's switch for IPv6, where the stack goes by the host's.
static __always_inline bool stack_has_route(const struct packet *p, long answer)
{
	if (answer == BPF_FIB_LKUP_RET_FWD_DISABLED)
		return p->is6 && stack_may_forward(p);
	return answer >= 0 && answer != BPF_FIB_LKUP_RET_NOT_FWDED;
}

// choose_member gives a flow the member that its slow path gives it. The
// kernel's hash has a secret key, so the kernel has to be asked.
static __always_inline enum reason choose_member(const struct packet *p, __u32 index, union station *neighbor, struct bpf_fib_lookup *fib)
{
	__u32 hash;

	if (miss_mode != MISS_REDIRECT) {
		long answer = ask_kernel(p, fib);

		if (stack_has_route(p, answer)) {
			// How the stack hashes any ICMPv6 depends on the policy rules.
			if (!picks_alike(p) || (p->is6 && protocol(p) == PROTOCOL_ICMPV6))
				return PUNT_MULTIPATH;
			if (answer == BPF_FIB_LKUP_RET_NO_NEIGH)
				return PUNT_NEIGHBOR;
			if (answer == BPF_FIB_LKUP_RET_FRAG_NEEDED)
				return PUNT_MTU;
			*neighbor = neighbor_of(fib);
			return answer == BPF_FIB_LKUP_RET_SUCCESS && is_member(index, neighbor->word) ? HIT : PUNT_MULTIPATH;
		}
	}
	if (is_icmp_error(p) || !flow_hash(p, &hash))
		return PUNT_MULTIPATH;
	neighbor->word = pick(index, hash);
	return HIT;
}

// ask_cache decides if it returns HIT.
static __always_inline enum reason ask_cache(const struct packet *p, struct decision *d, struct bpf_fib_lookup *scratch)
{
	__u64 generation = begin_lookup();
	enum reason reason = HIT;
	__u32 target;

	if (unlikely(generation & BYPASS))
		return MISS_BYPASS;
	target = lookup_target(destination(p), p->is6);
	if (target == TARGET_NONE)
		return MISS_NO_ENTRY;
	if (target <= TARGET_DROP) {
		if (!end_lookup(generation))
			return MISS_NO_ENTRY;
		if (target == TARGET_PUNT)
			return PUNT_ENTRY;
		d->fate = DROP;
		return HIT;
	}
	if (target & TARGET_GROUP)
		reason = choose_member(p, INDEX(target), &d->neighbor, scratch);
	else
		d->neighbor = read_adjacency(INDEX(target));
	d->out = read_port(d->neighbor.tag);
	if (unlikely(!end_lookup(generation)))
		return MISS_NO_ENTRY;
	return reason == HIT ? forward_to(p, d, scratch) : reason;
}

// forward_by_kernel is MISS_FIB. The helper does not say whether a route is
// multipath, so it serves only the packets for which that would not matter.
static __always_inline void forward_by_kernel(const struct packet *p, struct decision *d, struct bpf_fib_lookup *fib)
{
	if (!stack_may_forward(p) || !picks_alike(p) || (segment_size(p) && protocol(p) != PROTOCOL_TCP))
		return;
	if (ask_kernel(p, fib) != BPF_FIB_LKUP_RET_SUCCESS)
		return;
	note_gateway(fib);
	d->neighbor = neighbor_of(fib);
	d->out = read_port(d->neighbor.tag);
	if (d->out.limits.ifindex == fib->ifindex)
		forward_to(p, d, fib);
}

// divert is MISS_REDIRECT.
static __always_inline void divert(const struct packet *p, struct decision *d)
{
	d->out = find_port(READ_ONCE(state.miss_ifindex));
	if (d->out.limits.ifindex != p->in.limits.ifindex && check_egress(p, &d->out) == HIT)
		d->fate = DIVERT;
}

static __always_inline enum reason look_up(const struct packet *p, struct decision *d)
{
	struct bpf_fib_lookup scratch;
	enum reason reason;

	// Without the process, neither the ports nor a miss device can be trusted.
	if (unlikely(lease_expired()))
		return MISS_LEASE;
	if (unlikely(p->in.station.tag & for_family(p, PORT_SHUT_IN)))
		return MISS_SHUT;
	reason = ask_cache(p, d, &scratch);
	if (likely(reason == HIT) || reason == PUNT_SHUT)
		return reason;
	// What XDP alone cannot carry out may still be a hit in traffic control.
	if (!p->tc && tc_behind && (reason == PUNT_EGRESS || reason == PUNT_OFFLOAD))
		return reason;
	if (miss_mode == MISS_REDIRECT)
		divert(p, d);
	// Not in a bypass, which may be for a rule that only the whole stack can follow.
	if (miss_mode == MISS_FIB && (reason == MISS_NO_ENTRY || reason == PUNT_ENTRY))
		forward_by_kernel(p, d, &scratch);
	return reason;
}

// route decides on an IP packet, and counts it.
static __always_inline enum reason route(struct packet *p, struct decision *d)
{
	enum reason reason = inspect(p);

	if (reason != HIT) {
		count_passed(p, reason);
		return reason;
	}
	reason = look_up(p, d);
	if (p->tc || !tc_behind || d->fate != PASS)
		count_looked_up(p, reason);
	return reason;
}
