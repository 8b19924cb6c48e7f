package plan

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

const longestPrefix = 128

// Lengths is a set of prefix lengths. It is a plain, comparable value, and the
// zero Lengths has every length. As text it is a list of lengths and ranges, such
// as "0-64,128", or "none".
type Lengths struct {
	barred [longestPrefix/8 + 1]uint8
}

// LengthRange returns the lengths from shortest to longest, both included. It
// is empty if shortest is the greater.
func LengthRange(shortest, longest int) Lengths {
	var l Lengths
	for bits := range longestPrefix + 1 {
		if bits < shortest || bits > longest {
			l.barred[bits/8] |= 1 << (bits % 8)
		}
	}
	return l
}

// Union returns the lengths that are in l or in other.
func (l Lengths) Union(other Lengths) Lengths {
	for i := range l.barred {
		l.barred[i] &= other.barred[i]
	}
	return l
}

// Has reports whether the length bits is in the set.
func (l Lengths) Has(bits int) bool {
	return bits >= 0 && bits <= longestPrefix && l.barred[bits/8]&(1<<(bits%8)) == 0
}

// String returns the set as text.
func (l Lengths) String() string {
	var parts []string
	first := 0
	for bits := range longestPrefix + 1 {
		switch {
		case !l.Has(bits):
			first = bits + 1
		case l.Has(bits + 1):
		case first == bits:
			parts = append(parts, strconv.Itoa(bits))
		default:
			parts = append(parts, fmt.Sprintf("%d-%d", first, bits))
		}
	}
	return cmp.Or(strings.Join(parts, ","), "none")
}

// MarshalText implements [encoding.TextMarshaler].
func (l Lengths) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler]. An error leaves l as it was.
func (l *Lengths) UnmarshalText(text []byte) error {
	set := LengthRange(1, 0)
	if string(text) == "none" {
		*l = set
		return nil
	}
	for part := range strings.SplitSeq(string(text), ",") {
		from, to, isRange := strings.Cut(strings.TrimSpace(part), "-")
		if !isRange {
			to = from
		}
		shortest, errFrom := strconv.Atoi(from)
		longest, errTo := strconv.Atoi(to)
		if errFrom != nil || errTo != nil || shortest > longest || longest > longestPrefix {
			return fmt.Errorf("plan: %q is not a prefix length from 0 to %d, nor a range such as 8-24", part, longestPrefix)
		}
		set = set.Union(LengthRange(shortest, longest))
	}
	*l = set
	return nil
}
