//go:build !linux

package lab

import (
	"context"
	"errors"
	"fmt"
)

func run(context.Context, Config) (Report, error) {
	return Report{}, fmt.Errorf("XDP and network namespaces are Linux-only: %w", errors.ErrUnsupported)
}
