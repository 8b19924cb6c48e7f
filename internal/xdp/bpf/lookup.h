// From a destination to its target, in either layout, and on to its port.

#pragma once

#include "settings.h"

// read_barrier keeps the loads before it ahead of those after it. BPF has no
// fence, but an atomic operation that returns a value is fully ordered.
static __always_inline void read_barrier(void)
{
	if (weak_ordering) {
		volatile __u64 word = 0;
		__u64 old = __atomic_exchange_n(&word, 1, __ATOMIC_SEQ_CST);

		asm volatile("" ::"r"(old)); // unused, it could become a plain store
	}
	asm volatile("" ::: "memory");
}

// The generation is a sequence lock. Whatever is read between begin_lookup and
// a successful end_lookup was read with no barrier between, so no node or id on
// the way can have been given a new meaning.
static __always_inline __u64 begin_lookup(void)
{
	__u64 generation = READ_ONCE(state.generation);

	read_barrier();
	return generation;
}

static __always_inline bool end_lookup(__u64 generation)
{
	read_barrier();
	return READ_ONCE(state.generation) == generation;
}

static __always_inline bool lease_expired(void)
{
	return lease_ns && bpf_ktime_get_coarse_ns() > READ_ONCE(state.lease_end);
}

static __always_inline __u32 lookup_lpm(const __be32 *addr, bool is6)
{
	__u32 *target;

	if (is6) {
		struct key6 key = { 128, { addr[0], addr[1], addr[2], addr[3] } };

		target = bpf_map_lookup_elem(&entries6, &key);
	} else {
		struct key4 key = { 32, { addr[0] } };

		target = bpf_map_lookup_elem(&entries4, &key);
	}
	return target ? *target : TARGET_NONE;
}

static __always_inline union node *follow(__u32 link)
{
	__u32 index = INDEX(link);

	return bpf_map_lookup_elem(&nodes, &index);
}

// An IPv4 trie is shallow enough to do without guards.
__global __u32 lookup_array4(__u32 key)
{
	__u32 word = READ_ONCE(state.root4[key >> 16]);

#pragma unroll
	for (int shift = 12; shift >= 0; shift -= 4) {
		union node *node;

		if (!(word & LINK))
			return word;
		if (!(node = follow(word)))
			return TARGET_NONE;
		word = READ_ONCE(node->words[key >> shift & 15]);
	}
	return word & LINK ? TARGET_NONE : word;
}

__global __u32 lookup_array6(__u64 high, __u64 low)
{
	__u32 word = READ_ONCE(state.root6[high >> 48]);

	// Each step, through a guard too, uses up one or more of 28 nibbles.
#pragma nounroll
	for (int step = 0; step < 28 && word & LINK; step++) {
		union node *node = follow(word);

		if (!node)
			return TARGET_NONE;
		if (word & LINK_GUARD) {
			__u64 differs = ((high ^ node->guard.prefix[0]) & node->guard.mask[0]) |
					((low ^ node->guard.prefix[1]) & node->guard.mask[1]);

			word = differs ? READ_ONCE(node->guard.outside) : READ_ONCE(node->guard.inside);
		} else {
			__u32 nibble = LINK_NIBBLE(word);

			word = READ_ONCE(node->words[(nibble < 16 ? high : low) >> (60 - nibble % 16 * 4) & 15]);
		}
	}
	return word & LINK ? TARGET_NONE : word;
}

static __always_inline __u32 lookup_target(const __be32 *addr, bool is6)
{
	if (!array_layout)
		return lookup_lpm(addr, is6);
	if (!is6)
		return lookup_array4(bpf_ntohl(addr[0]));
	return lookup_array6((__u64)bpf_ntohl(addr[0]) << 32 | bpf_ntohl(addr[1]), (__u64)bpf_ntohl(addr[2]) << 32 | bpf_ntohl(addr[3]));
}

static __always_inline union station read_adjacency(__u32 index)
{
	__u64 *word = bpf_map_lookup_elem(&adjacencies, &index);

	return (union station){ .word = word ? READ_ONCE(*word) : 0 };
}

// pick is fib.Action.Pick, as a binary search without branches. It returns a station.
__global __u64 pick(__u32 index, __u32 hash)
{
	const struct group *group = bpf_map_lookup_elem(&groups, &index);
	__u64 member = 0;

	if (!group)
		return 0;
#pragma unroll
	for (int step = GROUP_SIZE / 2; step > 0; step /= 2) {
		__u64 below = (__u64)group->last_hash[member + step - 1] - hash, addend;

		// Or the compiler would turn this back into a branch.
		asm volatile("" : "+r"(below));
		addend = (below >> 63) * step;
		// Or it would turn the sum into an OR, whose range verifiers before
		// Linux 6.10 lose.
		asm volatile("" : "+r"(addend));
		member += addend;
	}
	return read_adjacency(group->adjacency[member]).word;
}

// is_member reports whether a neighbour is one of a group's.
__global int is_member(__u32 index, __u64 neighbor)
{
	const struct group *group = bpf_map_lookup_elem(&groups, &index);

	if (!group)
		return false;
#pragma nounroll
	for (int i = 0; i < GROUP_SIZE; i++) {
		if (read_adjacency(group->adjacency[i]).word == neighbor)
			return true;
		if (group->last_hash[i] == 0xffffffff)
			break;
	}
	return false;
}

// A link is a copy of a port, taken once for each packet.
struct link {
	union station station;
	union limits limits;
	union trunk trunk;
};

static __always_inline struct link read_port(__u16 number)
{
	return (struct link){
		.station.word = READ_ONCE(state.ports[number].station),
		.limits.word = READ_ONCE(state.ports[number].limits),
		.trunk.word = READ_ONCE(state.ports[number].trunk),
	};
}

// listed_port returns 0, which is no interface's number, for an unknown key.
__global __u32 listed_port(__u64 key)
{
	__u16 *number = bpf_map_lookup_elem(&port_numbers, &key);

	return number ? *number : 0;
}

static __always_inline __u16 port_number(__u32 ifindex)
{
	union limits natural = { .word = READ_ONCE(state.ports[ifindex & 0xffff].limits) };

	return likely(natural.ifindex == ifindex) ? ifindex : listed_port((union trunk){ .ifindex = ifindex }.word);
}

// find_port returns a link without flags for an unknown interface.
static __always_inline struct link find_port(__u32 ifindex)
{
	struct link link = read_port(port_number(ifindex));

	if (unlikely(link.limits.ifindex != ifindex))
		link.station.word = 0;
	return link;
}
