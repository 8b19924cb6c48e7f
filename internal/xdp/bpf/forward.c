// The programs, one for XDP and one for traffic control. Each finds the link
// that a frame came by, has route.h decide, and carries that out.

#include "route.h"

// The kernel offers bpf_fib_lookup to GPL-compatible programs alone.
char _license[] SEC("license") = "Dual MIT/GPL";

// The verdicts of traffic control, the same for tcx and for a filter.
#define TC_NEXT -1
#define TC_DROP 2

#define PACKET_HOST 0

// The most that route reads: an IPv6 header and a TCP header.
#define HEADERS (sizeof(struct ethernet) + sizeof(struct ipv6) + 20)

static __always_inline void address(struct ethernet *ethernet, union station to, union station from)
{
#pragma unroll
	for (int i = 0; i < 3; i++) {
		ethernet->dst[i] = to.mac[i];
		ethernet->src[i] = from.mac[i];
	}
}

static __always_inline union station station_at(const __u16 *mac)
{
	return (union station){ .mac = { mac[0], mac[1], mac[2] } };
}

// retag makes room for the tag of the VLAN that the frame leaves by, or takes
// away that of the one it came by, and leaves the addresses to be written.
static __always_inline bool retag(struct packet *p, union trunk trunk)
{
	__be16 type = bpf_htons(p->is6 ? ETHERTYPE_IPV6 : ETHERTYPE_IPV4);
	__u32 header = sizeof(struct ethernet) + (trunk.word ? sizeof(struct tag) : 0);
	struct xdp_md *ctx = p->ctx;
	struct tag *tag;

	if (bpf_xdp_adjust_head(ctx, (int)p->link_header - (int)header))
		return false;
	p->ethernet = (void *)(long)ctx->data;
	tag = (void *)(p->ethernet + 1);
	if ((void *)(tag + 1) > (void *)(long)ctx->data_end)
		return false;
	p->ethernet->type = trunk.word ? trunk.protocol : type;
	if (trunk.word)
		*tag = (struct tag){ trunk.id, type };
	p->frame_length += header - p->link_header;
	p->link_header = header;
	return true;
}

// send_frame redirects the frame, less anything that follows the IP packet.
// Padding up to the shortest frame stays, since not every driver would put it
// back; a veth has no shortest frame.
static __always_inline int send_frame(struct packet *p, const struct decision *d)
{
	__u32 shortest = p->frame_length < ETHERNET_MIN_FRAME ? p->frame_length : ETHERNET_MIN_FRAME, length;
	union station to = d->neighbor, from = d->out.station;

	if (d->fate == FORWARD) {
		decrease_ttl(p);
	} else {
		to = station_at(p->ethernet->dst);
		from = station_at(p->ethernet->src);
	}
	// This fails only in a driver that leaves none of the headroom that XDP is due.
	if (native && (d->out.trunk.word | p->in.trunk.word) && !retag(p, d->out.trunk))
		return XDP_ABORTED;
	address(p->ethernet, to, from);

	length = p->link_header + p->length;
	if (length < shortest && !(d->out.station.tag & PORT_VETH))
		length = shortest;
	if (unlikely(length != p->frame_length))
		bpf_xdp_adjust_tail(p->ctx, (int)length - (int)p->frame_length);
	return bpf_redirect(native && d->out.trunk.word ? d->out.trunk.ifindex : d->out.limits.ifindex, 0);
}

static __always_inline int xdp_verdict(enum reason reason, int verdict)
{
	return report_result ? reason << 8 | verdict : verdict;
}

static __always_inline int pass_frame(const struct packet *p, enum reason reason)
{
	count_passed(p, reason);
	return xdp_verdict(reason, XDP_PASS);
}

static __always_inline int route_frame(struct packet *p, bool is6)
{
	struct decision d = {};
	enum reason reason;

	p->is6 = is6;
	reason = route(p, &d);
	if (likely(d.fate >= FORWARD))
		return xdp_verdict(reason, send_frame(p, &d));
	return xdp_verdict(reason, d.fate == DROP ? XDP_DROP : XDP_PASS);
}

// enter_vlan takes a tagged frame to the link of its VLAN device, if it has one.
static __always_inline bool enter_vlan(struct packet *p, __be16 *type)
{
	const struct tag *tag = (void *)(p->ethernet + 1);
	__u16 shut = p->in.station.tag & (PORT_SHUT_IN | PORT_SHUT_IN << 1);
	union trunk key = { .ifindex = ingress_ifindex, .protocol = *type };

	if (!native || (void *)(tag + 1) > p->end)
		return false;
	key.id = tag->control & bpf_htons(0x0fff);
	p->in = read_port(listed_port(key.word));
	p->in.station.tag |= shut;
	p->link_header += sizeof(*tag);
	p->v4 = (void *)(tag + 1);
	*type = tag->type;
	return p->in.trunk.word == key.word;
}

SEC("xdp")
int hotfib_forward(struct xdp_md *ctx)
{
	struct packet p = {
		.ctx = ctx,
		.in = find_port(ingress_ifindex),
		.ethernet = (void *)(long)ctx->data,
		.end = (void *)(long)ctx->data_end,
		.link_header = sizeof(struct ethernet),
	};
	const __u16 *to = p.ethernet->dst;
	__be16 type;

	p.v4 = (void *)(p.ethernet + 1);
	if ((void *)p.v4 > p.end)
		return pass_frame(&p, PASS_MALFORMED);
	p.frame_length = native ? bpf_xdp_get_buff_len(ctx) : p.end - (void *)p.ethernet;
	// A bond's program runs on its members.
	if (native && ctx->ingress_ifindex != ingress_ifindex && find_port(ctx->ingress_ifindex).station.tag & PORT_STANDBY)
		return pass_frame(&p, PASS_STATION);
	type = p.ethernet->type;
	if ((type == bpf_htons(ETHERTYPE_8021Q) || type == bpf_htons(ETHERTYPE_8021AD)) && !enter_vlan(&p, &type))
		return pass_frame(&p, PASS_TAGGED);
	if ((to[0] ^ p.in.station.mac[0]) | (to[1] ^ p.in.station.mac[1]) | (to[2] ^ p.in.station.mac[2]))
		return pass_frame(&p, PASS_STATION);
	if (type == bpf_htons(ETHERTYPE_IPV4))
		return route_frame(&p, false);
	if (type == bpf_htons(ETHERTYPE_IPV6))
		return route_frame(&p, true);
	return pass_frame(&p, PASS_NOT_IP);
}

// prepare_buffer does what the stack does to a buffer that it forwards.
static __always_inline void prepare_buffer(const struct packet *p, struct __sk_buff *skb)
{
	if (p->is6) {
		// The card's sum of the packet must follow the hop limit, for which
		// IPv6 has no checksum that would make up.
		bpf_csum_update(skb, ~(__u32)bpf_htons(1));
	} else if (READ_ONCE(state.kernel) & KERNEL_SETS_PRIORITY) {
		// Queues, and the priority in a VLAN tag, go by two bits of the TOS:
		// best effort, bulk, interactive, interactive bulk.
		skb->priority = 0x4620 >> (p->v4->tos >> 3 & 3) * 4 & 15;
	}
}

static __always_inline int route_buffer(struct packet *p, bool is6)
{
	struct decision d = {};

	p->is6 = is6;
	route(p, &d);
	if (d.fate < FORWARD)
		return d.fate == DROP ? TC_DROP : TC_NEXT;
	if (likely(d.fate == FORWARD)) {
		decrease_ttl(p);
		address(p->ethernet, d.neighbor, d.out.station);
		prepare_buffer(p, p->ctx);
	}
	if (unlikely(p->frame_length > p->link_header + p->length))
		bpf_skb_change_tail(p->ctx, p->link_header + p->length, 0);
	// The device's own transmit path adds tags, finishes checksums and segments.
	return bpf_redirect(d.out.limits.ifindex, 0);
}

static __always_inline int pass_buffer(const struct packet *p, enum reason reason)
{
	count_passed(p, reason);
	return TC_NEXT;
}

// hotfib_tc serves every interface. What is for a device above this one, by its
// tag or its address, comes here again when the kernel has taken it there.
SEC("tc")
int hotfib_tc(struct __sk_buff *skb)
{
	struct packet p = { .tc = true, .ctx = skb, .link_header = sizeof(struct ethernet), .frame_length = skb->len };
	__u32 type = skb->protocol, wanted = p.frame_length < HEADERS ? p.frame_length : HEADERS;

	if (skb->vlan_present)
		return pass_buffer(&p, PASS_TAGGED);
	if (skb->pkt_type != PACKET_HOST)
		return pass_buffer(&p, PASS_STATION);
	if (type != bpf_htons(ETHERTYPE_IPV4) && type != bpf_htons(ETHERTYPE_IPV6))
		return pass_buffer(&p, PASS_NOT_IP);
	if (unlikely((void *)(long)skb->data + HEADERS > (void *)(long)skb->data_end) && bpf_skb_pull_data(skb, wanted))
		return pass_buffer(&p, PASS_MALFORMED);
	p.ethernet = (void *)(long)skb->data;
	p.end = (void *)(long)skb->data_end;
	p.v4 = (void *)(p.ethernet + 1);
	// A VLAN device may have put the tag back.
	if ((void *)p.v4 > p.end || p.ethernet->type != type)
		return pass_buffer(&p, PASS_TAGGED);
	p.in = find_port(skb->ifindex);
	return type == bpf_htons(ETHERTYPE_IPV4) ? route_buffer(&p, false) : route_buffer(&p, true);
}

// hotfib_renew is attached to nothing. Go runs it to renew the lease, because
// in a time namespace its own clock is not the kernel's.
SEC("socket")
int hotfib_renew(struct __sk_buff *ctx)
{
	state.lease_end = bpf_ktime_get_coarse_ns() + lease_ns;
	return 0;
}
