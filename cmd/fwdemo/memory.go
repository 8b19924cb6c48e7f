package main

import (
	"io/fs"
	"math"
	"os"
	"path"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
)

// A Go program cannot recover from running out of memory, so the commands whose
// flags decide their size ask first how much there is.

// freeMemory returns the bytes that the process could still take when it first asked.
var freeMemory = sync.OnceValue(func() int64 { return freeMemoryIn(os.DirFS("/"), runtime.GOMAXPROCS(0)) })

// unknownMemory is assumed of a system that does not say.
const unknownMemory = 16 << 30

// spareThreads is how many threads the runtime may start beyond one for each processor.
const spareThreads = 10

// freeMemoryIn returns the tightest of Linux's limits: the machine's memory, those
// of the process's control groups, and its own on address space and on data.
func freeMemoryIn(root fs.FS, processors int) int64 {
	free := int64(unknownMemory)
	if kibibytes, ok := numberIn(root, "proc/meminfo", "MemAvailable:"); ok {
		swap, _ := numberIn(root, "proc/meminfo", "SwapFree:")
		free = (kibibytes + swap) << 10
	}
	// The process's own limits count the whole stack of each thread yet to start.
	threads, _ := numberIn(root, "proc/self/status", "Threads:")
	stack, ok := numberIn(root, "proc/self/limits", "Max stack size")
	if !ok {
		stack = 2 << 20 // what glibc gives when there is no limit
	}
	stacks := max(int64(processors)+spareThreads-threads, 0) * stack
	for limit, use := range map[string]string{"Max address space": "VmSize:", "Max data size": "VmData:"} {
		if most, ok := numberIn(root, "proc/self/limits", limit); ok {
			kibibytes, _ := numberIn(root, "proc/self/status", use)
			free = min(free, most-kibibytes<<10-stacks)
		}
	}
	for _, file := range cgroupLimitFiles(root) {
		if most, ok := numberIn(root, file, ""); ok {
			free = min(free, most)
		}
	}
	return min(max(free, 1), math.MaxInt)
}

// numberIn returns the first word after the label that starts a line of a file.
func numberIn(root fs.FS, file, label string) (n int64, ok bool) {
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

// restartWithOneArena replaces the process if its address space is limited. Glibc,
// which package net links, reserves a malloc arena of 64 MiB for each new thread, and
// so takes what freeMemory has promised. It reads the setting against that only at
// the start.
func restartWithOneArena() {
	// Glibc may drop its own variable from the environment of a privileged program.
	const restarted = "FWDEMO_RESTARTED"
	_, limited := numberIn(os.DirFS("/"), "proc/self/limits", "Max address space")
	if !limited || os.Getenv(restarted) != "" {
		return
	}
	if program, err := os.Executable(); err == nil {
		// If this fails, the process goes on as it is.
		_ = syscall.Exec(program, os.Args, append(os.Environ(), "MALLOC_ARENA_MAX=1", restarted+"=1"))
	}
}
