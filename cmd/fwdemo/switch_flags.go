package main

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// asNumber takes 4200000000 or, as some routers show it, 64086.59904.
func asNumber(as *uint32) func(string) error {
	return func(s string) error {
		n, err := strconv.ParseUint(s, 10, 32)
		if left, right, dotted := strings.Cut(s, "."); dotted {
			high, errHigh := strconv.ParseUint(left, 10, 16)
			low, errLow := strconv.ParseUint(right, 10, 16)
			n, err = high<<16|low, errors.Join(errHigh, errLow)
		}
		if err != nil || n == 0 {
			return errors.New("must be from 1 to 4294967295")
		}
		*as = uint32(n)
		return nil
	}
}

// oneAddress refuses a second address, which would silently replace the first.
func oneAddress(addr *netip.Addr) func(string) error {
	return func(s string) (err error) {
		if addr.IsValid() || strings.Contains(s, ",") {
			return errors.New("takes only one address")
		}
		*addr, err = parseAddress(s)
		return err
	}
}

// listOf takes values with commas between them, or by the flag being repeated.
func listOf[T netip.Addr | netip.Prefix](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		for field := range strings.SplitSeq(s, ",") {
			value, err := parse(strings.TrimSpace(field))
			if err != nil {
				return err
			}
			*list = append(*list, value)
		}
		return nil
	}
}

func parseAddress(s string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(s)
	if err != nil {
		return addr, fmt.Errorf("%q is not an IP address", s)
	}
	return addr, nil
}

func parsePrefixOrAddress(s string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(s); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(s)
	if err != nil {
		return prefix, fmt.Errorf("%q is neither a prefix nor an address", s)
	}
	return prefix, nil
}
