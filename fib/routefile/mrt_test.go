package routefile_test

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/hotfib/hotfib/fib/routefile"
)

// These build records from the figures of RFC 6396, RFC 8050 and RFC 4271.

func u8(n int) string  { return string([]byte{byte(n)}) }
func u16(n int) string { return string(binary.BigEndian.AppendUint16(nil, uint16(n))) }
func u32(n int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(n))) }

func ip(s string) string    { return string(netip.MustParseAddr(s).AsSlice()) }
func sized(s string) string { return u16(len(s)) + s }

func nlri(s string) string {
	p := netip.MustParsePrefix(s)
	return u8(p.Bits()) + string(p.Addr().AsSlice()[:(p.Bits()+7)/8])
}

func record(recordType, subtype int, body string) string {
	return u32(1_700_000_000) + u16(recordType) + u16(subtype) + u32(len(body)) + body
}

func wellKnown(code int, value string) string { return "\x40" + u8(code) + u8(len(value)) + value }
func optional(code int, value string) string  { return "\x90" + u8(code) + sized(value) }
func nextHop(addr string) string              { return wellKnown(3, ip(addr)) }
func asPath(length int) string {
	return wellKnown(2, "\x02"+u8(length)+strings.Repeat(u32(64500), length))
}

func reach(hop, prefixes string) string {
	return optional(14, u16(2)+"\x01"+u8(len(hop))+hop+"\x00"+prefixes)
}

const peerA, peerB = "192.0.2.1", "192.0.2.2"

var peerIndex = record(13, 1, u32(1)+sized("view")+u16(2)+"\x00"+u32(1)+ip(peerA)+u16(64500)+"\x02"+u32(2)+ip(peerB)+u32(64501))

func ribRecord(subtype int, head string, entries ...string) string {
	return record(13, subtype, u32(0)+head+u16(len(entries))+strings.Join(entries, ""))
}

func entry(peer int, attrs string) string   { return u16(peer) + u32(0) + sized(attrs) }
func pathEntry(id int, attrs string) string { return u16(0) + u32(0) + u32(id) + sized(attrs) }

func session(peer string) string {
	return u32(64500) + u32(64499) + u16(0) + u16(1) + ip(peer) + ip("192.0.2.99")
}

func update(withdrawn, attrs, announced string) string {
	body := sized(withdrawn) + sized(attrs) + announced
	return strings.Repeat("\xff", 16) + u16(19+len(body)) + "\x02" + body
}

var openWithAddPath = strings.Repeat("\xff", 16) + u16(37) + "\x01\x04" + u16(64500) + u16(90) + u32(1) + "\x08\x02\x06\x45\x04" + u16(1) + "\x01\x03"

var mrtCases = []struct{ name, file, table, warning string }{
	{
		"TABLE_DUMP",
		record(12, 1, u32(0)+ip("10.1.2.3")+u8(8)+"\x01"+u32(0)+ip(peerA)+u16(64500)+sized(nextHop("192.0.2.7"))),
		"10.0.0.0/8 192.0.2.7\n", "",
	}, {
		"TABLE_DUMP for IPv6",
		record(12, 2, u32(0)+ip("2001:db8::")+u8(32)+"\x01"+u32(0)+ip("2001:db8::1")+u16(64500)+sized(reach(ip("2001:db8::7"), ""))),
		"2001:db8::/32 2001:db8::7\n", "",
	}, {
		"MP_REACH_NLRI abbreviated, whole, and for IPv4",
		peerIndex + ribRecord(4, nlri("2001:db8:1::/48"), entry(0, optional(14, u8(32)+ip("2001:db8::7")+ip("fe80::7")))) +
			ribRecord(4, nlri("2001:db8:2::/48"), entry(0, nextHop("0.0.0.0")+reach(ip("2001:db8::8"), nlri("2001:db8:2::/48")))) +
			ribRecord(2, nlri("0.0.0.0/0"), entry(0, optional(14, u8(16)+ip("2001:db8::9")))),
		"0.0.0.0/0 2001:db8::9\n2001:db8:1::/48 2001:db8::7\n2001:db8:2::/48 2001:db8::8\n", "",
	}, {
		"the peer with the most routes",
		peerIndex + ribRecord(2, nlri("10.0.0.0/8"), entry(0, nextHop(peerA)), entry(1, nextHop(peerB))) + ribRecord(2, nlri("10.1.0.0/16"), entry(1, "")),
		"10.0.0.0/8 192.0.2.2\n10.1.0.0/16\n", "using peer 192.0.2.2, which has the most routes (2)",
	}, {
		"add-path takes preference, then length, then identifier",
		peerIndex + ribRecord(8, nlri("10.0.0.0/8"), pathEntry(1, asPath(1)+nextHop(peerA)), pathEntry(2, asPath(3)+nextHop(peerB)+wellKnown(5, u32(200)))) +
			ribRecord(8, nlri("10.1.0.0/16"), pathEntry(2, asPath(1)+nextHop(peerB)), pathEntry(1, asPath(2)+nextHop(peerA))) +
			ribRecord(8, nlri("10.2.0.0/16"), pathEntry(9, nextHop(peerA)), pathEntry(8, nextHop(peerB))),
		"10.0.0.0/8 192.0.2.2\n10.1.0.0/16 192.0.2.2\n10.2.0.0/16 192.0.2.2\n", "behind a better one for the same prefix: 3",
	}, {
		"generic records, and other families",
		peerIndex + ribRecord(6, u16(1)+"\x01"+nlri("10.0.0.0/8"), entry(0, nextHop(peerA))) +
			ribRecord(12, u16(1)+"\x01"+u32(5)+nlri("10.1.0.0/16"), entry(0, nextHop(peerB))) +
			ribRecord(6, u16(1)+"\x80anything") + ribRecord(3, nlri("10.2.0.0/16"), entry(0, nextHop(peerA))),
		"10.0.0.0/8 192.0.2.1\n10.1.0.0/16 192.0.2.2\n", "not IPv4 or IPv6 unicast: 2",
	}, {
		"updates, with a malformed community",
		record(17, 4, u32(999)+session(peerA)+update("", nextHop(peerA)+"\xc0\x08\x01x"+reach(ip("2001:db8::7"), nlri("::/0")+nlri("::/1")), nlri("10.0.0.0/8")+nlri("10.1.0.0/16"))) +
			record(16, 1, session(peerA)[4:]+update(nlri("10.0.0.0/8")+nlri("10.1.0.0/16"), nextHop(peerB)+optional(15, u16(2)+"\x01"+nlri("::/1")), nlri("10.0.0.0/8"))),
		"10.0.0.0/8 192.0.2.2\n::/0 2001:db8::7\n", "",
	}, {
		"updates with add-path",
		record(16, 9, session(peerA)+update("", nextHop(peerA)+reach(ip("2001:db8::7"), u32(4)+nlri("::/0")), u32(1)+nlri("10.0.0.0/8"))) +
			record(16, 8, session(peerA)[4:]+update("", wellKnown(2, "\x02\x01"+u16(64500))+nextHop(peerB), u32(2)+nlri("10.0.0.0/8"))) +
			record(16, 9, session(peerA)+update(u32(1)+nlri("10.0.0.0/8"), optional(15, u16(2)+"\x01"+u32(5)+nlri("::/0")), "")),
		"10.0.0.0/8 192.0.2.2\n::/0 2001:db8::7\n", "",
	}, {
		"a session ends",
		record(16, 4, session(peerA)+update("", nextHop(peerA), nlri("10.0.0.0/8"))) + record(16, 5, session(peerA)+u16(6)+u16(1)) +
			record(16, 4, session(peerA)+update("", nextHop(peerA), nlri("10.1.0.0/16"))) + record(16, 5, session(peerA)+u16(3)+u16(2)),
		"10.1.0.0/16 192.0.2.1\n", "session ended 1 time",
	}, {
		"attribute flags that a live session would refuse",
		peerIndex + ribRecord(8, nlri("10.0.0.0/8"), pathEntry(1, "\x00\x03\x04"+ip(peerA)), pathEntry(2, "\xe0\x03\x04"+ip(peerB)+"\x00\x05\x04"+u32(200))) +
			record(16, 4, session(peerA)+update("", "\x00"+reach(ip("2001:db8::7"), "")[1:2]+"\x16"+reach(ip("2001:db8::7"), nlri("::/0"))[4:], "")),
		"10.0.0.0/8 192.0.2.2\n::/0 2001:db8::7\n", "behind a better one",
	}, {
		"one peer twice",
		peerIndex + ribRecord(2, nlri("10.0.0.0/8"), entry(0, asPath(1)+nextHop(peerA)), entry(0, asPath(2)+nextHop(peerB))) +
			ribRecord(2, nlri("10.1.0.0/16"), entry(0, nextHop(peerA)), entry(0, nextHop(peerB)+wellKnown(5, u32(200)))),
		"10.0.0.0/8 192.0.2.1\n10.1.0.0/16 192.0.2.2\n", "lists again for the same peer, where the better path counts: 2",
	}, {
		"another peer's bad records",
		peerIndex + ribRecord(2, nlri("10.0.0.0/8"), entry(1, "\x40\x03\x09x"), entry(0, nextHop(peerA))) + record(16, 4, session(peerB)+update("", "", "\x21")),
		"10.0.0.0/8 192.0.2.1\n", "other peers' bad records: 2, from 1 peer: 192.0.2.2; such as record 2",
	}, {
		"add-path under a plain subtype, from a peer that offered it",
		record(16, 4, session(peerA)+openWithAddPath) + record(16, 4, session(peerA)+update("", nextHop(peerA), u32(1)+nlri("10.0.0.0/8"))) +
			record(16, 4, session(peerA)+update("", nextHop(peerB), nlri("10.9.9.0/24")+nlri("10.1.0.0/16"))),
		"10.0.0.0/8 192.0.2.1\n10.1.0.0/16 192.0.2.2\n", "",
	}, {
		"default routes among others, from a peer that offered add-path in vain",
		record(16, 4, session(peerA)+openWithAddPath) + record(16, 4, session(peerA)+update("", nextHop(peerA), nlri("0.0.0.0/0")+nlri("10.1.0.0/24"))) +
			record(16, 4, session(peerA)+update("", nextHop(peerA), nlri("0.0.0.0/0")+nlri("0.0.0.0/1")+nlri("128.0.0.0/1"))),
		"0.0.0.0/0 192.0.2.1\n0.0.0.0/1 192.0.2.1\n10.1.0.0/24 192.0.2.1\n128.0.0.0/1 192.0.2.1\n", "",
	}, {
		"the collector's own messages",
		record(16, 7, session(peerA)+update("", nextHop(peerA), nlri("10.0.0.0/8"))) + record(11, 0, "ospf"),
		"", "messages that the collector sent: 1",
	},
}

func TestMRT(t *testing.T) {
	for _, c := range mrtCases {
		t.Run(c.name, func(t *testing.T) {
			table, warned := read(t, c.file, routefile.Options{})
			assert.Equal(t, c.table, table)
			assert.Contains(t, warned, c.warning)
			assert.Equal(t, c.warning == "", warned == "", warned)
		})
	}
}

func TestPeerOption(t *testing.T) {
	file := mrtCases[3].file
	table, warned := read(t, file, routefile.Options{Peer: netip.MustParseAddr("::ffff:" + peerA)})
	assert.Equal(t, "10.0.0.0/8 192.0.2.1\n", table)
	assert.Empty(t, warned)

	var told netip.Addr
	read(t, file, routefile.Options{OnPeer: func(peer netip.Addr) { told = peer }})
	assert.Equal(t, peerB, told.String())

	err := readError(file, routefile.Options{Peer: netip.MustParseAddr("192.0.2.3")})
	assert.ErrorContains(t, err, "no routes or updates from peer 192.0.2.3; the file has 2 peers: 192.0.2.2, 192.0.2.1")
}

func TestPathIdentifiersNeverBecomeRoutes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var list string
		want := map[string]bool{}
		for range rapid.IntRange(1, 4).Draw(t, "prefixes") {
			address := netip.AddrFrom4([4]byte(rapid.SliceOfN(rapid.ByteRange(1, 223), 4, 4).Draw(t, "address")))
			prefix := netip.PrefixFrom(address, rapid.IntRange(8, 32).Draw(t, "length")).Masked().String()
			list += u32(rapid.IntRange(0, 1<<19-1).Draw(t, "id")) + nlri(prefix)
			want[prefix] = true
		}
		file := record(16, 4, session(peerA)+update("", nextHop(peerA), list))
		for _, opts := range []routefile.Options{{}, {AllPeers: true}, {Peer: netip.MustParseAddr(peerA)}} {
			require.ErrorContains(t, readError(file, opts), "add-path")
		}
		routes, err := routefile.Read(strings.NewReader(record(16, 4, session(peerA)+openWithAddPath)+file), routefile.Options{})
		require.NoError(t, err)
		got := map[string]bool{}
		for _, route := range routes {
			got[route.Prefix.String()] = true
		}
		require.Equal(t, want, got)
	})
}

func TestBestPathOverAllPeers(t *testing.T) {
	const peerC = "192.0.2.3" // an internal one, with the lowest identifier
	index := record(13, 1, u32(1)+sized("")+u16(3)+"\x02"+u32(3)+ip(peerA)+u32(64500)+"\x02"+u32(2)+ip(peerB)+u32(64501)+"\x02"+u32(1)+ip(peerC)+u32(64499))
	via := func(as ...int) string {
		path := "\x02" + u8(len(as))
		for _, n := range as {
			path += u32(n)
		}
		return wellKnown(2, path)
	}
	med := func(n int) string { return optional(4, u32(n)) }
	pref := func(n int) string { return wellKnown(5, u32(n)) }
	a, b, c := via(64500), via(64501), via(64500)+pref(100)
	for name, contest := range map[string]struct {
		attrs  [3]string
		winner string
	}{
		"preference before length":    {[3]string{a, b, via(1, 2, 3) + pref(101)}, peerC},
		"length before origin":        {[3]string{a + wellKnown(1, "\x02"), via(64501, 1)}, peerA},
		"a set counts as one":         {[3]string{wellKnown(2, "\x01\x03"+u32(1)+u32(2)+u32(3)), via(64501, 1)}, peerA},
		"a confederation counts none": {[3]string{wellKnown(2, "\x03\x02"+u32(1)+u32(2)), b}, peerA},
		"origin":                      {[3]string{a, b + wellKnown(1, "\x01")}, peerA},
		"MED within an AS":            {[3]string{a + med(9), "", c + med(5)}, peerC},
		"no MED between ASes":         {[3]string{a + med(1), b + med(9)}, peerB},
		"a MED rules out for good":    {[3]string{a + med(9), via(64501) + med(9), c + med(5)}, peerB},
		"external before internal":    {[3]string{a, "", c}, peerA},
		"the originator's identifier": {[3]string{a + optional(9, u32(1)), b}, peerA},
	} {
		var entries []string
		for peer, attrs := range contest.attrs {
			if attrs != "" {
				entries = append(entries, entry(peer, attrs+nextHop([]string{peerA, peerB, peerC}[peer])))
			}
		}
		for range 2 {
			slices.Reverse(entries)
			table, _ := read(t, index+ribRecord(2, nlri("10.0.0.0/8"), entries...), routefile.Options{AllPeers: true})
			assert.Equal(t, "10.0.0.0/8 "+contest.winner+"\n", table, name)
		}
	}

	// BIRD lists its own choice first, which may rest on what no dump has.
	bird := record(13, 1, u32(1)+sized("master4")+u16(3)+"\x03"+u32(0)+ip("::")+u32(0)+"\x02"+u32(1)+ip(peerA)+u32(64500)+"\x02"+u32(2)+ip(peerB)+u32(64501))
	table, warned := read(t, bird+ribRecord(2, nlri("10.0.0.0/8"), entry(2, b+nextHop(peerB)), entry(1, a+nextHop(peerA))), routefile.Options{AllPeers: true})
	assert.Equal(t, "10.0.0.0/8 192.0.2.2\n", table)
	assert.NotContains(t, warned, "tie")

	tie := index + ribRecord(2, nlri("10.0.0.0/8"), entry(0, a+nextHop(peerA)), entry(1, b+nextHop(peerB)))
	_, warned = read(t, tie, routefile.Options{AllPeers: true})
	assert.Contains(t, warned, "tie in all but their identifiers")
	_, warned = read(t, tie, routefile.Options{})
	assert.Contains(t, warned, "looks like a router's own dump")
}

func TestMRTCutAnywhere(t *testing.T) {
	first := peerIndex + ribRecord(2, nlri("10.0.0.0/8"), entry(0, nextHop(peerA)))
	file := first + ribRecord(2, nlri("10.1.0.0/16"), entry(0, nextHop(peerA)))
	for size := len(first) + 1; size < len(file); size++ {
		err := readError(file[:size], routefile.Options{})
		require.ErrorIs(t, err, routefile.ErrCut)
		require.ErrorContains(t, err, fmt.Sprintf("after 2 whole records (%d bytes)", size))
		table, _ := read(t, file[:size], routefile.Options{AcceptCut: true})
		require.Equal(t, "10.0.0.0/8 192.0.2.1\n", table)
	}
}

func TestBadBGPFiles(t *testing.T) {
	var paths []string
	for id := range 1025 {
		paths = append(paths, pathEntry(id, ""))
	}
	for file, want := range map[string]string{
		ribRecord(2, nlri("10.0.0.0/8"), entry(0, "")):                                 "record 1: peer 0 is not in the peer index",
		peerIndex + ribRecord(2, "\x21"+u32(0)+"\x00", entry(0, "")):                   "record 2: bad prefix",
		peerIndex + ribRecord(2, nlri("10.0.0.0/8"), entry(0, "")+"x"):                 "1 byte left over",
		peerIndex + ribRecord(2, nlri("10.0.0.0/8"), entry(0, "\x40\x03\x09x")):        "path attribute 3: a field runs past",
		peerIndex + ribRecord(4, nlri("::/0"), entry(0, optional(14, "\x03abc"))):      "a next hop of 3 bytes",
		peerIndex + ribRecord(8, nlri("10.0.0.0/8"), paths...):                         "more than 1024 paths",
		peerIndex + record(99, 0, ""):                                                  "record 2: MRT type 99",
		peerIndex + u32(0) + u16(13) + u16(2) + u32(-1):                                "record 2: over a limit",
		record(16, 4, session(peerA)+update("", "", "")+"x"):                           "claims 23 bytes but has 24",
		record(16, 4, session(peerA)+update("", nextHop(peerA), "\x18\x0a")):           "bad prefix",
		"BGP4MP|1|A|192.0.2.1|1|10.0.0.0/8|1|IGP\n":                                    "f:1: too few fields",
		"BGP4MP|1|A|192.0.2.1|1|10.0.0.0/8|1|IGP|192.0.2|0|0||NAG||\n":                 "f:1: bad next hop",
		"BGP4MP|1|W|192.0.2.1|1|10.0.0.0/8\nBGP4MP|1|X|192.0.2.1|1|10.0.0.0/8\n":       "f:2: bad operation",
		"BGP4MP|1|W|192.0.2.1|1|10.0.0.0/8\n10.0.0.0/8\n":                              "f:2: not a line of",
		"BGP4MP|1|W|192.0.2.1|1|::/0\nBGP4MP|1|A|192.0.2.1|1|::/0|1|IGP|192.0.2.1|100": "cut short after 1 whole line",
	} {
		assert.ErrorContains(t, readError(file, routefile.Options{}), want)
	}
}

// Random updates from two peers, as MRT and as text, against a map.
func TestUpdatesAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		peers := []string{peerA, peerB}
		var hops [2][4][3]string // by peer, prefix and path identifier
		var binary, text string
		for i := range rapid.IntRange(2, 40).Draw(t, "events") {
			p, n, id := rapid.IntRange(0, 1).Draw(t, "peer"), rapid.IntRange(0, 3).Draw(t, "prefix"), rapid.IntRange(0, 2).Draw(t, "id")
			op := rapid.IntRange(0, 9).Draw(t, "op")
			if i < 2 {
				p, op = i, 9
			}
			prefix, hop := fmt.Sprintf("10.%d.0.0/16", n), fmt.Sprintf("198.18.0.%d", i)
			switch {
			case op == 0:
				hops[p] = [4][3]string{}
				binary += record(16, 5, session(peers[p])+u16(6)+u16(1))
				text += fmt.Sprintf("BGP4MP|1|STATE|%s|1|6|1\n", peers[p])
			case op < 4:
				hops[p][n][id] = ""
				binary += record(16, 9, session(peers[p])+update(u32(id)+nlri(prefix), "", ""))
				text += fmt.Sprintf("BGP4MP_AP|1|W|%s|1|%s|%d\n", peers[p], prefix, id)
			default:
				hops[p][n][id] = hop
				binary += record(16, 9, session(peers[p])+update("", nextHop(hop), u32(id)+nlri(prefix)))
				text += fmt.Sprintf("BGP4MP_AP|1|A|%s|1|%s|%d||IGP|%s|0|0||NAG||\n", peers[p], prefix, id, hop)
			}
		}
		want := map[string]string{}
		for p, peer := range peers {
			for n, paths := range hops[p] {
				if hop := cmp.Or(paths[:]...); hop != "" {
					want[peer] += fmt.Sprintf("10.%d.0.0/16 %s\n", n, hop)
				}
			}
		}
		var best string // all tie, so the lower address wins
		for n := range hops[0] {
			if hop := cmp.Or(append(hops[0][n][:], hops[1][n][:]...)...); hop != "" {
				best += fmt.Sprintf("10.%d.0.0/16 %s\n", n, hop)
			}
		}
		for _, file := range []string{binary, text} {
			all, _ := read(t, file, routefile.Options{AllPeers: true})
			require.Equal(t, best, all)
			var chosen string
			table, _ := read(t, file, routefile.Options{OnPeer: func(peer netip.Addr) { chosen = peer.String() }})
			require.Equal(t, want[chosen], table)
			for _, peer := range peers {
				require.GreaterOrEqual(t, strings.Count(table, "\n"), strings.Count(want[peer], "\n"))
				own, _ := read(t, file, routefile.Options{Peer: netip.MustParseAddr(peer)})
				require.Equal(t, want[peer], own)
			}
		}
	})
}

func FuzzMRT(f *testing.F) {
	var seeds []string
	for _, c := range mrtCases {
		seeds = append(seeds, c.file)
	}
	fuzz(f, seeds...)
}

func FuzzBGPDump(f *testing.F) {
	fuzz(f, "TABLE_DUMP2_AP|1|B|192.0.2.1|1|10.0.0.0/8|7|1 {2,3}|IGP|192.0.2.1|100|0||NAG||\n"+
		"BGP4MP_ET|1.5|A|2001:db8::1|1|::/0|1|IGP|255.255.255.255|0|0||NAG||\nBGP4MP|1|W|192.0.2.1|1|10.0.0.0/8\nBGP4MP|1|STATE|192.0.2.1|1|6|1\n")
}
