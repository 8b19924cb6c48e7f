package bgp

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"testing"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/bgptest"
)

// Parts of an UPDATE, in hexadecimal.
const (
	origin  = "400101 00"
	asPath  = "400206 0201 0000fde8"
	nextHop = "400304 c612000b"
	usual   = origin + asPath + nextHop
	net4    = "18 c61301"
	net6    = "30 20010db80001"
	hop6    = "20010db8000000000000000000000011"
	local6  = "fe800000000000000000000000000011"
	reach6  = "800e1c 000201 10" + hop6 + "00" + net6
)

func updateBody(withdrawn, attrs, nlri string) (body []byte) {
	for _, field := range [][]byte{unhex(withdrawn), unhex(attrs)} {
		body = append(binary.BigEndian.AppendUint16(body, uint16(len(field))), field...)
	}
	return append(body, unhex(nlri)...)
}

var (
	route4, route6 = prefix("198.19.1.0/24"), prefix("2001:db8:1::/48")
	nowhere        = fib.Unsupported.Action()
)

// updateCases start from a table with route4 by way of west, and route6 by way of west6.
var updateCases = map[string]struct {
	withdrawn, attrs, nlri string
	want                   routes // the changes, with the zero Action for a withdrawal
	malformed              bool
	reset                  uint8 // the subcode, if the session ends
}{
	"IPv4":                      {attrs: usual, nlri: net4, want: routes{route4: via(east)}},
	"IPv6":                      {attrs: reach6 + origin + asPath, want: routes{route6: via(east6)}},
	"both at once":              {attrs: usual + reach6, nlri: net4, want: routes{route4: via(east), route6: via(east6)}},
	"IPv4 in MP_REACH_NLRI":     {attrs: origin + asPath + "800e0d 000101 04 c612000b 00" + net4, want: routes{route4: via(east)}},
	"IPv4 by way of IPv6":       {attrs: origin + asPath + "800e19 000101 10" + hop6 + "00" + net4, want: routes{route4: via(east6)}},
	"global and link-local":     {attrs: origin + asPath + "900e002c 000201 20" + hop6 + local6 + "00" + net6, want: routes{route6: via(east6)}},
	"withdrawals":               {withdrawn: net4, attrs: "800f0a 000201" + net6, want: routes{route4: {}, route6: {}}},
	"withdrawn and announced":   {withdrawn: net4, attrs: usual, nlri: net4, want: routes{route4: via(east)}},
	"host bits":                 {attrs: usual, nlri: "17 c61303", want: routes{prefix("198.19.2.0/23"): via(east)}},
	"default route":             {attrs: usual, nlri: "00", want: routes{prefix("0.0.0.0/0"): via(east)}},
	"attributes alone":          {attrs: usual},
	"another family":            {attrs: origin + asPath + "800e06 000180 ff ffff"},
	"IPv4-mapped prefix":        {attrs: origin + asPath + "800e25 000201 10" + hop6 + "00 78 00000000000000000000ffff c61301"},
	"unknown optional":          {attrs: usual + "c0fa01 00", nlri: net4, want: routes{route4: via(east)}},
	"3 (f) bad AGGREGATOR":      {attrs: usual + "400601 00 c00703 000000", nlri: net4, want: routes{route4: via(east)}},
	"3 (g) repeated NEXT_HOP":   {attrs: usual + "400301 00", nlri: net4, want: routes{route4: via(east)}},
	"bad AS4_PATH":              {attrs: usual + "c01101 00", nlri: net4, want: routes{route4: via(east)}},
	"NEXT_HOP that is not used": {attrs: reach6 + origin + asPath + "400301 00", want: routes{route6: via(east6)}},

	"to the router":       {attrs: origin + asPath + "400304 c6120002", nlri: net4, want: routes{route4: never(routerAddr)}},
	"to a switch":         {attrs: origin + asPath + "400304 c6120001", nlri: net4, want: routes{route4: never(switchAddr)}},
	"to the slow path":    {attrs: origin + asPath + "400304 c6120009", nlri: net4, want: routes{route4: never(addr("198.18.0.9"))}},
	"to 0.0.0.0":          {attrs: origin + asPath + "400304 00000000", nlri: net4, want: routes{route4: nowhere}},
	"link-local alone":    {attrs: origin + asPath + "800e1c 000201 10" + local6 + "00" + net6, want: routes{route6: never(addr("fe80::11"))}},
	"IPv6 by way of IPv4": {attrs: origin + asPath + "800e1c 000201 10 00000000000000000000ffffc612000b 00" + net6, want: routes{route6: never(east)}},
	"BLACKHOLE":           {attrs: usual + "c00808 fde80001 ffff029a", nlri: net4, want: routes{route4: never(east)}},
	"tunnel":              {attrs: usual + "c01704 00080000", nlri: net4, want: routes{route4: never(east)}},
	"our own entry":       {attrs: usual + "800904 c6120003", nlri: net4, want: routes{route4: never(east)}},

	"3 (c) flags":          {attrs: "c00101 00" + asPath + nextHop, nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"3 (d) no ORIGIN":      {attrs: reach6 + asPath, want: routes{route6: never(east6)}, malformed: true},
	"3 (d) no AS_PATH":     {attrs: origin + nextHop, nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"3 (d) no NEXT_HOP":    {attrs: origin + asPath, nlri: net4, want: routes{route4: nowhere}, malformed: true},
	"4 overrun":            {attrs: usual + "c00808 00", nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"4 underrun":           {attrs: reach6 + origin + asPath + "c0", want: routes{route6: never(east6)}, malformed: true},
	"7.1 ORIGIN":           {attrs: "400101 03" + asPath + nextHop, nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"7.1 empty ORIGIN":     {attrs: "400100" + asPath + nextHop, nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"7.2 AS_PATH":          {attrs: origin + "400206 0202 0000fde8" + nextHop, nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"7.2 empty segment":    {attrs: origin + "400202 0200" + nextHop, nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"7.3 NEXT_HOP":         {attrs: origin + asPath + "400305 c612000b00", nlri: net4, want: routes{route4: nowhere}, malformed: true},
	"7.4 MULTI_EXIT_DISC":  {attrs: usual + "800402 0000", nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"7.5 LOCAL_PREF":       {attrs: usual + "400508 0000000000000000", nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"7.8 COMMUNITIES":      {attrs: usual + "c00803 000000", nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"7.10 CLUSTER_LIST":    {attrs: usual + "800a00", nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"7.14 extended":        {attrs: usual + "c01004 00000000", nlri: net4, want: routes{route4: never(east)}, malformed: true},
	"withdrawals go ahead": {withdrawn: net4, attrs: reach6, want: routes{route4: {}, route6: never(east6)}, malformed: true},

	"3 (g) two MP_REACH_NLRI": {attrs: reach6 + reach6 + origin + asPath, reset: 1},
	"4 prefixes overrun":      {attrs: usual + "800e1c 000201", nlri: net4, reset: 1},
	"5.2 no prefixes":         {attrs: origin + "c008ff" + reach6, reset: 1},
	"unknown well-known":      {attrs: usual + "40fa00", nlri: net4, reset: 2},
	"5.3 length 33":           {attrs: usual, nlri: "21 c613010000", reset: 10},
	"5.3 cut short":           {withdrawn: "18 c613", reset: 10},
	"5.3 length 129":          {attrs: "800f15 000201 81" + hop6 + "00", reset: 9},
	"5.3 flags":               {attrs: "c00f03 000201", reset: 9},
	"5.3 no family":           {attrs: "800f02 0002", reset: 9},
	"7.11 next hop":           {attrs: origin + asPath + "800e10 000201 04 c612000b 00" + net6, reset: 9},
	"7.11 next hop overruns":  {attrs: origin + asPath + "800e05 000201 10 00", reset: 9},
}

// The numbers are sections of RFC 7606.
func TestUpdates(t *testing.T) {
	for name, c := range updateCases {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(c *Config) { c.SlowPath = []netip.Addr{addr("198.18.0.9")} }, func(t *testing.T, r *rig) {
				p := r.loadedRouter()
				p.Announce(west, route4)
				p.Announce(west6, route6)
				p.Write(frame(codec.BGP_MSG_UPDATE, updateBody(c.withdrawn, c.attrs, c.nlri)))
				if c.reset != 0 {
					requireNotified(t, p, 3, c.reset)
					assert.ErrorContains(t, r.suspension(), "malformed UPDATE")
					return
				}
				want := routes{route4: via(west), route6: via(west6)}
				for prefix, action := range c.want {
					want[prefix] = action
					if action.IsZero() {
						delete(want, prefix)
					}
				}
				assert.Equal(t, want, r.routes())
				assert.NoError(t, r.suspension())
				assert.Equal(t, c.malformed, r.Stats().Router.Malformed == 1)
			})
		})
	}
}

// Where both accept a message, our decoder and the codec's find the same prefixes.
func FuzzUpdate(f *testing.F) {
	for _, c := range updateCases {
		f.Add(updateBody(c.withdrawn, c.attrs, c.nlri))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var ours update
		if err := ours.decode(body, terms{carries: everyKind, as4: true, ourID: ourID}); err != nil {
			notification, ok := notificationFor(err)
			require.True(t, ok)
			_, err := notification.Serialize()
			require.NoError(t, err)
			return
		}
		var theirs codec.BGPUpdate
		if len(body) > longestBody || theirs.DecodeFromBytes(body) != nil {
			return
		}
		withdrawn, announced := theirs.WithdrawnRoutes, theirs.NLRI
		for _, attr := range theirs.PathAttributes {
			switch attr := attr.(type) {
			case *codec.PathAttributeMpReachNLRI:
				if kindOfFamily(codec.NewFamily(attr.AFI, attr.SAFI)) != 0 {
					announced = append(announced, attr.Value...)
				}
			case *codec.PathAttributeMpUnreachNLRI:
				if kindOfFamily(codec.NewFamily(attr.AFI, attr.SAFI)) != 0 {
					withdrawn = append(withdrawn, attr.Value...)
				}
			}
		}
		prefixes := func(paths []codec.PathNLRI) (list []netip.Prefix) {
			for _, path := range paths {
				if p := path.NLRI.(*codec.IPAddrPrefix).Prefix; !cidr.Covers(cidr.Mapped, p) {
					list = append(list, p)
				}
			}
			return list
		}
		assert.Equal(t, prefixes(withdrawn), ours.withdrawn)
		assert.Equal(t, prefixes(announced), slices.Concat(ours.announced[0].prefixes, ours.announced[1].prefixes))
	})
}

// Whatever a peer sends, its session ends cleanly and the next one works.
func FuzzSession(f *testing.F) {
	open, err := bgptest.Open(bgptest.Options{}).Serialize()
	require.NoError(f, err)
	greeting := slices.Concat(open, frame(codec.BGP_MSG_KEEPALIVE, nil))
	f.Add(slices.Concat(greeting, frame(codec.BGP_MSG_ROUTE_REFRESH, unhex("00010001")), frame(codec.BGP_MSG_NOTIFICATION, unhex("0602 01 21"))))
	f.Add(slices.Concat(greeting, frame(codec.BGP_MSG_UPDATE, updateBody(net4, usual+reach6, net4)), frame(codec.BGP_MSG_UPDATE, updateBody("", "", ""))))
	f.Fuzz(func(t *testing.T, stream []byte) {
		simulate(t, nil, func(t *testing.T, r *rig) {
			r.put(entry("198.19.0.0/24", east))
			for _, from := range []netip.Addr{routerAddr, switchAddr} {
				p := bgptest.Listen(t, r.dial(from), bgptest.Options{})
				p.Write(stream)
				settle()
				p.Close()
			}
			require.Error(t, r.suspension())
			require.False(t, errors.Is(r.Stats().Router.LastError, errQuiet))
			r.loadedRouter()
			assert.Empty(t, r.routes())
			assert.Equal(t, r.entries(), held(r.connect(switchAddr, bgptest.Options{})))
		})
	})
}
