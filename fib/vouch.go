package fib

import "time"

// Vouch says that whatever feeds the table is keeping up with its source, and
// will say so again within d. If it does not, the table is [Table.Overdue] and
// caches stop renewing their backends' leases. So a feeder that hangs, and
// cannot call [Table.Suspend], still takes its stale routes out of use.
//
// A d of zero or less ends the arrangement. Vouch never waits.
func (t *Table) Vouch(d time.Duration) {
	if d <= 0 {
		t.due.Store(nil)
		return
	}
	due := time.Now().Add(d)
	t.due.Store(&due)
}

// Overdue reports whether the time given to the last [Table.Vouch] has passed.
// It never waits.
func (t *Table) Overdue() bool {
	due := t.due.Load()
	return due != nil && time.Now().After(*due)
}
