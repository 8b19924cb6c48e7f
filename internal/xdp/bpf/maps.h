// The memory that the programs share with Go. Package internal/xdp writes it,
// and mirrors the constants here.

#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

// The verifier checks a global function once, and not on every path to it.
#define __global __attribute__((noinline))

// Go writes while packets run, so every shared word is read in one load.
#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))

// A target is what an entry says, in one word.
#define TARGET_NONE 0
#define TARGET_PUNT 1
#define TARGET_DROP 2
#define TARGET_ADJACENCY (1 << 24) // plus an index of adjacencies
#define TARGET_GROUP (1 << 25)     // plus a key of groups
#define INDEX(word) ((word) & 0xffffff)

// A word of the array layout is a target, or else links to a node. A link says
// which nibble of the address the node decides on, unless it leads to a guard.
#define LINK (1 << 30)
#define LINK_GUARD (1 << 29)
#define LINK_NIBBLE(word) ((word) >> 24 & 31)

// A node is one cache line.
union node {
	__u32 words[16];
	// A guard stands for skipped levels, on which the trie does not branch.
	struct {
		__u64 prefix[2], mask[2];
		__u32 inside;  // a link, for addresses within the prefix
		__u32 outside; // a target, for the others
	} guard;
};

// A station is a MAC address and 16 bits about it, which change in one write.
union station {
	__u64 word;
	struct {
		__u16 mac[3];
		__u16 tag;
	};
};

#define PORT_RECEIVES (1 << 0)      // XDP may forward the packets that arrive here
#define PORT_TAKES_NATIVE (1 << 1)  // a native program can redirect to it
#define PORT_TAKES_GENERIC (1 << 2) // a generic program can
#define PORT_TAKES_FRAGS (1 << 3)   // also a frame that is in several buffers
#define PORT_VETH (1 << 4)
#define PORT_RECEIVES_TC (1 << 5)
#define PORT_TAKES_TC (1 << 6)
#define PORT_STANDBY (1 << 7)      // its bond discards what arrives here
#define PORT_NO_REDIRECTS (1 << 8) // it sends no ICMP redirects for IPv4
// The kernel does more with these packets than a hit would. Each has the bit
// above it for IPv6.
#define PORT_SHUT_IN (1 << 9)
#define PORT_SHUT_TC (1 << 11)
#define PORT_SHUT_XDP (1 << 13)

// A port is an interface. Its number is the low 16 bits of its index, unless
// port_numbers says otherwise.
struct port {
	__u64 station; // its own address, tagged with the flags above
	__u64 limits;
	__u64 trunk; // 0, unless it is a VLAN that XDP tags by itself
};

// A trunk is the card under a VLAN device, and the VLAN's tag.
union trunk {
	__u64 word;
	struct {
		__u32 ifindex;
		__be16 protocol, id;
	};
};

union limits {
	__u64 word;
	struct {
		__u32 ifindex;
		__u16 mtu4, mtu6;
	};
};

#define GROUP_SIZE 64

// A group is a multipath action. A flow takes the first member whose last_hash
// is not below its own hash.
struct group {
	__u32 last_hash[GROUP_SIZE];
	__u32 adjacency[GROUP_SIZE];
};

#define BYPASS 1

#define KERNEL_FORWARDS6 (1 << 0)
#define KERNEL_PROXIES_NDP (1 << 1)
#define KERNEL_SETS_PRIORITY (1 << 2) // of an IPv4 packet, from its TOS
// bpf_fib_lookup picks the multipath member that the stack would. The bit above
// is for IPv6.
#define KERNEL_PICKS_ALIKE (1 << 3)

struct state {
	// Each barrier adds 2. The lowest bit is BYPASS.
	__u64 generation;
	// When the lease ends, by bpf_ktime_get_coarse_ns.
	__u64 lease_end;
	// The interface that MISS_REDIRECT sends to.
	__u32 miss_ifindex;
	__u32 kernel; // the flags above
	__u32 pad[10];
	// A bit for the hash of each address in locals.
	__u32 local_filter[2048];
	// A bit for each IPv4 /16 that meets a shorter prefix in locals.
	__u32 local_blocks[2048];
	// The array layout's words for the first 16 bits of an address.
	__u32 root4[1 << 16];
	__u32 root6[1 << 16];
	struct port ports[1 << 16];
};

// As a global it needs no map lookup.
struct state state;

// A reason is what became of a packet, and why. Go has their meanings.
enum reason {
	HIT,
	MISS_NO_ENTRY,
	MISS_BYPASS,
	MISS_LEASE,
	MISS_SHUT,
	PUNT_ENTRY,
	PUNT_NEIGHBOR,
	PUNT_EGRESS,
	PUNT_SHUT,
	PUNT_SAME_LINK,
	PUNT_MTU,
	PUNT_OFFLOAD,
	PUNT_MULTIPATH,
	PASS_INTERFACE,
	PASS_HOP_LIMIT,
	PASS_OPTIONS,
	PASS_TAGGED,
	PASS_STATION,
	PASS_NOT_IP,
	PASS_ADDRESS,
	PASS_MALFORMED,
	REASONS,
};

struct tally {
	__u64 packets[REASONS];
	__u64 dropped_samples;
	__s64 until_sample;
	__u64 kernel_lookups;
};

// A weight of 1 is left off.
struct sample {
	__be32 addr[4];
	__u32 weight;
};

struct key4 {
	__u32 bits;
	__u32 addr[1];
};

struct key6 {
	__u32 bits;
	__u32 addr[4];
};

// IPv4 addresses are IPv4-mapped here, in samples and in locals.
struct gateway {
	__u32 ifindex;
	__u8 addr[16];
};

// Go sets max_entries where it is missing.

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(key_size, sizeof(struct key4));
	__uint(value_size, sizeof(__u32));
} entries4 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(key_size, sizeof(struct key6));
	__uint(value_size, sizeof(__u32));
} entries6 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(union node));
} nodes SEC(".maps");

// An adjacency is a neighbour's station, tagged with its port, or 0 while the
// neighbour is unresolved.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, __u64);
} adjacencies SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, struct group);
} groups SEC(".maps");

// The ports of VLANs by their trunk, and with no tag those of the interfaces
// whose natural number was taken.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u64);
	__type(value, __u16);
	__uint(max_entries, 1 << 16);
} port_numbers SEC(".maps");

// The addresses of this host. A trie, unlike a hash, costs nothing for room
// that it does not use.
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(key_size, sizeof(struct key6));
	__uint(value_size, sizeof(__u32));
	__uint(max_entries, 1 << 24);
} locals SEC(".maps");

// Neighbours that bpf_fib_lookup has used since Go last emptied the map.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, struct gateway);
	__type(value, __u32);
	__uint(max_entries, 1024);
} used_gateways SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, __u32);
	__type(value, struct tally);
	__uint(max_entries, 1);
} tallies SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
} samples SEC(".maps");
