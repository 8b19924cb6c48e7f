//go:build !linux

package kernel

import (
	"context"
	"errors"
	"fmt"

	"github.com/hotfib/hotfib/fib"
)

// follower is never made here, but lets programs that use a Mirror build.
type follower struct{ objections objections }

func newFollower(*fib.Table, Config) (*follower, error) {
	return nil, fmt.Errorf("mirroring routes needs Linux: %w", errors.ErrUnsupported)
}

func (*follower) run(context.Context, func() requests) {}
func (*follower) wake()                                {}
func (*follower) close() error                         { return nil }
