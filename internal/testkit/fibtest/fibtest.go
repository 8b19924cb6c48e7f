// Package fibtest sets up tables for tests.
package fibtest

import (
	"testing"

	"github.com/hotfib/hotfib/fib"
)

// Load returns a table of the routes.
func Load(tb testing.TB, routes []fib.Route) *fib.Table {
	tb.Helper()
	table := new(fib.Table)
	if err := table.Load(routes); err != nil {
		tb.Fatal(err)
	}
	return table
}
