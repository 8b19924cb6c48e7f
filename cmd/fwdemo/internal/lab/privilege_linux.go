package lab

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// checkPrivilege names the capabilities that the lab needs and lacks. The lab
// takes CAP_SYS_ADMIN for its namespaces, and that allows eBPF as well.
func checkPrivilege() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("read this process's capabilities: %w", err)
	}
	var missing []string
	for _, need := range []struct {
		bit  int
		name string
	}{
		{unix.CAP_SYS_ADMIN, "CAP_SYS_ADMIN (for namespaces and eBPF)"},
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN (for links, routes and XDP)"},
		{unix.CAP_NET_RAW, "CAP_NET_RAW (for ping and packet sockets)"},
	} {
		if sets[0].Effective&(1<<need.bit) == 0 {
			missing = append(missing, need.name)
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("missing %s: run the lab as root", strings.Join(missing, ", "))
	}
	return nil
}
