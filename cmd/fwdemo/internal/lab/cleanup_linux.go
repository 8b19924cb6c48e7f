package lab

import (
	"context"
	"errors"
	"slices"
)

// A cleanup is a stack of things to undo.
type cleanup []func() error

func (c *cleanup) push(undo func() error) { *c = append(*c, undo) }

// start runs a job in a goroutine, until its turn comes to be undone.
func (c *cleanup) start(job func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- job(ctx) }()
	c.push(func() error {
		cancel()
		return <-done
	})
}

// close undoes everything, last first, and empties the stack.
func (c *cleanup) close() (err error) {
	for _, undo := range slices.Backward(*c) {
		err = errors.Join(err, undo())
	}
	*c = nil
	return err
}

// closeOnError is for a constructor to defer.
func (c *cleanup) closeOnError(err *error) {
	if *err != nil {
		*err = errors.Join(*err, c.close())
	}
}
