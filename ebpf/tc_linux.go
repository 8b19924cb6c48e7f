package ebpf

import (
	"errors"
	"fmt"
	"os"

	cilium "github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

var errOtherInstance = fmt.Errorf("another backend is attached to it: %w", os.ErrExist)

// A tcHook is the program at the ingress of one interface's traffic control.
type tcHook interface {
	intact() bool
	close() error
}

// A tcProgram is loaded when the first interface needs it, and serves them all.
type tcProgram struct {
	program *cilium.Program
	ids     []uint32 // its own, once it is loaded
	// trampoline is set once the kernel has turned out to lack tcx.
	trampoline *trampoline
}

func (p *tcProgram) close() error { return errors.Join(p.program.Close(), p.trampoline.close()) }

func (f *follower) loadTC() error {
	if f.tc.program != nil {
		return nil
	}
	program, err := f.path.LoadTC()
	if err != nil {
		return err
	}
	info, err := program.Info()
	if err != nil {
		return errors.Join(err, program.Close())
	}
	id, _ := info.ID()
	f.tc.program, f.tc.ids = program, []uint32{uint32(id)}
	return nil
}

// attachTC uses tcx, or a filter before Linux 6.6.
func (f *follower) attachTC(d *device) (hook tcHook, err error) {
	if err := f.loadTC(); err != nil {
		return nil, err
	}
	claim, err := f.kernel.claim(d.ifindex)
	if err != nil {
		return nil, err
	}
	if f.tc.trampoline == nil {
		hook, err = f.attachTCX(d, claim)
		if errors.Is(err, cilium.ErrNotSupported) {
			f.tc.trampoline, err = newTrampoline(f.tc.program)
		}
	}
	if f.tc.trampoline != nil {
		hook, err = f.kernel.attachFilter(d.ifindex, f.tc.trampoline, claim)
	}
	if err != nil {
		return nil, errors.Join(err, claim.release())
	}
	return hook, nil
}

// A tcxHook is not pinned, so the kernel undoes it when the process dies.
type tcxHook struct {
	link  link.Link
	claim claim
}

func (f *follower) attachTCX(d *device, claim claim) (tcHook, error) {
	h := &tcxHook{claim: claim}
	return h, f.kernel.inNamespace(func() (err error) {
		if claim.lost {
			others, err := link.QueryPrograms(link.QueryOptions{Target: d.ifindex, Attach: cilium.AttachTCXIngress})
			if err == nil && len(others.Programs) > 0 {
				return errOtherInstance
			}
		}
		h.link, err = link.AttachTCX(link.TCXOptions{Interface: d.ifindex, Program: f.tc.program, Attach: cilium.AttachTCXIngress})
		return err
	})
}

func (h *tcxHook) intact() bool {
	info, err := h.link.Info()
	return err == nil && info.TCX() != nil && info.TCX().Ifindex != 0
}

func (h *tcxHook) close() error { return errors.Join(h.link.Close(), h.claim.release()) }

// A claim tells other backends that an interface's program has a living owner.
// It is the name of an abstract Unix socket, which belongs to the network
// namespace and goes with its process. Anyone can take such a name, so a lost
// claim counts only where there is a program too.
type claim struct {
	socket *os.File
	lost   bool
}

func (c *connection) claim(ifindex int) (result claim, err error) {
	err = c.inNamespace(func() error {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return fmt.Errorf("opening a Unix socket: %w", err)
		}
		name := fmt.Sprintf("@hotfib/tc/%d", ifindex)
		result = claim{os.NewFile(uintptr(fd), name), unix.Bind(fd, &unix.SockaddrUnix{Name: name}) != nil}
		return nil
	})
	return result, err
}

func (c claim) release() error { return c.socket.Close() }
