package traffic_test

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// read returns each record as "ADDRESS WEIGHT [TIME]", and the warnings.
func read(file string, opts traffic.Options) (records []string, warned string, err error) {
	var log strings.Builder
	opts.Name, opts.Logger = "f", slog.New(slog.NewTextHandler(&log, nil))
	for record, err := range traffic.Records(strings.NewReader(file), opts) {
		if err != nil {
			return records, log.String(), err
		}
		line := fmt.Sprint(record.Addr, " ", record.Weight)
		if !record.Time.IsZero() {
			line += " " + record.Time.Format(time.RFC3339Nano)
		}
		records = append(records, line)
	}
	return records, log.String(), nil
}

type result struct {
	sums    string // "ADDRESS WEIGHT" for each destination
	warned  string
	leftOut float64
}

func totals(t *testing.T, file string, opts traffic.Options) (r result) {
	t.Helper()
	var log strings.Builder
	opts.Logger, opts.OnLeftOut = slog.New(slog.NewTextHandler(&log, nil)), func(share float64) { r.leftOut = share }
	demand, err := traffic.Sum(traffic.Records(strings.NewReader(file), opts))
	require.NoError(t, err)
	var sums []string
	for _, d := range demand {
		sums = append(sums, fmt.Sprint(d.Addr, " ", d.Weight))
	}
	r.sums, r.warned = strings.Join(sums, "|"), log.String()
	return r
}

var textCases = []struct{ file, packets, bytes string }{
	{"192.0.2.1 5 # hot\r\n\r\n::ffff:192.0.2.2 0\n", "192.0.2.1 5|192.0.2.2 0", "192.0.2.1 5|192.0.2.2 0"},
	{"fe80::1%e0\n192.0.2.1:443\n[2001:db8::1]:53\n192.0.2.2/32\n", "fe80::1 1|192.0.2.1 1|2001:db8::1 1|192.0.2.2 1", ""},
	{"192.0.2.1;3;2015-05-17 10:05:00\n", "192.0.2.1 3 2015-05-17T10:05:00Z", "192.0.2.1 3 2015-05-17T10:05:00Z"},
	{"unix_time,dst,bytes\n60,192.0.2.1,1015\n", "192.0.2.1 1 1970-01-01T00:01:00Z", "192.0.2.1 1015 1970-01-01T00:01:00Z"},
	{"Destination report\nSrc IP;Dst IP;Bytes;Packets\n192.0.2.9;192.0.2.1;900;3\n", "192.0.2.1 3", "192.0.2.1 900"},
	{"address weight\n192.0.2.1 7\n", "192.0.2.1 7", "192.0.2.1 7"},
	{"IP\n192.0.2.1\n", "192.0.2.1 1", ""},
	{"dst,ip\n192.0.2.1,192.0.2.9\n", "192.0.2.1 1", ""},
	{"date,time,dst\n2015-05-17,10:05:01,192.0.2.1\n", "192.0.2.1 1 2015-05-17T10:05:01Z", ""},
	{"::1,1,5/17/2015 1:05 PM\n::1,1,6/1/15\n", "::1 1 2015-05-17T13:05:00Z|::1 1 2015-06-01T00:00:00Z", "::1 1 2015-05-17T13:05:00Z|::1 1 2015-06-01T00:00:00Z"},
	{"time dst\n17/5/2015 ::1\n1/6/2015 ::1\n", "::1 1 2015-05-17T00:00:00Z|::1 1 2015-06-01T00:00:00Z", ""},
	{"time (ms),dst\n1500,192.0.2.1\n", "192.0.2.1 1 1970-01-01T00:00:01.5Z", ""},
	{"time,dst\n23:59:59,::1\n0:00:01,::1\n", "::1 1 1970-01-01T23:59:59Z|::1 1 1970-01-02T00:00:01Z", ""},
}

func TestText(t *testing.T) {
	for _, c := range textCases {
		records, _, err := read(c.file, traffic.Options{})
		require.NoError(t, err)
		assert.Equal(t, c.packets, strings.Join(records, "|"))

		records, _, err = read(c.file, traffic.Options{Bytes: true})
		assert.Equal(t, c.bytes, strings.Join(records, "|"))
		if c.bytes == "" {
			assert.ErrorContains(t, err, "cannot weigh by bytes")
		}
	}
}

func TestSpellingsOfAWeight(t *testing.T) {
	for _, weight := range []string{"1250000", "+1250000", "01250000.0", "1,250,000", "1.250.000,00", "1 250 000", "1'250'000", "1\u202f250\u202f000", "1.25E+06", "1250000,0"} {
		records, _, err := read("dst\tpackets\n::1\t"+weight+"\n", traffic.Options{})
		require.NoError(t, err)
		assert.Equal(t, []string{"::1 1250000"}, records)
	}
}

func TestSpellingsOfATime(t *testing.T) {
	for _, when := range []string{
		"1431857100.25", "1431857100,25", "1.43185710025E+09", "1431857100250", "1431857100250000", "1431857100250000000", "2015-05-17T10:05:00.25Z",
		"2015-05-17T12:05:00.25+02:00", "2015-05-17 10:05:00.250 UTC", "2015/5/17 10:05:00.25", "17.05.2015 10:05:00,25", "17/May/2015:11:05:00.25 +0100",
	} {
		records, _, err := read("dst;time\n::1;"+when+"\n", traffic.Options{})
		require.NoError(t, err)
		assert.Equal(t, []string{"::1 1 2015-05-17T10:05:00.25Z"}, records, when)
	}
}

func TestBadText(t *testing.T) {
	for file, want := range map[string]string{
		"::1\n192.0.2.256\n":                 `f:2: bad destination "192.0.2.256"`,
		"192.0.2.0/24 1\n":                   "f:1: bad destination",
		"::1 -1\n":                           "f:1: bad weight",
		"::1 1.5\n":                          "f:1: bad weight",
		"::1 9223372036854775808\n":          "f:1: bad weight",
		"::1 9223372036854775807\n::1\n":     "f:2: over a limit: the weights add up",
		"::1 1.000\n":                        "is ambiguous",
		"dst;packets\n::1;1,250\n":           "is ambiguous",
		"dst,packets\n::1,1,250\n":           "f:2: the row has 3 cells",
		"::1 1\n::1 1 250\n":                 "f:2: either every line has a time or none",
		"::1 1 soon\n":                       "f:1: bad time",
		"::1 1 01/02/2015 10:00\n":           "write the date as YYYY-MM-DD",
		"::1 1 17/5/2015\n::1 1 5/18/2015\n": "f:2: the day and month",
		"dst,packets\n::1,NaN\n":             "f:2: bad weight",
		"not an address\n::1 1 1\n":          `f:1: bad destination "not": not an IP address; a header must`,
		"dst,bytes\n,5\n":                    "f: no row has an IP address",
		"::1 1 1.43E+09\n":                   "f:1: bad time",
		",5\n":                               "f:1: bad destination",
	} {
		_, _, err := read(file, traffic.Options{})
		assert.ErrorContains(t, err, want)
	}
}

func TestPublicTraffic(t *testing.T) {
	for name, want := range map[string]int64{"weblog-2015.csv": 10_000, "pch-2015-zipf.txt.gz": 5_000_000} {
		demand, err := traffic.Sum(traffic.Records(testenv.Open(t, "traffic/"+name), traffic.Options{}))
		require.NoError(t, err)
		var total int64
		for _, d := range demand {
			total += d.Weight
		}
		assert.Equal(t, want, total)
	}
}

// fuzz checks that any input gives canonical records, whose weights fit their
// sum, and few of them for each of its bytes.
func fuzz(f *testing.F, seeds ...string) {
	for _, seed := range seeds {
		f.Add(seed, false)
	}
	f.Fuzz(func(t *testing.T, file string, inBytes bool) {
		var total, count int64
		opts := traffic.Options{Bytes: inBytes, AcceptCut: inBytes, MaxBytes: int64(len(file)), Decap: traffic.Tunnels, Reverse: true}
		opts.OnLeftOut = func(share float64) { require.True(t, share >= 0 && share <= 1) }
		for record, err := range traffic.Records(strings.NewReader(file), opts) {
			if err != nil {
				return
			}
			total, count = total+record.Weight, count+1
			require.True(t, record.Addr.IsValid() && record.Addr == cidr.Addr(record.Addr))
			require.True(t, record.Weight >= 0 && total >= 0 && count <= 4*int64(len(file)))
		}
	})
}

func FuzzText(f *testing.F) {
	seeds := []string{"::1 1,250 1431857100.25\n", "dst;count;ts\n::1;1.2e3;20150517100500\n"}
	for _, c := range textCases {
		seeds = append(seeds, c.file)
	}
	fuzz(f, seeds...)
}
