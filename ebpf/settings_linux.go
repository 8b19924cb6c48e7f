package ebpf

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/xdp"
)

// settings are what matters of the namespace's sysctls. Most have no event.
type settings struct {
	kernel         xdp.Kernel
	sendsRedirects bool // for IPv4, whatever an interface says
}

const (
	sysctlForwarding6 = "ipv6/conf/all/forwarding"
	sysctlProxyNDP    = "ipv6/conf/all/proxy_ndp"
	sysctlRedirects   = "ipv4/conf/all/send_redirects"
	sysctlPriority    = "ipv4/ip_forward_update_priority"
	sysctlHash4       = "ipv4/fib_multipath_hash_policy"
	sysctlHash6       = "ipv6/fib_multipath_hash_policy"
)

// sysctls holds the files open, which keeps them in their namespace whichever
// thread reads them.
type sysctls struct {
	files     map[string]*os.File
	picksLast bool
}

// openSysctls leaves out what the kernel was built without.
func openSysctls() sysctls {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only for a bad pointer
	s := sysctls{files: map[string]*os.File{}, picksLast: picksLast(unix.ByteSliceToString(name.Release[:]))}
	for _, path := range []string{sysctlForwarding6, sysctlProxyNDP, sysctlRedirects, sysctlPriority, sysctlHash4, sysctlHash6} {
		if file, err := os.Open("/proc/sys/net/" + path); err == nil {
			s.files[path] = file
		}
	}
	return s
}

// picksLast reports a kernel whose bpf_fib_lookup may give every forwarded IPv4
// flow the last member of a route. That came with 6.16, and went with "net: fib:
// restore ECMP balance from loopback" in 6.19 and in an early update of 6.18.
func picksLast(release string) bool {
	version := make([]int, 3)
	_, _ = fmt.Sscanf(release, "%d.%d.%d", &version[0], &version[1], &version[2]) // what is missing stays 0
	return slices.Compare(version, []int{6, 16, 0}) >= 0 && slices.Compare(version, []int{6, 18, 8}) < 0
}

// isZero is false for a setting that cannot be read.
func (s sysctls) isZero(path string) bool {
	var text [16]byte
	n, _ := s.files[path].ReadAt(text[:], 0)
	return strings.TrimSpace(string(text[:n])) == "0"
}

func (s sysctls) read() settings {
	// Under any other policy the stack hashes what the helper cannot see: the
	// card's own hash, or the headers inside a tunnel.
	return settings{
		sendsRedirects: !s.isZero(sysctlRedirects),
		kernel: flag(xdp.Forwards6, s.files[sysctlForwarding6] != nil && !s.isZero(sysctlForwarding6)) |
			flag(xdp.ProxiesNDP, !s.isZero(sysctlProxyNDP)) |
			flag(xdp.SetsPriority, !s.isZero(sysctlPriority)) |
			flag(xdp.PicksAlike4, s.isZero(sysctlHash4) && !s.picksLast) |
			flag(xdp.PicksAlike6, s.isZero(sysctlHash6)),
	}
}

func (s sysctls) close() {
	for _, file := range s.files {
		_ = file.Close() // it was only read
	}
}

func flag[T xdp.Kernel | xdp.PortFlags](bits T, on bool) T {
	if on {
		return bits
	}
	return 0
}
