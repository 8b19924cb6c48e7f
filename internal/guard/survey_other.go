//go:build !linux

package guard

import (
	"errors"
	"fmt"
)

// surveyor is never made here, but lets the users of a Guard build.
type surveyor struct{}

func newSurveyor(Config) (*surveyor, error) {
	return nil, fmt.Errorf("watching the firewall needs Linux: %w", errors.ErrUnsupported)
}

func (*surveyor) listeners(func()) []func()         { return nil }
func (*surveyor) due() bool                         { return false }
func (*surveyor) survey(bool, attachments) *Verdict { return nil }
func (*surveyor) close()                            {}
