// Package notation reads and writes prefixes and actions as words.
package notation

import (
	"fmt"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"

	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/infile"
)

// ParsePrefix reads ADDRESS/LENGTH, ADDRESS/NETMASK or the address of a host.
func ParsePrefix(s string) (netip.Prefix, error) {
	address, length, slash := strings.Cut(s, "/")
	addr, err := netip.ParseAddr(strings.TrimSpace(address))
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("bad prefix %s: %s", infile.Quote(s), infile.AddrFault(err))
	}
	n := addr.BitLen()
	if slash {
		if n, err = ParseLength(strings.TrimSpace(length), addr); err != nil {
			return netip.Prefix{}, fmt.Errorf("bad prefix %s: %w", infile.Quote(s), err)
		}
	}
	return cidr.Prefix(netip.PrefixFrom(addr, n))
}

// ParseLength reads a prefix length or a netmask for addr.
func ParseLength(s string, addr netip.Addr) (int, error) {
	if n, err := strconv.ParseUint(s, 10, 8); err == nil && int(n) <= addr.BitLen() {
		return int(n), nil
	}
	mask, err := netip.ParseAddr(s)
	if err != nil || mask.Is4() != addr.Is4() || mask.Zone() != "" {
		return 0, fmt.Errorf("the length must be 0 to %d, or a netmask", addr.BitLen())
	}
	key := cidr.KeyOf(mask)
	n := bits.OnesCount64(key.Hi) + bits.OnesCount64(key.Lo)
	if key != cidr.Mask(n) {
		return 0, fmt.Errorf("the netmask %s is not ones followed by zeros", mask)
	}
	return n, nil
}

// TidyLength undoes what a spreadsheet does to a length in a cell of its own,
// such as making 24.0 of 24.
func TidyLength(cell string) string {
	cell = strings.TrimPrefix(cell, "/")
	if n, err := infile.Number("length", cell, false); err == nil && n <= 128 {
		return strconv.FormatInt(n, 10)
	}
	return cell
}

// IsNumber reports whether s is digits alone.
func IsNumber(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
