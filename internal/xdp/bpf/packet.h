// Parsing, and the checks that leave a packet to the kernel. The headers are
// declared here because the system's depend on the build machine's byte order.

#pragma once

#include "lookup.h"

#define AF_INET 2
#define AF_INET6 10

#define ETHERTYPE_IPV4 0x0800
#define ETHERTYPE_IPV6 0x86dd
#define ETHERTYPE_8021Q 0x8100
#define ETHERTYPE_8021AD 0x88a8
#define ETHERNET_MIN_FRAME 60

#define PROTOCOL_HOP_BY_HOP 0
#define PROTOCOL_ICMP 1
#define PROTOCOL_TCP 6
#define PROTOCOL_UDP 17
#define PROTOCOL_ICMPV6 58

struct ethernet {
	__u16 dst[3], src[3];
	__be16 type;
};

// A tag follows an Ethernet header whose type announces it.
struct tag {
	__be16 control, type;
};

struct ipv4 {
	__u8 version_length, tos;
	__be16 length, id, fragment;
	__u8 ttl, protocol;
	__u16 checksum;
	__be32 src, dst;
};

struct ipv6 {
	__be32 version_flow;
	__be16 payload_length;
	__u8 next_header, hop_limit;
	__be32 src[4], dst[4];
};

// A packet is a view of a frame. Every function on it is inlined once for each
// hook and family, so tc and is6 are constants.
struct packet {
	bool tc, is6;
	void *ctx; // a struct __sk_buff or a struct xdp_md
	struct link in;
	struct ethernet *ethernet;
	union {
		struct ipv4 *v4;
		struct ipv6 *v6;
	};
	void *end;
	__u32 link_header; // the bytes before the IP packet
	__u32 length;      // of the IP packet
	__u32 frame_length;
};

// for_family returns the flag for the packet, given that for IPv4.
static __always_inline __u32 for_family(const struct packet *p, __u32 flag)
{
	return flag << p->is6;
}

static __always_inline __u32 mtu(const struct packet *p, const struct link *link)
{
	return p->is6 ? link->limits.mtu6 : link->limits.mtu4;
}

// segment_size is the payload of each packet that a GSO packet stands for, and
// 0 for any other. XDP cannot tell.
static __always_inline __u32 segment_size(const struct packet *p)
{
	return p->tc ? ((struct __sk_buff *)p->ctx)->gso_size : 0;
}

static __always_inline const __be32 *source(const struct packet *p)
{
	return p->is6 ? p->v6->src : &p->v4->src;
}

static __always_inline const __be32 *destination(const struct packet *p)
{
	return p->is6 ? p->v6->dst : &p->v4->dst;
}

static __always_inline __u8 protocol(const struct packet *p)
{
	return p->is6 ? p->v6->next_header : p->v4->protocol;
}

static __always_inline __u32 header_length(const struct packet *p)
{
	return p->is6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
}

// widen copies an address into 16 bytes, mapping an IPv4 one.
static __always_inline void widen(__be32 *to, const __be32 *addr, bool is6)
{
	to[0] = is6 ? addr[0] : 0;
	to[1] = is6 ? addr[1] : 0;
	to[2] = is6 ? addr[2] : bpf_htonl(0xffff);
	to[3] = is6 ? addr[3] : addr[0];
}

// fold reduces a sum of fewer than 2^16 32-bit words to a ones' complement sum.
static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

// transport returns the first size bytes after the IP header, if they are there.
static __always_inline const void *transport(const struct packet *p, __u32 size)
{
	void *start = (void *)p->v4 + header_length(p);

	return start + size > p->end || header_length(p) + size > p->length ? NULL : start;
}

// icmp_type returns the type of an ICMP or ICMPv6 message, or else -1.
static __always_inline int icmp_type(const struct packet *p)
{
	const __u8 *type;

	if (likely(protocol(p) != (p->is6 ? PROTOCOL_ICMPV6 : PROTOCOL_ICMP)))
		return -1;
	if (!p->is6 && p->v4->fragment & bpf_htons(0x1fff))
		return -1;
	type = transport(p, 1);
	return type ? *type : -1;
}

// is_icmp_error reports a message that quotes a packet, whose flow it must follow.
static __always_inline bool is_icmp_error(const struct packet *p)
{
	const __u32 errors4 = 1 << 3 | 1 << 4 | 1 << 5 | 1 << 11 | 1 << 12;
	__u32 type = icmp_type(p);

	return p->is6 ? type < 128 : type < 32 && errors4 >> type & 1;
}

// may_be_discovery reports what a proxy for the destination would answer itself.
static __always_inline bool may_be_discovery(const struct packet *p)
{
	const __u64 extensions = 1ull << 43 | 1ull << 44 | 1ull << 51 | 1ull << 60;
	int type;

	if (likely(!(READ_ONCE(state.kernel) & KERNEL_PROXIES_NDP)))
		return false;
	type = icmp_type(p);
	return (type >= 133 && type <= 137) || (protocol(p) < 64 && extensions >> protocol(p) & 1);
}

// parse4 makes the checks of RFC 1812 5.2.2 on a header without options.
static __always_inline bool parse4(struct packet *p)
{
	const __u32 *words = (void *)p->v4;

	p->length = bpf_ntohs(p->v4->length);
	return p->v4->version_length == 0x45 && p->length >= sizeof(struct ipv4) &&
	       fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]) == 0xffff;
}

static __always_inline bool parse6(struct packet *p)
{
	p->length = sizeof(struct ipv6) + bpf_ntohs(p->v6->payload_length);
	return *(__u8 *)p->v6 >> 4 == 6;
}

// has_options knows the one extension header that a router may have to read,
// which can only come first (RFC 8200, section 4), and with it jumbograms.
static __always_inline bool has_options(const struct packet *p)
{
	if (p->is6)
		return p->v6->next_header == PROTOCOL_HOP_BY_HOP;
	return p->v4->version_length > 0x45 && p->v4->version_length <= 0x4f;
}

// is_martian reports an address that unicast forwarding has no business with,
// as source or destination. Like Linux, and unlike RFC 1812 5.3.7, it accepts
// 240.0.0.0/4.
static __always_inline bool is_martian(const __be32 *addr, bool is6)
{
	__u32 top = bpf_ntohl(addr[0]);

	if (is6) // ::/64 has the unspecified, loopback and IPv4-mapped addresses
		return !(addr[0] | addr[1]) || top >> 24 == 0xff || top >> 22 == 0xfe80 >> 6;
	return top >> 24 == 0 || top >> 24 == 127 || top >> 16 == (169 << 8 | 254) ||
	       top >> 28 == 224 >> 4 || top == 0xffffffff;
}

static __always_inline __u32 bit(const __u32 *bits, __u16 n)
{
	return READ_ONCE(bits[n / 32]) >> n % 32 & 1;
}

// is_local reports an address of this host. The filters spare nearly every
// packet the map lookup.
static __always_inline bool is_local(const __be32 *addr, bool is6)
{
	__u32 hash = (is6 ? addr[0] ^ addr[1] ^ addr[2] ^ addr[3] : addr[0]) * 0x9e3779b1 >> 16;
	struct key6 key;

	if (likely(!(bit(state.local_filter, hash) | (is6 ? 0 : bit(state.local_blocks, bpf_ntohl(addr[0]) >> 16)))))
		return false;
	key.bits = 128;
	widen(key.addr, addr, is6);
	return bpf_map_lookup_elem(&locals, &key);
}

// inspect returns HIT for a well-formed unicast packet between two other hosts
// that needs nothing but forwarding.
static __always_inline enum reason inspect(struct packet *p)
{
	if ((void *)p->v4 + header_length(p) > p->end)
		return PASS_MALFORMED;
	if (!any_address && (is_martian(source(p), p->is6) || is_martian(destination(p), p->is6) ||
			     is_local(source(p), p->is6) || is_local(destination(p), p->is6)))
		return PASS_ADDRESS;
	if (has_options(p))
		return PASS_OPTIONS;
	if (!(p->is6 ? parse6(p) : parse4(p)) || p->link_header + p->length > p->frame_length)
		return PASS_MALFORMED;
	if ((p->is6 ? p->v6->hop_limit : p->v4->ttl) <= 1)
		return PASS_HOP_LIMIT;
	if (p->is6 && may_be_discovery(p))
		return PASS_ADDRESS;
	// An interface without IPv6 has no MTU for it.
	if (!(p->in.station.tag & (p->tc ? PORT_RECEIVES_TC : PORT_RECEIVES)) || !mtu(p, &p->in))
		return PASS_INTERFACE;
	return HIT;
}

// has_ports reports TCP and UDP, but no fragment of them.
static __always_inline bool has_ports(const struct packet *p)
{
	if (!p->is6 && p->v4->fragment & bpf_htons(0x3fff))
		return false;
	return protocol(p) == PROTOCOL_TCP || protocol(p) == PROTOCOL_UDP;
}

#define UNKNOWN_LENGTH 0x10000 // above every MTU

// wire_length returns the length of the longest IP packet that p becomes. For
// UDP, which may be a tunnel with more headers to repeat, it is a lower bound.
static __always_inline __u32 wire_length(const struct packet *p)
{
	__u32 length = segment_size(p);
	const __u8 *header;

	if (likely(!length))
		return p->length;
	// Trimming would make it forget that it is several packets.
	if (!has_ports(p) || p->link_header + p->length != p->frame_length)
		return UNKNOWN_LENGTH;
	if (protocol(p) == PROTOCOL_UDP)
		length += 8;
	else if ((header = transport(p, 13)))
		length += (header[12] >> 4) * 4;
	else
		return UNKNOWN_LENGTH;
	length += header_length(p);
	return length < p->length ? length : p->length;
}

static __always_inline __u32 mix(__u32 hash, __be32 word)
{
	hash = (hash ^ bpf_ntohl(word)) * 0x9e3779b1;
	return hash << 15 | hash >> 17;
}

// flow_hash is fib.Flow.Hash. It fails if the ports are cut off.
static __always_inline bool flow_hash(const struct packet *p, __u32 *result)
{
	__u32 hash = protocol(p);
	__be32 ports = 0;

	if (has_ports(p)) {
		const __be32 *header = transport(p, 4);

		if (!header)
			return false;
		ports = *header;
	}
	// The destination follows the source in both headers.
#pragma unroll
	for (int i = 0; i < (p->is6 ? 8 : 2); i++)
		hash = mix(hash, source(p)[i]);
	hash = mix(hash, ports);
	*result = (hash ^ hash >> 15) * 0x85ebca6b;
	return true;
}

// checksum_unfinished reports a TCP or UDP checksum that covers only the
// pseudo-header: the sender left the rest to its device, and a virtual device
// leaves it to the kernel. One finished checksum in 65,536 looks the same.
static __always_inline bool checksum_unfinished(const struct packet *p)
{
	const __be16 *header;
	__u16 checksum;
	__u64 sum;

	if (!has_ports(p))
		return false;
	if (protocol(p) == PROTOCOL_TCP) {
		if (!(header = transport(p, 18)))
			return false;
		checksum = header[8];
	} else {
		if (!(header = transport(p, 8)))
			return false;
		checksum = header[3];
	}
	sum = bpf_htons(protocol(p)) + bpf_htons(p->length - header_length(p));
#pragma unroll
	for (int i = 0; i < (p->is6 ? 8 : 2); i++)
		sum += source(p)[i];
	return fold(sum) == checksum;
}

// decrease_ttl updates the checksum as the kernel does, so that both paths send
// the same bytes.
static __always_inline void decrease_ttl(const struct packet *p)
{
	__u32 checksum;

	if (p->is6) {
		p->v6->hop_limit--;
		return;
	}
	p->v4->ttl--;
	checksum = p->v4->checksum + bpf_htons(0x0100);
	p->v4->checksum = checksum + (checksum >= 0xffff);
}
