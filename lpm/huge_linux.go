package lpm

import (
	"bytes"
	"os"
	"runtime"
	"sync"
	"syscall"
	"unsafe"
)

const (
	hugePage     = 2 << 20
	madvCollapse = 25 // Linux 6.1; before it, the kernel gathers the pages in its own time
)

// hugePagesOffered heeds the administrator's choice, as MADV_COLLAPSE does not.
var hugePagesOffered = sync.OnceValue(func() bool {
	mode, err := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled")
	return err == nil && !bytes.Contains(mode, []byte("[never]"))
})

// adviseHuge asks for transparent huge pages under a slab, which spare lookups a
// walk of the page tables. Go does not align a slab, so the advice takes in its
// neighbours. It changes no contents, and a refusal costs only speed.
func adviseHuge(slab []page) {
	// The kernel may have to make room first, and no change should wait for that.
	go func() {
		if !hugePagesOffered() {
			return
		}
		at := uintptr(unsafe.Pointer(&slab[0]))
		start := at &^ (hugePage - 1)
		end := (at + uintptr(len(slab))*unsafe.Sizeof(slab[0]) + hugePage - 1) &^ (hugePage - 1)
		for _, advice := range []uintptr{syscall.MADV_HUGEPAGE, madvCollapse} {
			_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, start, end-start, advice)
		}
		runtime.KeepAlive(slab)
	}()
}
