package xdp

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

func mmap(fd, size int) ([]byte, error) {
	return unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

func munmap(memory []byte) error { return unix.Munmap(memory) }

// testRun runs a program once on a frame, in place. The library's way to do it
// makes two more system calls, to mask a signal that only a repeated run minds.
func testRun(program int, frame []byte) (value uint32, length int, err error) {
	var pinner runtime.Pinner
	defer pinner.Unpin()
	data := unsafe.SliceData(frame)
	pinner.Pin(data)
	address, size := uint64(uintptr(unsafe.Pointer(data))), uint32(len(frame))
	attr := struct {
		program, value, sizeIn, sizeOut uint32
		in, out                         uint64
		repeat, duration                uint32
	}{program: uint32(program), sizeIn: size, sizeOut: size, in: address, out: address}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	if errno != 0 {
		return 0, 0, errno
	}
	return attr.value, int(attr.sizeOut), nil
}

// checkSystem names the capabilities that the thread lacks. The kernel would
// answer with EPERM or with a complaint from the verifier.
func checkSystem() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("ebpf: reading the capabilities: %w", err)
	}
	effective := uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	var missing []string
	for _, c := range []struct {
		name  string
		anyOf uint64
	}{
		{"CAP_BPF", 1<<unix.CAP_BPF | 1<<unix.CAP_SYS_ADMIN},
		{"CAP_NET_ADMIN", 1 << unix.CAP_NET_ADMIN},
		{"CAP_PERFMON", 1<<unix.CAP_PERFMON | 1<<unix.CAP_SYS_ADMIN},
	} {
		if effective&c.anyOf == 0 {
			missing = append(missing, c.name)
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("ebpf: %w: missing %s (run as root, or grant them)", os.ErrPermission, strings.Join(missing, ", "))
	}
	return nil
}

// explain says what a refusal by the kernel means, once checkSystem has passed.
func explain(err error) error {
	var verifier *ebpf.VerifierError
	switch {
	case errors.Is(err, unix.EPERM):
		// The library's text blames RLIMIT_MEMLOCK, which has not applied since 5.11.
		return fmt.Errorf("%w: the kernel refuses bpf(2): CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON count only in "+
			"the initial user namespace, and seccomp or a security module may forbid it", unix.EPERM)
	case errors.As(err, &verifier), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("%w (it needs Linux 6.1)", err)
	}
	return err
}
