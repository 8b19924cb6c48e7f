package ebpf

import (
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/xdp"
)

var errNoRedirect = errors.New("its driver has no native XDP, or none that is known to redirect")

// An xdpHook is the XDP program on one interface. The link is not pinned, so
// the kernel undoes it when the process dies.
type xdpHook struct {
	link      link.Link
	programID uint32
	native    bool
}

// attachXDP takes the mode auto for native XDP in front of traffic control.
func (f *follower) attachXDP(d *device, mode Mode) (*xdpHook, error) {
	h := &xdpHook{native: mode != ModeGeneric}
	if h.native && !d.redirects {
		return nil, errNoRedirect
	}
	// Generic XDP comes after GRO, which leaves checksums unfinished too.
	virtual := !h.native || d.kind != "device"
	program, err := f.path.Load(xdp.Ingress{Ifindex: d.ifindex, Native: h.native, Virtual: virtual, TCBehind: mode == ModeAuto})
	if err != nil {
		return nil, err
	}
	defer program.Close() // the link holds it
	options := link.XDPOptions{Program: program, Interface: d.ifindex, Flags: link.XDPGenericMode}
	if h.native {
		options.Flags, mode = link.XDPDriverMode, ModeNative
	}
	err = f.kernel.inNamespace(func() (err error) {
		h.link, err = link.AttachXDP(options)
		return err
	})
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return nil, occupiedError{}
	case h.native && errors.Is(err, unix.EOPNOTSUPP):
		return nil, fmt.Errorf("its driver has no native XDP, or none with these settings: %w", err)
	case err != nil:
		return nil, err
	}
	info, err := h.link.Info()
	if err != nil {
		return nil, errors.Join(err, h.link.Close())
	}
	h.programID = uint32(info.Program)
	f.log(slog.LevelInfo, "attached the XDP program", "interface", d.name, "mode", mode)
	return h, nil
}

// occupiedError reports an interface that has an XDP program, whose id may be unknown.
type occupiedError struct{ programID uint32 }

func (e occupiedError) Error() string {
	if e.programID == 0 {
		return "it already has an XDP program, which is left in place"
	}
	return fmt.Sprintf("it already has an XDP program (id %d), which is left in place", e.programID)
}

func (occupiedError) Unwrap() error { return os.ErrExist }
