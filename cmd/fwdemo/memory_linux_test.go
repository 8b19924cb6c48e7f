//go:build long

package main

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Each kind of size shrinks until sim accepts it, and that run tests the estimates.
func TestSimUnderThreeGigabytes(t *testing.T) {
	program := filepath.Join(t.TempDir(), "fwdemo")
	output, err := exec.CommandContext(t.Context(), "go", "build", "-o", program, ".").CombinedOutput()
	require.NoError(t, err, "%s", output)
	const small = "--routes ../../testdata/routes.txt --intervals 2 --packets 1000 "
	for args, values := range map[string][]string{
		small + "--capacity 11000 --cards":                                          {"256", "128", "64", "48", "32", "24", "16", "8"},
		small + "--capacity 60000000 --cards":                                       {"256", "4", "3", "2", "1"},
		small + "--drift 0 --destinations":                                          {"100000000", "50000000", "35000000", "25000000", "15000000"},
		"--intervals 1 --packets 1000 --planner disjoint --capacity 100000 --cards": {"256", "16", "12", "8", "6", "4", "2"},
	} {
		// Each thread takes address space, and more processors start more of them.
		for _, processors := range []string{"2", "16"} {
			for _, value := range values {
				shell := append([]string{"-c", `ulimit -v 3000000 && GOMAXPROCS=$0 exec "$@"`, processors, program, "sim"}, strings.Fields(args)...)
				output, err = exec.CommandContext(t.Context(), "sh", append(shell, value)...).CombinedOutput()
				if !strings.Contains(string(output), "MiB are free") {
					t.Log(args, value, "on", processors)
					break
				}
			}
			assert.NoError(t, err, "%s on %s: %.3000s", args, processors, output)
		}
	}
}
