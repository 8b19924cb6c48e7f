package traffic

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hotfib/hotfib/internal/infile"
)

// awsNames make a header between spaces known as that of a VPC flow log.
var awsNames = strings.Fields(`version accountid interfaceid srcport dstport protocol end action logstatus vpcid subnetid instanceid
	tcpflags type pktsrcaddr region azid sublocationtype sublocationid pktsrcawsservice pktdstawsservice flowdirection trafficpath rejectreason`)

const (
	awsHeader    = "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes start end action log-status"
	nfdumpHeader = "ts,te,td,sa,da,sp,dp,pr,flg,fwd,stos,ipkt,ibyt,opkt,obyt,in,out,sas,das,smk,dmk,dtos,dir,nh,nhb,svln,dvln," +
		"ismc,odmc,idmc,osmc,mpls1,mpls2,mpls3,mpls4,mpls5,mpls6,mpls7,mpls8,mpls9,mpls10,cl,sl,al,ra,eng,exid,tr"
)

// headless are the logs that come without their header: from CloudWatch, whose
// exports add a time, and from "nfdump -q".
var headless = []struct {
	row    *regexp.Regexp
	header string
}{
	{regexp.MustCompile(`^2 \S+ eni-\S+( \S+){10} (OK|NODATA|SKIPDATA)$`), awsHeader},
	{regexp.MustCompile(`^\S+Z 2 \S+ eni-\S+( \S+){10} (OK|NODATA|SKIPDATA)$`), "type " + awsHeader},
	{regexp.MustCompile(`^([\d-]{10} [\d:.]+,){2}([^,]*,){6}[A-Z.]{6,8}(,[^,]*){39}$`), nfdumpHeader},
}

// zeekHeader is a comment, in which "#fields" stands above no column.
var zeekHeader = regexp.MustCompile(`^\s*"?#fields"?[\t,; ]+(.*\bid\.resp_h\b.*)`)

func uncommentZeek(line string) string {
	if strings.Contains(line[:min(len(line), 16)], "#fields") {
		return zeekHeader.ReplaceAllString(line, "$1")
	}
	return line
}

func readText(out *output) error {
	text := out.file.Text()
	text.Tidy = uncommentZeek
	r := &rowReader{out: out, layout: plainLayout, omitted: infile.Omissions{}}
	head := text.Head()
	if len(head) == 0 {
		return r.readPlain(text)
	}
	for _, format := range headless {
		if format.row.MatchString(head[0].Text) {
			text.SupplyHeader(format.header)
		}
	}
	var err error
	if jsonStart.MatchString(head[0].Text) {
		err = r.readJSON(text)
	} else if columns := text.Columns(keyNames, slices.Concat(usedNames, awsNames)); columns != nil {
		err = r.readColumns(text, columns)
	} else if isPrefixToAS(head) || withNetmask.MatchString(head[0].Text) {
		err = text.Errorf("its addresses are networks, with a length or a netmask: %w", infile.ErrHoldsRoutes)
	} else {
		err = r.readPlain(text)
	}
	if err != nil {
		return err
	}
	return r.finish()
}

var withNetmask = regexp.MustCompile(`^[\d.]+[\s,;]+255(\.\d+){2}\.(0|[12]\d\d)([\s,;]|$)`)

// isPrefixToAS tells CAIDA's lines from ADDRESS WEIGHT TIME: every address is
// that of a network of its length, and no AS number is a time of this century.
func isPrefixToAS(head []infile.Line) bool {
	networks := false
	for _, line := range head {
		fields, _ := infile.Fields(nil, line.Text)
		if len(fields) != 3 {
			return false
		}
		prefix, err := netip.ParsePrefix(fields[0] + "/" + fields[1])
		origin, _, _ := strings.Cut(strings.ReplaceAll(fields[2], ",", "_"), "_")
		as, asErr := strconv.ParseUint(origin, 10, 32)
		if err != nil || asErr != nil || prefix != prefix.Masked() || as >= minUnixTime && as < maxUnixTime {
			return false
		}
		networks = networks || prefix.Bits() <= 24 || prefix.Addr().Is6() && prefix.Bits() <= 64 && len(head) > 1
	}
	return networks
}

func (r *rowReader) readPlain(text *infile.Text) error {
	var fields []string
	return text.Each(func(line infile.Line) (err error) {
		if fields, err = infile.Fields(fields[:0], line.Text); err != nil {
			return err
		}
		if len(fields) > 3 { // a time may have spaces in it
			fields = append(fields[:2], strings.Join(fields[2:], " "))
		}
		r.decimalComma = strings.Contains(line.Text, ";")
		return r.row(fields)
	})
}

func (r *rowReader) readColumns(text *infile.Text, columns *infile.Columns) (err error) {
	inBytes := r.out.opts.Bytes
	if r.layout, err = findLayout(columns, inBytes); err != nil {
		return text.Errorf("%w", err)
	}
	if r.layout.weight == none {
		unused := columns.Unused()
		switch likely := likelyCounts(unused, inBytes); {
		case len(likely) == 1:
			r.layout.weight = columns.Find(likely[0])
			text.Warnf("took the column %s as the weight", infile.Quote(likely[0]))
		case len(likely) > 1:
			return text.Errorf(`%s or %s could be the weight: call the right one "weight"`, infile.Quote(likely[0]), infile.Quote(likely[1]))
		case inBytes:
			return text.Errorf("%w", errNoBytes)
		case len(unused) > 0 && !r.layout.perPacket:
			text.Warnf(`no column is called "packets" or "weight", so each row counts as one packet`)
		}
	}
	if r.layout.known {
		columns.IgnoreRest()
	}
	r.headed, r.decimalComma = true, columns.Delimiter == ';'
	var trailer nfdumpTrailer
	return columns.Each(func(row []string) error {
		if trailer.has(row) {
			return nil
		}
		return r.row(row)
	})
}

// nfdumpTrailer knows the three lines that nfdump ends with, which joined files
// have in the middle. It is true before the last, which has only numbers.
type nfdumpTrailer bool

func (t *nfdumpTrailer) has(row []string) bool {
	holds := func(word string) bool {
		return slices.ContainsFunc(row, func(cell string) bool { return len(cell) == len(word) && strings.EqualFold(cell, word) })
	}
	totals := bool(*t)
	*t = nfdumpTrailer(holds("avg_bpp"))
	if !totals && !bool(*t) && !holds("Summary") && !holds("No matching flows") {
		return false
	}
	return !slices.ContainsFunc(row, func(cell string) bool { return strings.Count(cell, ".")+strings.Count(cell, ":") > 1 }) // an address or a time
}

// badDestination says what is wrong with a cell that is no address.
func (r *rowReader) badDestination(cell string, cause error) error {
	_, err := netip.ParsePrefix(cell)
	switch {
	case err == nil && r.headed && r.layout.weight != none:
		return fmt.Errorf("bad destination %s: it is a network; export the traffic by host, or give the length a column \"dst_mask\"", infile.Quote(cell))
	case r.rows == 1 && !r.headed:
		return fmt.Errorf(`%w; a header must have a column such as "dst"`, cause)
	}
	return cause
}
