package switchlab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/hotfib/hotfib/internal/namespace"
)

// Process is a program that runs in the network, with any that it starts.
type Process struct {
	cmd   *exec.Cmd
	ended chan struct{}
}

// Find returns the path of a daemon, which is often outside a user's PATH.
func Find(program string) (string, error) {
	for _, name := range []string{program, "/usr/sbin/" + program, "/usr/local/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed", program)
}

// Start runs a program until the network is closed. What it prints is added to
// the log of the given name.
func (n *Network) Start(ns *namespace.Namespace, name, program string, args ...string) (*Process, error) {
	path, err := Find(program)
	if err != nil {
		return nil, err
	}
	log, err := os.OpenFile(filepath.Join(n.Dir, name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p := &Process{exec.Command(path, args...), make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Setpgid: true}
	if err := ns.Start(p.cmd); err != nil {
		return nil, fmt.Errorf("start %s: %w", name, err)
	}
	go func() {
		_ = p.cmd.Wait() // an early end shows in what the network then fails to do, and in the log
		close(p.ended)
	}()
	n.closers = append(n.closers, p.Kill)
	return p, nil
}

// Signal does nothing to a process that has ended.
func (p *Process) Signal(signal syscall.Signal) error {
	select {
	case <-p.ended:
		return nil
	default:
	}
	if err := syscall.Kill(-p.cmd.Process.Pid, signal); !errors.Is(err, syscall.ESRCH) {
		return err
	}
	return nil
}

// Kill is kill -9, and waits for the end.
func (p *Process) Kill() error { return p.End(syscall.SIGKILL) }

// End sends a signal, and waits for the end.
func (p *Process) End(signal syscall.Signal) error {
	if err := p.Signal(signal); err != nil {
		return err
	}
	<-p.ended
	return nil
}

// Logs returns the last lines that each process printed.
func (n *Network) Logs() string {
	const lines = 8
	var out strings.Builder
	paths, _ := filepath.Glob(filepath.Join(n.Dir, "*.log"))
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		all := strings.SplitAfter(string(text), "\n")
		fmt.Fprintf(&out, "\n%s:\n%s", filepath.Base(path), strings.Join(all[max(len(all)-lines, 0):], ""))
	}
	return out.String()
}

// StartBIRD runs BIRD 2, whose control socket is NAME.ctl in [Network.Dir].
func (n *Network) StartBIRD(ns *namespace.Namespace, name, config string) (*Process, error) {
	if err := n.writeBIRDConfig(name, config); err != nil {
		return nil, err
	}
	base := filepath.Join(n.Dir, name)
	return n.Start(ns, name, "bird", "-f", "-c", base+".conf", "-s", base+".ctl")
}

// writeBIRDConfig never shows a daemon half a file.
func (n *Network) writeBIRDConfig(name, config string) error {
	path := filepath.Join(n.Dir, name+".conf")
	if err := os.WriteFile(path+".draft", []byte("log stderr all;\n"+config), 0o600); err != nil {
		return err
	}
	return os.Rename(path+".draft", path)
}

// StartHotfib runs "fwdemo switch" as the manual does, with any more flags.
func (n *Network) StartHotfib(fwdemo string, flags ...string) (*Process, error) {
	return n.Start(n.Host, "hotfib", fwdemo, append([]string{
		"switch", "--listen", ":179", "--as", "64512", "--router-id", "198.18.0.3",
		"--routes-from", "198.18.0.2", "--slow-path", "2001:db8::2", "--install-to", "198.18.0.1",
		"--flows", ":6343", "--flows-from", "198.18.0.1", "--capacity", strconv.Itoa(Capacity),
		"--exclude", "198.18.0.0/23,2001:db8::/47", "--socket", n.Socket(),
	}, flags...)...)
}

// Socket is where hotfib answers "fwdemo status".
func (n *Network) Socket() string { return filepath.Join(n.Dir, "hotfib.sock") }
