package guard

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// From linux/netfilter_ipv4/ip_tables.h and its twin for IPv6.
const (
	getInfo, getEntries = 64, 65

	sizeofName = 32
	// Offsets in struct ipt_getinfo.
	infoHooks, infoStarts, infoPolicies, infoSize, sizeofInfo = 32, 36, 56, 80, 84
	// A match or target starts with its size, name and revision.
	sizeofExtension = 32

	verdictDrop, verdictAccept, verdictReturn = -1, -2, -5
)

// legacyFamily is the legacy iptables or ip6tables.
type legacyFamily struct {
	command, namesFile    string
	families              Families
	domain, level, socket int
	// The layout of struct ipt_entry: the size of an address, and the offsets of
	// invflags and target_offset.
	addrSize, inverted, offsets int
}

func openLegacy() (all []*legacyFamily, err error) {
	for _, l := range []*legacyFamily{
		{command: "iptables-legacy", namesFile: "ip_tables_names", families: IPv4, domain: unix.AF_INET, level: unix.SOL_IP, addrSize: 4, inverted: 83, offsets: 88},
		{command: "ip6tables-legacy", namesFile: "ip6_tables_names", families: IPv6, domain: unix.AF_INET6, level: unix.SOL_IPV6, addrSize: 16, inverted: 132, offsets: 140},
	} {
		// The socket is only a handle on the namespace, and is never bound.
		l.socket, err = unix.Socket(l.domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if errors.Is(err, unix.EAFNOSUPPORT) && l.domain == unix.AF_INET6 {
			continue
		} else if err != nil {
			return all, fmt.Errorf("opening a socket for %s: %w", l.command, err)
		}
		all = append(all, l)
	}
	return all, nil
}

// aligned rounds a size up as C does before a 64-bit counter.
func aligned(size int) int {
	if runtime.GOARCH == "386" {
		return size
	}
	return (size + 7) &^ 7
}

// readIptables must run in the namespace.
func readIptables(all []*legacyFamily, h host) (found ruleset, err error) {
	for _, l := range all {
		for _, name := range l.tableNames() {
			t, err := l.readTable(name)
			if err == nil {
				err = t.addTo(&found, h)
			}
			if err != nil {
				return found, fmt.Errorf("%s -t %s: %w", l.command, name, err)
			}
		}
	}
	return found, nil
}

// tableNames returns the tables to read. Asking for one that the kernel has
// support for makes it, empty, so the list of those that exist is better. But
// only the user or group root can read that.
func (l *legacyFamily) tableNames() []string {
	if list, err := os.ReadFile("/proc/thread-self/net/" + l.namesFile); err == nil {
		return slices.Sorted(strings.FieldsSeq(string(list)))
	}
	return slices.DeleteFunc([]string{"filter", "mangle", "nat", "raw", "security"}, func(name string) bool {
		// Unlike getInfo, this loads no module. With the wrong size it can only fail.
		_, err := l.get(getEntries, name, aligned(sizeofName+4), 0)
		return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOPROTOOPT)
	})
}

// get asks for a structure that starts with a table's name and then a number.
func (l *legacyFamily) get(option uintptr, table string, size int, number uint32) ([]byte, error) {
	b, length := make([]byte, size), uint32(size)
	copy(b[:sizeofName-1], table)
	binary.NativeEndian.PutUint32(b[sizeofName:], number)
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(l.socket), uintptr(l.level), option, uintptr(unsafe.Pointer(&b[0])), uintptr(unsafe.Pointer(&length)), 0)
	if errno != 0 {
		return nil, errno
	}
	return b, nil
}

type legacyTable struct {
	*legacyFamily
	name          string
	info, entries []byte
}

// readTable tries again if the table is replaced between its two requests.
func (l *legacyFamily) readTable(name string) (t legacyTable, err error) {
	t = legacyTable{legacyFamily: l, name: name}
	header := aligned(sizeofName + 4)
	for range 10 {
		if t.info, err = l.get(getInfo, name, sizeofInfo, 0); err != nil {
			return t, err
		}
		size := nlsock.Uint32At(t.info, infoSize)
		entries, err := l.get(getEntries, name, header+int(size), size)
		if errors.Is(err, unix.EAGAIN) {
			continue
		} else if err != nil {
			return t, err
		}
		t.entries = entries[header:]
		if info, err := l.get(getInfo, name, sizeofInfo, 0); err != nil || bytes.Equal(info, t.info) {
			return t, err
		}
	}
	return t, errors.New("it keeps changing")
}

// legacyEntry is a rule, or the mark at the start of a chain or the table's end.
type legacyEntry struct {
	rule
	offset int
	mark   bool
}

func (t legacyTable) addTo(found *ruleset, h host) error {
	var entries []legacyEntry
	for offset := 0; offset < len(t.entries); {
		e, size, tracks := t.parseEntry(h, offset)
		if size == 0 {
			return fmt.Errorf("the entry at byte %d is malformed", offset)
		}
		entries, offset, found.tracks = append(entries, e), offset+size, found.tracks || tracks
	}
	if t.name == "nat" {
		found.nat |= t.families
	}
	for _, hook := range []int{unix.NF_INET_PRE_ROUTING, unix.NF_INET_FORWARD, unix.NF_INET_POST_ROUTING} {
		if nlsock.Uint32At(t.info, infoHooks)&(1<<hook) == 0 {
			continue
		}
		// A chain goes by its offset. A built-in one ends with its policy.
		start, policy := int(nlsock.Uint32At(t.info, infoStarts+4*hook)), int(nlsock.Uint32At(t.info, infoPolicies+4*hook))
		w := walk{nat: t.name == "nat", rules: func(chain string) (rules []rule, err error) {
			offset, _ := strconv.Atoi(chain)
			i, ok := slices.BinarySearchFunc(entries, offset, func(e legacyEntry, offset int) int { return e.offset - offset })
			if !ok {
				return nil, fmt.Errorf("no chain starts at byte %d", offset)
			}
			for ; i < len(entries) && !entries[i].mark && (offset != start || entries[i].offset <= policy); i++ {
				rules = append(rules, entries[i].rule)
			}
			return rules, nil
		}}
		if err := w.visit(strconv.Itoa(start), t.families); err != nil {
			return err
		}
		if w.families != 0 {
			what := fmt.Sprintf("the chain %s of %s -t %s leads to %s", strings.ToUpper(hookNames[hook]), t.command, t.name, w.effect)
			found.findings = append(found.findings, Finding{Kind: Iptables, What: what, Families: t.families})
		}
	}
	return nil
}

// parseEntry returns the entry at an offset and its size, or zero if it is
// malformed, and whether it may need connection tracking.
func (t legacyTable) parseEntry(h host, offset int) (e legacyEntry, size int, tracks bool) {
	const counters = 16
	b := t.entries[offset:]
	matches := aligned(t.offsets+8) + counters
	target, size := int(nlsock.Uint16At(b, t.offsets)), int(nlsock.Uint16At(b, t.offsets+2))
	if target < matches || target+sizeofExtension > size || size > len(b) {
		return e, 0, false
	}
	e = legacyEntry{offset: offset, rule: t.parseSelectors(h, b)}
	for m := b[matches:target]; len(m) > 0; {
		length := int(nlsock.Uint16At(m, 0))
		if length < sizeofExtension || length > len(m) {
			return e, 0, false
		}
		name := text(m[2 : sizeofExtension-1])
		e.match(name, m[sizeofExtension-1], m[sizeofExtension:length])
		m, tracks = m[length:], tracks || needsTracking(name)
	}
	name := text(b[target+2 : target+sizeofExtension-1])
	switch verdict := int(int32(nlsock.Uint32At(b[:size], target+sizeofExtension))); {
	case name == "ERROR":
		e.mark = true
	case name != "":
		e.effect = name
	case verdict == verdictAccept, verdict == verdictReturn:
	case verdict == verdictDrop:
		e.effect = "DROP"
	case verdict == offset+size:
		e.effect = "a rule that only counts"
	case verdict < 0:
		e.effect = "QUEUE"
	default:
		e.jump = strconv.Itoa(verdict)
	}
	return e, size, tracks || needsTracking(name)
}

// whole returns how many bytes at the start of a mask have every bit set.
func whole(mask []byte) (n int) {
	for n < len(mask) && mask[n] == 0xff {
		n++
	}
	return n
}

// parseSelectors reads struct ipt_ip: two addresses and their masks, and then
// two device names and theirs.
func (t legacyTable) parseSelectors(h host, b []byte) rule {
	const invertedDevice, invertedAddress = 0x01, 0x08 // for the first of each; doubled for the second
	r := rule{families: t.families}
	n, inverted := t.addrSize, b[t.inverted]
	for i := range 2 {
		addr, mask := b[i*n:][:n], b[(2+i)*n:][:n]
		r.own = r.own || inverted&(invertedAddress<<i) == 0 && whole(mask) == n && h.owns(addr)
		name, mask := b[4*n+i*unix.IFNAMSIZ:], b[4*n+(2+i)*unix.IFNAMSIZ:][:unix.IFNAMSIZ]
		if inverted&(invertedDevice<<i) == 0 && h.isLoopback(name[:whole(mask)]) {
			r.families = 0
		}
	}
	return r
}
