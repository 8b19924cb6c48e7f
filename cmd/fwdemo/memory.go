package main

import (
	"io/fs"
	"math"
	"os"
	"path"
	"strconv"
	"strings"
	"sync"
)

// A Go program cannot recover from running out of memory, so the commands whose
// flags decide their size ask first how much there is.

// freeMemory returns the bytes that the process could still take when it first asked.
var freeMemory = sync.OnceValue(func() int64 { return freeMemoryIn(os.DirFS("/")) })

// unknownMemory is assumed of a system that does not say.
const unknownMemory = 16 << 30

// freeMemoryIn returns the tightest of Linux's limits: the machine's memory, those
// of the process's control groups, and its own on address space and on data.
func freeMemoryIn(root fs.FS) int64 {
	// number returns the first word after the label that starts a line of a file.
	number := func(file, label string) (n int64, ok bool) {
		text, _ := fs.ReadFile(root, file) // a missing file sets no limit
		for line := range strings.Lines(string(text)) {
			rest, found := strings.CutPrefix(line, label)
			if words := strings.Fields(rest); found && len(words) > 0 {
				n, err := strconv.ParseInt(words[0], 10, 64)
				return n, err == nil
			}
		}
		return 0, false
	}

	free := int64(unknownMemory)
	if kibibytes, ok := number("proc/meminfo", "MemAvailable:"); ok {
		swap, _ := number("proc/meminfo", "SwapFree:")
		free = (kibibytes + swap) << 10
	}
	for limit, use := range map[string]string{"Max address space": "VmSize:", "Max data size": "VmData:"} {
		if most, ok := number("proc/self/limits", limit); ok {
			kibibytes, _ := number("proc/self/status", use)
			free = min(free, most-kibibytes<<10)
		}
	}
	for _, file := range cgroupLimitFiles(root) {
		if most, ok := number(file, ""); ok {
			free = min(free, most)
		}
	}
	return min(max(free, 1), math.MaxInt)
}

// cgroupLimitFiles names the memory limits of the process's control group and of
// those above it, in either version of the hierarchy.
func cgroupLimitFiles(root fs.FS) (files []string) {
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // a missing file sets no limit
	for line := range strings.Lines(string(groups)) {
		_, rest, _ := strings.Cut(strings.TrimSpace(line), ":")
		controller, group, _ := strings.Cut(rest, ":")
		name, ok := map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}[controller]
		for group = path.Join("/", group); ok; group = path.Dir(group) {
			files = append(files, path.Join("sys/fs/cgroup", controller, group, name))
			ok = group != "/"
		}
	}
	return files
}
