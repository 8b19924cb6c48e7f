package main

import (
	"maps"
	"runtime/debug"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
)

// With two processors and four threads, eight stacks are yet to come.
func TestFreeMemory(t *testing.T) {
	machine := map[string]string{
		"proc/meminfo":     "MemTotal: 9000 kB\nMemAvailable:    7000 kB\nSwapFree: 1000 kB\n",
		"proc/self/limits": "Max data size  unlimited  unlimited  bytes\nMax address space  unlimited  unlimited  bytes\n",
		"proc/self/status": "VmSize:\t 1000 kB\nVmData:\t 100 kB\nThreads:\t4\n",
	}
	for want, limits := range map[int64]map[string]string{
		8000 << 10: {"proc/self/cgroup": "0::/a\n", "sys/fs/cgroup/a/memory.max": "max\n"},
		1920 << 10: {"proc/self/limits": "Max stack size  10240  unlimited  bytes\nMax address space  3072000  unlimited  bytes\n"},
		3516 << 10: {"proc/self/limits": "Max data size  20480000  unlimited  bytes\n"},
		5000:       {"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/memory.max": "6000\n", "sys/fs/cgroup/a/memory.max": "5000\n"},
		4000:       {"proc/self/cgroup": "5:cpu:/a\n4:memory:/a\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "4000\n"},
	} {
		files, root := maps.Clone(machine), fstest.MapFS{}
		maps.Copy(files, limits)
		for name, text := range files {
			root[name] = &fstest.MapFile{Data: []byte(text)}
		}
		assert.Equal(t, want, freeMemoryIn(root, 2))
	}
	assert.Greater(t, freeMemoryIn(fstest.MapFS{}, 2), int64(1<<30), "a system that does not say")
}

func pretendFreeMemory(t *testing.T, bytes int64) {
	actual, limit := freeMemory, debug.SetMemoryLimit(-1)
	freeMemory = func() int64 { return bytes }
	t.Cleanup(func() {
		freeMemory = actual
		debug.SetMemoryLimit(limit)
	})
}

// The routes do not exist, so each refusal comes before any work.
func TestSimRefusesWhatMemoryCannotHold(t *testing.T) {
	pretendFreeMemory(t, 3<<30)
	for args, want := range map[string]string{
		"--cards 256 --capacity 60000000":             "a lower --capacity",
		"--cards 256 --capacity 11000":                "a lower --capacity",
		"--cards 8 --capacity 4000000 --backend ebpf": "a lower --capacity",
		"--destinations 100000000":                    "fewer --destinations",
		"--cards 20 --destinations 10000000":          "fewer --destinations",
		"--cards 16 --intervals 1000000":              "fewer --intervals",
		"--cards 2 --intervals 1000000 --json":        "fewer --intervals",
		"--packets 100000000 --cards 8":               "missing.txt",
	} {
		_, _, err := fwdemo(t, append([]string{"sim", "--routes", "missing.txt"}, strings.Fields(args)...)...)
		assert.ErrorContains(t, err, want, args)
	}
	totals := tempFile(t, "totals", strings.Repeat("10.0.0.1 1000000000\n", 100))
	_, _, err := fwdemo(t, "sim", "--routes", tempFile(t, "routes", "10.0.0.0/8 a\n"), "--traffic", totals, "--intervals", "1000000")
	assert.ErrorContains(t, err, "100 totals cannot be dealt to 1000000 intervals")
}

func TestLimitBytesCannotPassMemory(t *testing.T) {
	pretendFreeMemory(t, 3<<30)
	routes, traffic := tempFile(t, "routes", "10.0.0.0/8 a\n11.0.0.0/8 b\n"), tempFile(t, "traffic", "10.0.0.1 5000000000\n11.0.0.1 7000000001\n")
	_, _, err := fwdemo(t, "plan", "--routes", routes, "--traffic", traffic, "--capacity", "1", "--planner", "left-right-profit",
		"--limit-bytes", "1000000000000000", "--limit-steps", "1000000000000000")
	assert.ErrorContains(t, err, "the limit is 1.61e+09")
}
