package infile

import (
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestFormatsAreNamed(t *testing.T) {
	failure := errors.New("bad line")
	for _, c := range []struct {
		want       Content
		file, name string
	}{
		{Traffic, "\x0c\xa5\x02\x00", "this is an nfcapd file of nfdump, which is not read; use: nfdump -r FILE -o csv"},
		{Routes, "\x0c\xa5\x02\x00", "nfdump: it holds traffic, not routes"},
		{Routes, "\xfd7zXZ\x00", "use: xz -dc FILE"},
		{Routes, strings.Repeat("\x00", 257) + "ustar\x00", "tar -xOf"},
		{Routes, "\xd4\xc3\xb2\xa1", "this is a packet capture: it holds traffic"},
		{Routes, "\n\r\r\n\x1c\x00\x00\x00\x4d\x3c\x2b\x1a", "this is a packet capture"},
		{Routes, "BGP table version is 7\n   Network   Next Hop   Metric LocPrf Weight Path\n", `"show ip bgp"`},
		{Routes, "TIME: 01/01/24 00:00:00\nTYPE: TABLE_DUMP_V2/IPV4_UNICAST\n", "bgpdump -m"},
		{Routes, "{\n \"vrfs\": {", `without "| json"`},
		{Routes, "# day 1\n192.0.2.7 4000\n", "bad line; the file looks like a list of destinations"},
		{Routes, "#separator x\n#fields\tts\n", "a flow log"},
		{Traffic, "eS\xf1\x00\x00\x0d\x00\x01", "an MRT file: it holds routes, not traffic"},
		{Traffic, "\xff\xfe:\x00:\x00/\x000\x00", "a list of routes"},
		{Traffic, "r1#show ip route\r\nCodes: C - connected\r\n", "a router's table"},
		{Traffic, "10:00:00.000001 IP 192.0.2.1.1 > 192.0.2.2.2: UDP\n", "tcpdump -w"},
		{Traffic, "$ ip route\ndefault via 192.0.2.1 dev e0\n", "a router's table"},
		{Traffic, "network,as_path\n", "a list of routes"},
		{Traffic, "<!DOCTYPE html>", "a web page"},

		{Routes, "10.0.0.0/8 a b\n", ""},
		{Routes, "10.0.0.0 8 64500\n", ""},
		{Routes, "eS\xf1\x00\x00\x0d\x00\x01", ""},
		{Traffic, "192.0.2.7 1\n10.0.0.0/8\n", ""},
		{Traffic, "\xd4\xc3\xb2\xa1", ""},
	} {
		f, err := Open(strings.NewReader(c.file), Options{Want: c.want})
		if err == nil {
			assert.NoError(t, f.Explain(nil))
			err = f.Explain(failure)
		}
		if c.name == "" {
			assert.Equal(t, failure, err, "%q", c.file)
		} else {
			assert.ErrorContains(t, err, c.name)
		}
	}
}
