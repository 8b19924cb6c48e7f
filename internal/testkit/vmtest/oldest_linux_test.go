//go:build long

package vmtest

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// An emulated processor is slow, so each package runs what depends on the kernel.
var jobs = []struct{ name, pkg, tests string }{
	{"verifier", "./internal/xdp", "EveryVariantLoads|ProgramWithFences"},
	{"devices", "./ebpf", "Stacked|VLAN|Guest|Standby|Cards|NativeMode|Filter|KernelsMember/(tc|native)|Offloads|BulkTCP|OneArmed|" +
		"MadeAgain/tc|LocalRoute|Proxy|IPv6MTU|NativeRedirect"},
	{"lab", "./cmd/fwdemo/internal/lab", "EveryPacketArrives/(native|tc),array,kernel"},
	{"guard", "./internal/guard", "Module"},
	{"mirror", "./fib/kernel", "Module"},
}

// HOTFIB_VM_RUN, as in "MixedCards|Proxy", replaces the choice of tests.
func TestOnTheOldestKernel(t *testing.T) {
	m := newMachine(t)
	chosen := os.Getenv("HOTFIB_VM_RUN")
	var script strings.Builder
	for _, job := range jobs {
		m.build(job.name, job.pkg)
		fmt.Fprintf(&script, "%[1]s -test.v -test.short -test.parallel 4 -test.timeout 15m -test.run '%[2]s'; echo %[1]s ended with $?\n",
			job.name, cmp.Or(chosen, job.tests))
	}
	console := m.boot(script.String())
	require.Contains(t, console, "Linux 6.1.")
	shows := func(text string) bool { return strings.Contains(console, text) }
	for _, job := range jobs {
		assert.True(t, shows(job.name+" ended with 0"), "the tests of %s", job.pkg)
	}
	assert.False(t, chosen == "" && shows("no tests to run"), "a package ran no test")
	assert.False(t, shows("--- SKIP"), "a test was skipped")
	assert.False(t, shows("Call Trace") || shows("csum failure"), "the kernel has complained")
}
