// Package vmtest runs tests on Debian 12's Linux 6.1, the oldest kernel that is
// supported, in QEMU. That kernel also has the VLAN, bond and ipvlan devices
// that others lack, and the emulated cards give real drivers. The machine has
// no network to the host.
//
// Its own test, under the build tag long, boots the machine.
package vmtest

import (
	"net"
	"os"
	"testing"
)

// insideVariable is set in the machine.
const insideVariable = "HOTFIB_IN_VM"

// Skip skips a test for want of something that the machine has. There it fails.
func Skip(tb testing.TB, reason string) {
	tb.Helper()
	if os.Getenv(insideVariable) != "" {
		tb.Fatalf("this is the virtual machine, but the test %s", reason)
	}
	tb.Skip(reason + "; it runs in the virtual machine of package vmtest")
}

// The machine's cables, each between two cards of one model.
const (
	Virtio1 = iota // with native XDP
	Virtio2
	E1000 // without, and it strips VLAN tags
)

// Cable returns the MAC addresses of the cards on a cable. They are in the
// first namespace, where a test must put them back. Outside the machine it
// skips the test.
func Cable(tb testing.TB, cable int) [2]net.HardwareAddr {
	tb.Helper()
	if os.Getenv(insideVariable) == "" {
		Skip(tb, "needs emulated cards")
	}
	return ends(cable)
}

func ends(cable int) [2]net.HardwareAddr {
	return [2]net.HardwareAddr{{0x52, 0x54, 0, 0, byte(cable), 1}, {0x52, 0x54, 0, 0, byte(cable), 2}}
}
