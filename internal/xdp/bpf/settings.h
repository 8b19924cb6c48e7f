// Constants that Go sets before it loads a program. The verifier removes the
// code that they turn off.

#pragma once

#include "maps.h"

enum miss_mode { MISS_STACK, MISS_FIB, MISS_REDIRECT };

const volatile __u64 lease_ns;    // 0 for no lease
const volatile __u32 sample_rate; // 0 for no samples
const volatile __u8 miss_mode;
const volatile bool array_layout;
const volatile bool weak_ordering; // the processor may reorder loads

// For XDP, of which each interface has a program of its own.
const volatile __u32 ingress_ifindex;
const volatile bool native;          // then a frame may go on beyond data_end
const volatile bool virtual_ingress; // senders may leave checksums unfinished
const volatile bool tc_behind;       // hotfib_tc gets, and counts, what is passed

// For test runs alone.
const volatile bool report_result; // return the reason above the verdict's byte
const volatile bool any_address;   // look up martians too
