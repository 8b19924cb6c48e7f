//go:build dpdk

package bench

/*
#cgo LDFLAGS: -l:librte_eal.so.23 -l:librte_fib.so.23
#include <stdint.h>
#include <stddef.h>
#include <sys/mman.h>

// What we call of DPDK 22.11, whose ABI the libraries' names pin. Its headers
// come only in a package that pulls in 200 others.
struct conf { int type; uint64_t miss; int routes; unsigned extra; int width; uint32_t groups; };
int rte_eal_init(int, char **);
int rte_malloc_heap_create(const char *);
int rte_malloc_heap_memory_add(const char *, void *, size_t, uint64_t *, unsigned, size_t);
int rte_malloc_heap_get_socket(const char *);
void *rte_fib_create(const char *, int, struct conf *);
void *rte_fib6_create(const char *, int, struct conf *);
int rte_fib_add(void *, uint32_t, uint8_t, uint64_t);
int rte_fib6_add(void *, const void *, uint8_t, uint64_t);
int rte_fib_select_lookup(void *, int);
int rte_fib6_select_lookup(void *, int);
int rte_fib_lookup_bulk(void *, uint32_t *, uint64_t *, int);
int rte_fib6_lookup_bulk(void *, void *, uint64_t *, int);

// start returns the socket of a heap of transparent huge pages, or -1.
static int start(void) {
	static char *args[] = {"bench", "--no-huge", "--no-pci", "--no-shconf", "--no-telemetry", "-m", "64",
		"--force-max-simd-bitwidth=512", "--log-level=4", "-d", "librte_mempool_ring.so.23"};
	const size_t size = 2ul << 30, huge = 2 << 20;
	if (rte_eal_init(sizeof args / sizeof *args, args) < 0) return -1;
	char *heap = mmap(0, size + huge, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (heap == MAP_FAILED) return -1;
	heap += -(uintptr_t)heap % huge;
	if (madvise(heap, size, MADV_HUGEPAGE) || rte_malloc_heap_create("bench") ||
		rte_malloc_heap_memory_add("bench", heap, size, 0, 0, huge)) return -1;
	return rte_malloc_heap_get_socket("bench");
}

// The narrowest cells that hold the real table: 2 bytes for IPv4 and 4 for IPv6.
static void *create4(int socket, int routes) { return rte_fib_create("v4", socket, &(struct conf){1, 0, routes, 0, 1, 32000}); }
static void *create6(int socket, int routes) { return rte_fib6_create("v6", socket, &(struct conf){1, 0, routes, 0, 2, 700000}); }

// The loops are in C, so that DPDK does not pay for a call from Go with each batch.
static void run4(void *fib, uint32_t *addrs, int n, uint64_t *hops, int batch) {
	for (int i = 0; i + batch <= n; i += batch) rte_fib_lookup_bulk(fib, addrs + i, hops, batch);
}
static void run6(void *fib, char *addrs, int n, uint64_t *hops, int batch) {
	for (int i = 0; i + batch <= n; i += batch) rte_fib6_lookup_bulk(fib, addrs + 16 * i, hops, batch);
}
*/
import "C"

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"unsafe"
)

// dpdk is an rte_fib and an rte_fib6. A process can have one, and a miss is next hop 0.
type dpdk struct{ v4, v6 unsafe.Pointer }

var newDPDK = sync.OnceValues(func() (dpdk, error) {
	// DPDK pins the thread that starts it. This one ends with its goroutine.
	sockets := make(chan C.int)
	go func() {
		runtime.LockOSThread()
		sockets <- C.start()
	}()
	socket := <-sockets
	if socket < 0 {
		return dpdk{}, errors.New("DPDK did not start")
	}
	d := dpdk{C.create4(socket, 1_100_000), C.create6(socket, 260_000)}
	if d.v4 == nil || d.v6 == nil {
		return dpdk{}, errors.New("DPDK has no room for its tables")
	}
	return d, nil
})

func (d dpdk) add(p netip.Prefix, hop uint32) error {
	var status C.int
	if b := p.Addr().AsSlice(); len(b) == 4 {
		status = C.rte_fib_add(d.v4, C.uint32_t(binary.BigEndian.Uint32(b)), C.uint8_t(p.Bits()), C.uint64_t(hop))
	} else {
		status = C.rte_fib6_add(d.v6, unsafe.Pointer(&b[0]), C.uint8_t(p.Bits()), C.uint64_t(hop))
	}
	if status != 0 {
		return fmt.Errorf("DPDK refused %v with %d", p, status)
	}
	return nil
}

// lookups returns a function that looks up addrs, all of one family, in batches
// as long as hops. It uses DPDK's scalar code, or its default, which is AVX-512
// where the processor has that. The addresses are converted beforehand.
func (d dpdk) lookups(addrs []netip.Addr, hops []uint64, scalar bool) func() {
	var kind C.int
	if scalar {
		kind = 1
	}
	n, out, batch := C.int(len(addrs)), (*C.uint64_t)(&hops[0]), C.int(len(hops))
	if addrs[0].Is4() {
		keys := make([]C.uint32_t, len(addrs))
		for i, addr := range addrs {
			keys[i] = C.uint32_t(binary.BigEndian.Uint32(addr.AsSlice()))
		}
		return func() {
			C.rte_fib_select_lookup(d.v4, kind)
			C.run4(d.v4, &keys[0], n, out, batch)
		}
	}
	keys := make([][16]byte, len(addrs))
	for i, addr := range addrs {
		keys[i] = addr.As16()
	}
	return func() {
		C.rte_fib6_select_lookup(d.v6, kind)
		C.run6(d.v6, (*C.char)(unsafe.Pointer(&keys[0])), n, out, batch)
	}
}
