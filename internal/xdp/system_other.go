//go:build !linux

package xdp

import (
	"errors"
	"fmt"
)

func mmap(int, int) ([]byte, error) { return nil, errors.ErrUnsupported }

func munmap([]byte) error { return errors.ErrUnsupported }

func testRun(int, []byte) (uint32, int, error) { return 0, 0, errors.ErrUnsupported }

func checkSystem() error {
	return fmt.Errorf("ebpf: the backend needs Linux: %w", errors.ErrUnsupported)
}

func explain(err error) error { return err }
