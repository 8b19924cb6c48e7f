package traffic

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/hotfib/hotfib/internal/cidr"
	"github.com/hotfib/hotfib/internal/infile"
)

// rowReader turns the cells of a line or of a JSON object into records.
type rowReader struct {
	out          *output
	layout       layout
	headed       bool
	decimalComma bool // so that "1,250" may be a fraction
	clock        clock
	networks     networks
	weights      weightWatch

	rows, records int
	timed         bool

	omitted                      infile.Omissions
	unweighed, unrated, tunneled int
	halved                       int // Zeek's rows that tell of one way only
	wentBack                     float64
}

// Why a row is left out.
var (
	errNoDestination = errors.New("rows without a destination")
	errRowNotIP      = errors.New("rows that are not IP")
	errHostName      = errors.New("rows with a host's name for its address (export without name resolution)")
)

func (r *rowReader) row(cells []string) error {
	r.rows++
	l := &r.layout
	cell, weightCell := r.addressIn(cells, l.dst[:]), l.weight.In(cells)
	// tshark lists the values of a field that a tunnel or an ICMP error repeats.
	if outer, _, many := strings.Cut(cell, ","); many {
		cell = outer
		weightCell, _, _ = strings.Cut(weightCell, ",")
		r.tunneled++
	}
	rate, err := r.rate(cells)
	if err != nil {
		return err
	}
	addr, err := r.destination(cell)
	if errors.Is(err, errNoDestination) || errors.Is(err, errRowNotIP) || errors.Is(err, errHostName) {
		r.omitted[err.Error()]++
		if l.weight == none && !r.out.opts.Bytes {
			weightCell = "1"
		}
		weight, _ := infile.Number("weight", weightCell, r.decimalComma) // if it has none, nothing is lost
		r.out.leftOut += float64(weight) * rate
		return nil
	}
	if err != nil {
		return r.badDestination(cell, err)
	}
	record := Record{Addr: addr}
	if rate > 1 {
		record.Rate = int64(math.Round(rate))
	}
	if record.Weight, err = r.weight(weightCell, rate); err != nil {
		return err
	}
	r.weights.see(weightCell, record.Weight)
	if record.Time, err = r.time(cells); err != nil {
		return err
	}
	if l.mask == none {
		err = r.out.emit(record)
	} else {
		err = r.networks.emit(r.out, record, l.mask.In(cells))
	}
	if err != nil {
		return err
	}
	return r.wayBack(cells, record, rate)
}

// wayBack handles the second half of a two-way flow.
func (r *rowReader) wayBack(cells []string, record Record, rate float64) (err error) {
	if r.layout.zeek && r.layout.back == none {
		r.halved++
	}
	cell := r.layout.back.Optional(cells)
	if cell == "" {
		return nil
	}
	if record.Weight, err = r.weight(cell, rate); err != nil || record.Weight == 0 {
		return err
	}
	if !r.layout.zeek && !r.out.opts.Reverse {
		r.wentBack += float64(record.Weight)
		return nil
	}
	if record.Addr, err = infile.Addr("source", r.addressIn(cells, r.layout.src[:])); err != nil {
		return err
	}
	return r.out.emit(record)
}

// addressIn returns the first of the cells that is filled. A log with a column
// for each family may write zeros in the other one.
func (r *rowReader) addressIn(cells []string, columns []infile.Column) (zeros string) {
	if !r.headed {
		return columns[0].In(cells)
	}
	for _, column := range columns {
		cell := column.Optional(cells)
		if strings.Trim(cell, "0.:") != "" {
			return cell
		}
		zeros = cmp.Or(zeros, cell)
	}
	return zeros
}

var (
	// nearAddress is a mistyped address, where a MAC address is not.
	nearAddress = regexp.MustCompile(`^[\d.]*\.[\d.]*\.[\d.]*$|::`)
	hostName    = regexp.MustCompile(`^[\w-]+(\.[\w-]+)+$`)
)

// destination also takes an address with a port, and a host's prefix.
func (r *rowReader) destination(cell string) (netip.Addr, error) {
	if cell == "" && r.headed {
		return netip.Addr{}, errNoDestination
	}
	addr, err := infile.Addr("destination", cell)
	if err == nil {
		return addr, nil
	}
	if socket, err := netip.ParseAddrPort(cell); err == nil {
		return cidr.Addr(socket.Addr()), nil
	}
	host, notPrefix := netip.ParsePrefix(cell)
	switch {
	case notPrefix == nil && host.IsSingleIP():
		return cidr.Addr(host.Addr()), nil
	case notPrefix == nil || !r.layout.wireshark || nearAddress.MatchString(cell):
		return addr, err
	case hostName.MatchString(cell):
		return addr, errHostName
	}
	return addr, errRowNotIP
}

func (r *rowReader) weight(cell string, rate float64) (int64, error) {
	weight := int64(1)
	switch {
	case r.layout.zeek && r.layout.weight != none && (cell == "-" || cell == ""):
		return 0, nil
	case cell != "":
		var err error
		if weight, err = infile.Number("weight", cell, r.decimalComma); err != nil {
			return 0, err
		}
	case r.out.opts.Bytes:
		return 0, errors.New("cannot weigh by bytes: the line has no weight")
	case r.headed && r.layout.weight != none:
		r.unweighed++
	}
	if rate == 1 {
		return weight, nil
	}
	scaled := math.Round(float64(weight) * rate)
	if scaled >= math.MaxInt64 {
		return 0, errTooHeavy
	}
	return int64(scaled), nil
}

var oneIn = regexp.MustCompile(`(?i)^1\s*(:|/|-?in-?|out of)\s*`)

// rate reads "100", "1:100" and "0.01" alike. Zero means that nothing was skipped.
func (r *rowReader) rate(cells []string) (float64, error) {
	if r.layout.rate == none {
		return 1, nil
	}
	cell := r.layout.rate.Optional(cells)
	if cell == "" {
		r.unrated++
		return 1, nil
	}
	n, err := infile.Number("sampling rate", cell, r.decimalComma)
	if err != nil {
		if chance, err := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64); err == nil && chance >= 1e-9 && chance < 1 {
			return 1 / chance, nil
		}
		n, err = infile.Number("sampling rate", oneIn.ReplaceAllString(cell, ""), r.decimalComma)
	}
	if n > math.MaxUint32 {
		err = fmt.Errorf("the sampling rate %d is too large", n)
	}
	return float64(max(n, 1)), err
}

func (r *rowReader) time(cells []string) (when time.Time, err error) {
	stamp := r.layout.time.In(cells)
	if day := r.layout.date.In(cells); stamp == "" {
		stamp = day
	} else if day != "" && isTimeOfDay(stamp) {
		stamp = day + " " + stamp
	}
	if stamp != "" {
		r.clock.millis = r.layout.millis
		if when, err = r.clock.parse(stamp); err != nil {
			return when, err
		}
	}
	if r.records++; r.records == 1 {
		r.timed = stamp != ""
	} else if r.timed != (stamp != "") {
		return when, errors.New("either every line has a time or none has: want ADDRESS [WEIGHT [TIME]], or a header")
	}
	return when, nil
}

// finish warns of what was left out or assumed.
func (r *rowReader) finish() error {
	f := r.out.file
	f.WarnOf(r.omitted)
	if r.records == 0 && r.rows > 0 {
		return f.Errorf(`no row has an IP address in a column or field such as "dst"`)
	}
	for _, note := range []struct {
		count int
		text  string
	}{
		{r.unweighed, "rows with an empty weight, each taken as 1"},
		{r.unrated, "rows with an empty sampling rate, each taken as 1"},
		{r.tunneled, "rows with several destinations, counted for the outer one (tshark -E occurrence=l gives the inner)"},
		{r.halved, "connections without id.orig_h or the responder's count, so that what went back to the originator is missing"},
		{r.networks.rows, "rows that are networks and not hosts, each spread evenly over its network, which real traffic is not"},
		{r.networks.unclear, "rows without a usable prefix length, each taken as a host"},
	} {
		if note.count > 0 {
			f.Warnf("%s: %d", note.text, note.count)
		}
	}
	if r.wentBack > 0 {
		f.Warnf("left out traffic that went back to a flow's source: %.0f; --reverse-flows counts it", r.wentBack)
		r.out.leftOut += r.wentBack
	}
	if r.weights.areTimes() {
		f.Warnf(`the weights look like times, not counts; a header such as "dst time" says what the columns are`)
	}
	return nil
}

// Unix times from 2001 to 2039.
const minUnixTime, maxUnixTime = 1_000_000_000, 2_200_000_000

// weightWatch notices a column of times that is taken for weights.
type weightWatch struct {
	rows, fractions int
	least, most     int64
}

func (w *weightWatch) see(cell string, weight int64) {
	if w.rows++; w.rows == 1 {
		w.least = weight
	}
	w.least, w.most = min(w.least, weight), max(w.most, weight)
	if _, fraction, _ := strings.Cut(cell, "."); len(fraction) == 9 && strings.Trim(fraction, "0") == "" { // as tshark writes times
		w.fractions++
	}
}

func (w *weightWatch) areTimes() bool {
	const year = 365 * 24 * 3600
	for perSecond := int64(1); perSecond <= 1e9; perSecond *= 1000 {
		if w.least/perSecond > minUnixTime && w.most/perSecond < maxUnixTime && (w.most-w.least)/perSecond < year {
			return true
		}
	}
	return w.rows > 0 && w.fractions == w.rows
}
