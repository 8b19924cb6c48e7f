//go:build long

package vmtest

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

var modules = []string{
	"virtio_pci", "virtio_net", "e1000", "veth", "tun", "8021q", "bonding", "bridge", "macvlan", "ipvlan", "vrf", "sch_ingress", "cls_bpf",
	"crc32c_generic", "xfrm_user", "esp4", "authenc", "nf_tables", "nf_flow_table_inet", "ip_vs",
}

// shell runs a script in a folder, and logs and returns its output.
func shell(t *testing.T, dir, script string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "bash", append([]string{"-euo", "pipefail", "-c", script, "vmtest"}, args...)...)
	var out strings.Builder
	cmd.Dir, cmd.Stdout = dir, io.MultiWriter(&out, t.Output())
	cmd.Stderr = cmd.Stdout
	require.NoError(t, cmd.Run(), script)
	return out.String()
}

// debian returns a folder into which the kernel and BusyBox are unpacked. It is
// kept for the next run, and HOTFIB_VM_CACHE may name it.
func debian(t *testing.T) string {
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	dir := cmp.Or(os.Getenv("HOTFIB_VM_CACHE"), filepath.Join(cache, "hotfib", "vm"))
	if _, err := os.Stat(filepath.Join(dir, "ready")); err == nil {
		return dir
	}
	kernel := regexp.MustCompile(`linux-image-6\.1\.\S+`).FindString(shell(t, "", "apt-cache depends linux-image-amd64 || true"))
	if kernel == "" {
		testenv.Skip(t, "needs the package lists of Debian 12")
	}
	require.NoError(t, os.MkdirAll(dir, 0o755))
	shell(t, dir, `
		apt-get download "$1" busybox-static
		for package in *.deb; do dpkg -x "$package" . && rm "$package"; done
		bin/busybox depmod -b . "${1#linux-image-}"
		touch ready`, kernel)
	return dir
}

// A machine is the files that it will boot with.
type machine struct {
	t            *testing.T
	root, debian string
}

func newMachine(t *testing.T) *machine {
	if runtime.GOARCH != "amd64" {
		testenv.Skip(t, "needs x86-64")
	}
	for _, program := range []string{"qemu-system-x86_64", "cpio", "apt-get"} {
		if _, err := exec.LookPath(program); err != nil {
			testenv.Skip(t, "needs "+program)
		}
	}
	m := &machine{t, t.TempDir(), debian(t)}
	shell(t, m.debian, `
		root=$1 && shift
		mkdir "$root"/{bin,dev,proc,sys,tmp}
		cp bin/busybox "$root/bin"
		for module; do
			for file in $(grep -h "^[^:]*/$module.ko" lib/modules/*/modules.dep | tr -d :); do
				cp --parents lib/modules/*/"$file" "$root"
			done
		done
		bin/busybox depmod -b "$root" "$(ls lib/modules)"`, append([]string{m.root}, modules...)...)
	return m
}

// build makes a package's tests /bin/NAME, and adds the libraries that they need.
func (m *machine) build(name, pkg string) {
	shell(m.t, "../../..", `
		go test -c -tags long -ldflags=-s -o "$1/bin/$2" "$3"
		for library in $(ldd "$1/bin/$2" 2>/dev/null | grep -o '/lib[^ ]*'); do cp -L --parents "$library" "$1"; done`,
		m.root, name, pkg)
}

// boot runs a script in the machine, and returns what its console has shown.
func (m *machine) boot(script string) string {
	init := fmt.Sprintf(`#!/bin/busybox sh
		/bin/busybox --install -s /bin
		export PATH=/bin HOTFIB_NO_SKIP=1 %s=1
		mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
		modprobe -a %s
		uname -sr
		%s
		poweroff -f`, insideVariable, strings.Join(modules, " "), script)
	require.NoError(m.t, os.WriteFile(filepath.Join(m.root, "init"), []byte(init), 0o755))
	var cards []string
	for cable, model := range []string{Virtio1: "virtio-net-pci", Virtio2: "virtio-net-pci", E1000: "e1000"} {
		for end, mac := range ends(cable) {
			id := fmt.Sprintf("end%d%d", cable, end)
			cards = append(cards, "-netdev", fmt.Sprintf("hubport,id=%s,hubid=%d", id, cable), "-device", fmt.Sprintf("%s,netdev=%s,mac=%v,romfile=", model, id, mac))
		}
	}
	console := shell(m.t, m.root, `
		debian=$1 initrd=$2 && shift 2
		find . | cpio -o -H newc --quiet >"$initrd"
		exec qemu-system-x86_64 -accel tcg -m 1024 -nodefaults -display none -serial stdio -no-reboot \
			-kernel "$debian"/boot/vmlinuz-* -initrd "$initrd" -append 'console=ttyS0 quiet panic=-1 mitigations=off' "$@"`,
		append([]string{m.debian, filepath.Join(m.t.TempDir(), "initrd")}, cards...)...)
	return strings.ReplaceAll(console, "\r", "")
}
