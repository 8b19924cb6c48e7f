// Package testenv tells tests what the machine offers, and skips those that
// need more. With HOTFIB_NO_SKIP set, as in CI, such a skip is a failure.
package testenv

import (
	"os"
	"path/filepath"
	"testing"
)

// Skip skips the test for the given reason, or fails it where nothing may be
// skipped.
func Skip(tb testing.TB, reason string) {
	tb.Helper()
	if os.Getenv("HOTFIB_NO_SKIP") != "" {
		tb.Fatalf("HOTFIB_NO_SKIP is set, but the test %s", reason)
	}
	tb.Skip(reason)
}

// NeedRoot skips the test unless it runs as root.
func NeedRoot(tb testing.TB) {
	tb.Helper()
	if os.Geteuid() != 0 {
		Skip(tb, "needs root")
	}
}

// Data returns the path of a file in the folder of public test data that
// HOTFIB_DATA names, and skips the test without it. Under -short it always
// skips: the files are large.
func Data(tb testing.TB, name string) string {
	tb.Helper()
	if testing.Short() {
		tb.Skip("reads large files, which -short leaves out")
	}
	dir := os.Getenv("HOTFIB_DATA")
	if dir == "" {
		Skip(tb, "needs HOTFIB_DATA to name the folder of public test data")
	}
	path := filepath.Join(dir, filepath.FromSlash(name))
	if _, err := os.Stat(path); err != nil {
		Skip(tb, "needs "+path)
	}
	return path
}

// Open opens the file that [Data] finds, until the test ends.
func Open(tb testing.TB, name string) *os.File {
	tb.Helper()
	file, err := os.Open(Data(tb, name))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = file.Close() })
	return file
}
