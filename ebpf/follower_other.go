//go:build !linux

package ebpf

import (
	"errors"
	"net/netip"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/guard"
	"github.com/hotfib/hotfib/internal/xdp"
)

// A follower is never started here, because no datapath can be made.
type follower struct{ xdp.Binder }

func (*follower) start(*xdp.Datapath, Config) (*guard.Guard, error) {
	return nil, errors.ErrUnsupported
}

func (*follower) attach(string, Mode) error { return errors.ErrUnsupported }

func (*follower) alive() bool { return false }

func (*follower) interfaces() []Interface { return nil }

func (*follower) describe(action fib.Action) string { return action.String() }

func (*follower) obstacles(netip.Addr, fib.Action) []string { return nil }

func (*follower) close() error { return nil }
