package namespace

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Namespace is an anonymous network namespace. Make one with [New]; the zero
// Namespace is not usable. Its methods are safe for concurrent use.
type Namespace struct {
	// Netlink configures the namespace from any thread, until Close.
	Netlink *netlink.Handle

	mu     sync.RWMutex   // keeps handle open while it is in use
	handle netns.NsHandle // closed by Close
	closed chan struct{}
}

// New makes a namespace with its loopback device up. Duplicate address
// detection is off, so that IPv6 addresses work as soon as they are added, and so
// is rp_filter, which it would inherit from the machine.
func New() (*Namespace, error) {
	n := &Namespace{handle: netns.None(), closed: make(chan struct{})}
	err := onSpareThread(unshare, func() (err error) {
		if n.handle, err = netns.Get(); err != nil {
			return err
		}
		if n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return err
		}
		for _, name := range []string{"ipv6/conf/default/accept_dad", "ipv4/conf/all/rp_filter", "ipv4/conf/default/rp_filter"} {
			if err := writeSysctl("net/"+name, "0"); err != nil {
				return err
			}
		}
		return n.up("lo")
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("make a network namespace: %w", err), n.Close())
	}
	return n, nil
}

func unshare() error {
	err := unix.Unshare(unix.CLONE_NEWNET)
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("%w (it takes CAP_SYS_ADMIN)", err)
	}
	return err
}

func (n *Namespace) enter() error {
	return n.withHandle(func(h netns.NsHandle) error {
		if err := netns.Set(h); err != nil {
			return fmt.Errorf("namespace: enter: %w", err)
		}
		return nil
	})
}

func (n *Namespace) withHandle(f func(netns.NsHandle) error) error {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if !n.handle.IsOpen() {
		return fmt.Errorf("namespace: %w", os.ErrClosed)
	}
	return f(n.handle)
}

// Do runs f inside the namespace, in another goroutine, and returns its error.
// Sockets that f opens stay in the namespace whoever uses them later.
// Goroutines that f starts are outside it.
func (n *Namespace) Do(f func() error) error { return onSpareThread(n.enter, f) }

// Sysctl sets one of the namespace's own kernel parameters, named by its path
// under /proc/sys/net, as in "ipv4/ip_forward".
func (n *Namespace) Sysctl(name, value string) error {
	return n.Do(func() error { return writeSysctl("net/"+name, value) })
}

func writeSysctl(name, value string) error {
	return os.WriteFile("/proc/sys/"+name, []byte(value), 0)
}

// Start starts cmd inside the namespace, and the caller waits for it as usual.
// The command is killed when the namespace is closed or this process dies.
func (n *Namespace) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error)
	// The signal comes when the thread that started the command ends.
	goLocked(func() {
		back, err := visit(n.enter, cmd.Start)
		started <- err
		if err == nil {
			<-n.closed
		} else if back {
			runtime.UnlockOSThread()
		}
	})
	return <-started
}

// Close lets go of the namespace and kills the commands started in it. A second
// call does nothing.
func (n *Namespace) Close() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.handle.IsOpen() {
		return nil
	}
	close(n.closed)
	if n.Netlink != nil {
		n.Netlink.Close()
	}
	return n.handle.Close()
}
