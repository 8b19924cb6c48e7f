//go:build long

package xdpsim_test

import (
	"testing"

	"github.com/hotfib/hotfib/internal/testkit/realdata"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func TestAFullTableOfActionsPassesThrough(t *testing.T) { testManyActions(t, 1_300_000) }

func TestPromiseOnARealTable(t *testing.T) {
	testenv.NeedRoot(t)
	testPromise(t, realdata.Table(t, "pch-2015"), 10_000)
}
