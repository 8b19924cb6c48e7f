//go:build !linux

package switchlab

import (
	"context"
	"errors"
	"fmt"
)

func run(context.Context, string) (Report, error) {
	return Report{}, fmt.Errorf("network namespaces are Linux-only: %w", errors.ErrUnsupported)
}
