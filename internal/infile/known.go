package infile

// A user who gives the wrong file should hear what it is and how to get the
// right one, not where a parser stumbled.

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// Content is what a reader takes from a file.
type Content uint8

// The zero Content belongs to the formats that no reader takes.
const (
	Routes Content = iota + 1
	Traffic
)

// The errors for a file that is meant for the other reader.
var (
	ErrHoldsRoutes  = errors.New("it holds routes, not traffic")
	ErrHoldsTraffic = errors.New("it holds traffic, not routes")
)

// headSize is how much of a file is searched for the marks of a format.
const headSize = 2048

// format is a kind of file that can be told by its first bytes.
type format struct {
	name   string
	holds  Content
	remedy string // how to get a file that is read; empty if this one is
	marks  func(head []byte) bool
}

// sureFormats have marks that no other file has, so [Open] goes by them.
var sureFormats = []format{
	{"xz", 0, "xz -dc FILE", magic("\xfd7zXZ\x00")},
	{"zstd", 0, "zstd -dc FILE", magic("\x28\xb5\x2f\xfd")},
	{"lz4", 0, "lz4 -dc FILE", magic("\x04\x22\x4d\x18")},
	{"lzop", 0, "lzop -dc FILE", magic("\x89LZO\x00")},
	{"7z", 0, "7z x -so FILE", magic("7z\xbc\xaf\x27\x1c")},
	{"zip (or a spreadsheet)", 0, "unzip -p FILE, or save the sheet as CSV", magic("PK\x03\x04")},
	{"a tar archive", 0, "tar -xOf FILE MEMBER", func(head []byte) bool { return magic("ustar\x00", "ustar  \x00")(head[min(len(head), 257):]) }},
	{"an Excel workbook", 0, "save the sheet as CSV", magic("\xd0\xcf\x11\xe0\xa1\xb1")},
	{"Parquet", 0, `duckdb -csv -c "FROM read_parquet('FILE')"`, magic("PAR1\x15")},
	{"an SQLite database", 0, `sqlite3 -header -csv FILE "SELECT * FROM TABLE"`, magic("SQLite format 3\x00")},

	{"a packet capture", Traffic, "", magic("\xd4\xc3\xb2\xa1", "\xa1\xb2\xc3\xd4", "\x4d\x3c\xb2\xa1", "\xa1\xb2\x3c\x4d",
		"\x34\xcd\xb2\xa1", "\xa1\xb2\xcd\x34")},
	{"a packet capture", Traffic, "", func(head []byte) bool {
		return magic("\n\r\r\n")(head) && magic("\x4d\x3c\x2b\x1a", "\x1a\x2b\x3c\x4d")(head[min(len(head), 8):])
	}},
	{"an nfcapd file of nfdump", Traffic, "nfdump -r FILE -o csv", magic("\x0c\xa5\x01\x00", "\x0c\xa5\x02\x00", "\xa5\x0c\x00\x01", "\xa5\x0c\x00\x02")},
	{"a SiLK flow file", Traffic, "rwcut --fields=dip,packets,bytes --delimited=, FILE", magic("\xde\xad\xbe\xef")},
	{"a snoop or Network Monitor capture", Traffic, "editcap -F pcapng FILE -", magic("snoop\x00\x00\x00", "GMBU\x00", "GMBU\x01", "GMBU\x02", "GMBU\x03")},

	{`the output of "ip route save"`, Routes, "ip route showdump < FILE", magic("\x24\x12\x31\x45", "\x45\x31\x12\x24\x00")},
	{`a BGP table from "show ip bgp"`, Routes, `save "show ip route", or an MRT dump`, line(`Network\s+Next ?Hop\s+Metric\s+LocPre?f\b`)},
	{`Junos's "show route forwarding-table"`, Routes, `save "show route"`, line(`Destination\s+Type\s+RtRef\s+Next hop\b`)},
	{"/proc/net/route", Routes, "ip route show table all", line(`Iface\s+Destination\s+Gateway\s+Flags\s+RefCnt\b`)},
}

// likelyFormats have marks that a good file could have too, so they only
// explain a failure. The first that fits counts.
var likelyFormats = []format{
	{"an MRT file", Routes, "", IsMRT},
	{"a flow-tools file", Traffic, "flow-export -f2 < FILE", magic("\xcf\x10")},
	{"an IPFIX file", Traffic, "ipfix2csv -f FILE destinationIPv4Address packetDeltaCount", magic("\x00\x0a")},
	{"a web page", 0, "download the file that it links to", line(`<(!doctype html|html)\b`)},
	{"a Git LFS pointer", 0, "git lfs pull", magic("version https://git-lfs")},

	{"the long output of bgpdump", Routes, "bgpdump -m on the MRT file", line(`TYPE: (TABLE_DUMP|BGP4MP)`)},
	{"the output of bgpreader or bgpscanner", Routes, "give the MRT file itself", line(`([RU]\|[RAWSB]\|\d+|[=+-]\|[0-9a-f.:]+/\d+.*\|)`)},
	{"a router's table as XML or JSON", Routes, `save the same command without "| json", "| xml" or "| display"`,
		line(`.*(<rpc-reply|[<"]route-information[ >"]|[<"]TABLE_vrf[>"]|"vrfs"\s*:)`)},
	{"a router's configuration", Routes, `save "show ip route" or "show route"`, line(`(ip(v6)? route (vrf \S+ )?[0-9a-f]*[.:]\S+ \S|set routing-options )`)},
	{"the table of Windows, or of a Huawei, Nokia or MikroTik router", Routes, `write it as CSV under the header "prefix,next_hop"`,
		line(`(Network Destination\s+Netmask|Destination/Mask\s|Dest Prefix\[Flags\]|.*DST-ADDRESS\s.*GATEWAY)`)},
	{"the output of bgpdump", Routes, "", line(`(TABLE_DUMP|BGP4MP)\w*\|`)},
	{"a router's table", Routes, "", line(`(Codes: |(default|\S+/\d+) (via|dev) |Gateway of last resort|IP(v6)? Rout\w+ Table|Kernel IP(v6)? routing|BIRD \S+ ready|Table \w+:$|` +
		`\S+: \d+ destinations|.*\[\d+/\d+\] via |\S+/\d+\s+(unicast|blackhole) \[|\{?\s*"[0-9a-f.:]+\\?/\d+"\s*:\s*\[|\[\s*\{\s*("type":\s*"\w+",\s*)?"dst":)`)},
	{"a list of routes", Routes, "", firstLine(`([AW]\s+)?"?[0-9a-f]*[.:][0-9a-f.:]+/\d+\b|[^#]*\b(prefix|network)\b.*(next.?hop|as.?path)`)},

	{"the text of tcpdump", Traffic, "tcpdump -w FILE", line(`[0-9:.]{8,} (\S+\s+(In|Out)\s+)?IP6? \S+ > `)},
	{"the default text of nfdump", Traffic, "nfdump -r NFCAPD-FILE -o csv", line(`Date (first seen|flow start)\s`)},
	{"the text of sflowtool", Traffic, "tcpdump -w FILE udp port 6343", line(`(startDatagram =|FLOW,[0-9a-f.:]+,)`)},
	{"a flow log", Traffic, "", line(`(#fields\b|ts,te,td,|\{.*"(dst_?addr|id\.resp_h|ip_dst)"|\d+ \S+ eni-|.*\b(dst_?addr|dst_?ip|ip\.dst)\b|"No\.","Time")`)},
	{"a list of destinations", Traffic, "", firstLine(`[0-9a-f]*[.:][0-9a-f.:]+[\s,;]+\d+([\s,;]+\d{9}[\d.]*)?\s*$`)},
}

func magic(starts ...string) func([]byte) bool {
	return func(head []byte) bool {
		return slices.ContainsFunc(starts, func(start string) bool { return bytes.HasPrefix(head, []byte(start)) })
	}
}

// narrow turns ASCII in any of the encodings that are read into plain ASCII.
var narrow = strings.NewReplacer("\x00", "", "\xff", "", "\xfe", "", "\ufeff", "", "\r", "\n")

// line marks text with a line that begins as the pattern does.
func line(pattern string) func([]byte) bool { return amongLines(headSize, pattern) }

// firstLine is like line for the first line that is no comment.
func firstLine(pattern string) func([]byte) bool { return amongLines(1, pattern) }

func amongLines(most int, pattern string) func([]byte) bool {
	compiled := sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`(?i)\A(` + pattern + `)`) })
	return func(head []byte) bool {
		seen := 0
		for text := range strings.Lines(narrow.Replace(string(head))) {
			text = strings.TrimSpace(text)
			if seen < most && compiled().MatchString(text) {
				return true
			}
			if text != "" && text[0] != '#' {
				seen++
			}
		}
		return false
	}
}

// IsMRT goes by the type of the first record, since MRT has no magic number.
// Text in big-endian UTF-16 can have the same bytes there.
func IsMRT(head []byte) bool {
	if len(head) < 8 || head[0] == 0xfe || head[0] == 0 && head[1] != 0 && head[2] == 0 {
		return false
	}
	types := []byte{11, 12, 13, 16, 17, 32, 33, 48, 49} // RFC 6396, section 4
	return head[4] == 0 && head[6] == 0 && slices.Contains(types, head[5])
}

// refusal returns the error for a file of one of the formats, unless its reader
// takes that format.
func (f *File) refusal(formats []format) error {
	i := slices.IndexFunc(formats, func(known format) bool { return known.marks(f.head) })
	if i < 0 {
		return nil
	}
	switch known := formats[i]; {
	case known.holds == Routes && f.opts.Want == Traffic:
		return fmt.Errorf("%s: %w", known.name, ErrHoldsRoutes)
	case known.holds == Traffic && f.opts.Want == Routes:
		return fmt.Errorf("%s: %w", known.name, ErrHoldsTraffic)
	case known.remedy != "":
		return fmt.Errorf("%s, which is not read; use: %s", known.name, known.remedy)
	}
	return nil
}

// Explain adds to a reader's error what the file seems to be, if that is a
// format that is not read, or one for the other reader.
func (f *File) Explain(err error) error {
	if err == nil || errors.Is(err, ErrStop) || errors.Is(err, ErrHoldsRoutes) || errors.Is(err, ErrHoldsTraffic) {
		return err
	}
	if refusal := f.refusal(likelyFormats); refusal != nil {
		return fmt.Errorf("%w; the file looks like %w", err, refusal)
	}
	return err
}
