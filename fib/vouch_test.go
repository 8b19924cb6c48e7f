package fib_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/hotfib/hotfib/fib"
)

func TestVouch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := new(fib.Table)
		assert.False(t, table.Overdue(), "nobody has promised anything")
		table.Vouch(time.Second)
		time.Sleep(time.Second)
		assert.False(t, table.Overdue())
		time.Sleep(time.Nanosecond)
		assert.True(t, table.Overdue())
		table.Vouch(time.Second)
		assert.False(t, table.Overdue())
		table.Vouch(0)
		time.Sleep(time.Hour)
		assert.False(t, table.Overdue())
	})
}
