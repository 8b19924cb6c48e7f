package plan

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/testkit/ruletext"
)

func TestVerifyKnowsEveryLimit(t *testing.T) {
	routes := ruletext.Parse[fib.Route]("0.0.0.0/0=a 10.0.0.0/8=b ::/0=b 8000::/1=c")
	for _, c := range []struct {
		capacity      Capacity
		entries, want string
	}{
		{Capacity{IPv4Pool: 2, IPv6Pool: 2, IPv6Slots: 2}, "0.0.0.0/0=a 10.0.0.0/8 ::/1=b", ""},
		{Capacity{IPv4Pool: 1}, "0.0.0.0/0=a 10.0.0.0/8", "10.0.0.0/8 does not fit in its family's pool of 1 slots"},
		{Capacity{IPv6Pool: 3, IPv6Slots: 2}, "::/1=b 8000::/1=c", "8000::/1 does not fit"},
		{Capacity{IPv4Lengths: LengthRange(8, 8)}, "10.0.0.0/8=b ::/1=b", ""},
		{Capacity{IPv4Lengths: LengthRange(0, 7)}, "0.0.0.0/0=a 10.0.0.0/8", "10.0.0.0/8 is not of the lengths 0-7"},
		{Capacity{IPv6Lengths: LengthRange(1, 0)}, "::/1=b", "lengths none"},
		{Capacity{Actions: 1}, "10.0.0.0/8=b ::/0=b 8000::/1", ""},
		{Capacity{Actions: 1}, "10.0.0.0/8=b 8000::/1=c", "beyond the budget of 1"},
		{Capacity{Disjoint: true}, "128.0.0.0/1=a ::/1=b 8000::/1=c", ""},
		{Capacity{Disjoint: true}, "10.9.0.0/16=b 10.0.0.0/8=b", "10.9.0.0/16 lies within 10.0.0.0/8"},
		{Capacity{Disjoint: true}, "10.0.0.0/8", "is a punt"},
	} {
		c.capacity.Slots = 9
		err := Verify(Problem{Routes: routes, Capacity: c.capacity}, ruletext.Parse[Entry](c.entries))
		if c.want == "" {
			require.NoError(t, err, c.entries)
			continue
		}
		require.ErrorIs(t, err, ErrUnsafe, c.entries)
		require.ErrorContains(t, err, c.want)
	}
	for _, c := range []Capacity{{IPv4Pool: -1}, {IPv6Pool: -1}, {Actions: -1}} {
		require.ErrorIs(t, Verify(Problem{Capacity: c}, nil), ErrInvalidProblem)
	}
}

func TestCapacityOfOneEntry(t *testing.T) {
	c := Capacity{Slots: 9, IPv4Pool: 4, IPv6Pool: 20, IPv4Lengths: LengthRange(1, 24)}
	mapped := netip.MustParsePrefix("::ffff:10.0.0.0/104")
	require.Equal(t, 4, c.PoolFor(mapped))
	require.Equal(t, 9, c.PoolFor(netip.MustParsePrefix("::/0")))
	require.True(t, c.Takes(mapped))
	require.False(t, c.Takes(netip.MustParsePrefix("0.0.0.0/0")))
	require.False(t, c.Takes(netip.Prefix{}))
}

func TestLengthsAsText(t *testing.T) {
	for text, want := range map[string]Lengths{
		"0-128": {}, "none": LengthRange(1, 0), "0": LengthRange(-5, 0),
		"8-64,128": LengthRange(8, 64).Union(LengthRange(128, 500)),
	} {
		got := LengthRange(3, 3)
		require.NoError(t, got.UnmarshalText([]byte(text)))
		require.Equal(t, want, got)
		written, err := want.MarshalText()
		require.NoError(t, err)
		require.Equal(t, text, string(written))
	}
	for _, text := range []string{"", "8,", "-1", "9-8", "129", "1-2-3", "/24"} {
		require.Error(t, new(Lengths).UnmarshalText([]byte(text)), text)
	}
}
