package traffic

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/hotfib/hotfib/internal/infile"
)

// The layouts of times. Parsing accepts a fraction after the seconds of any.
var (
	plainLayouts      = layouts("2006-01-02T", "2006-1-2 ", "2006/1/2 ", "2.1.2006 ", "2 Jan 2006 ", "2-Jan-2006 ", "Jan 2, 2006 ", "Mon, 2 Jan 2006 ", "02/Jan/2006:")
	dayFirstLayouts   = layouts("2/1/2006 ", "2/1/06 ", "2-1-2006 ")
	monthFirstLayouts = layouts("1/2/2006 ", "1/2/06 ", "1-2-2006 ")
)

func layouts(dates ...string) (all []string) {
	for _, date := range dates {
		for _, clock := range []string{"15:04:05", "15:04", "3:04:05 PM", "3:04 PM"} {
			for _, zone := range []string{"", "Z07:00", "Z0700", "Z07", " Z07:00", " Z0700", " Z07", " UTC", " GMT"} {
				all = append(all, date+clock+zone)
			}
		}
		all = append(all, date[:len(date)-1])
	}
	return all
}

// namedZone is how tshark writes a time: in the zone of its machine, by whatever
// name the system has for it. The name is dropped, since only the order matters.
var namedZone = regexp.MustCompile(`^\w{3} +\d+, \d{4} [\d:]+\.\d+( \pL[^\d]{2,})$`)

// clock reads the times of one file. Those without a zone are UTC.
type clock struct {
	millis  bool      // numbers are milliseconds, however small
	zone    string    // the last name of a zone
	layout  string    // the last that fitted
	slashed []string  // the day-first or month-first layouts, once known
	last    time.Time // the last time of day
}

func (c *clock) parse(s string) (time.Time, error) {
	if t, ok := c.parseNumber(s); ok {
		return t, nil
	}
	if isTimeOfDay(s) {
		if t, err := time.Parse("2006-01-02 15:04:05", "1970-01-01 "+s); err == nil {
			// The nearest such time, so that a log may run past midnight.
			if !c.last.IsZero() {
				t = t.Add(c.last.Sub(t).Round(24 * time.Hour))
			}
			c.last = t
			return t, nil
		}
	}
	if t, err := time.Parse(c.layout, strings.TrimSuffix(s, c.zone)); err == nil {
		return t.UTC(), nil
	}
	if match := namedZone.FindStringSubmatch(s); match != nil {
		c.zone = match[1]
		s = strings.TrimSuffix(s, c.zone)
	}
	if t, ok := c.try(plainLayouts, s); ok {
		return t, nil
	}
	if t, ok := c.try(c.slashed, s); ok {
		return t, nil
	}
	// A date such as 17/5/2015 settles the order for the rest of the file.
	dayFirst, canDay := new(clock).try(dayFirstLayouts, s)
	monthFirst, canMonth := new(clock).try(monthFirstLayouts, s)
	switch {
	case !canDay && !canMonth:
		return time.Time{}, fmt.Errorf("bad time %s: want Unix time or YYYY-MM-DD hh:mm:ss", infile.Quote(s))
	case c.slashed != nil, canDay && canMonth && !dayFirst.Equal(monthFirst):
		return time.Time{}, fmt.Errorf("the day and month of %s cannot be told apart: write the date as YYYY-MM-DD", infile.Quote(s))
	case !canDay:
		c.slashed = monthFirstLayouts
		return monthFirst, nil
	case !canMonth:
		c.slashed = dayFirstLayouts
	}
	return dayFirst, nil
}

func (c *clock) try(layouts []string, s string) (time.Time, bool) {
	for _, layout := range layouts {
		if t, err := time.Parse(layout, s); err == nil {
			c.layout = layout
			return t.UTC(), true
		}
	}
	return time.Time{}, false
}

func isTimeOfDay(s string) bool { return len(s) > 2 && (s[1] == ':' || s[2] == ':') }

// parseNumber reads Unix time, and tells its unit by its size: 10^11 is the year
// 5138 in seconds, and 1973 in milliseconds.
func (c *clock) parseNumber(s string) (time.Time, bool) {
	// Spreadsheets give an exponent to small times, and to large ones that they
	// have mostly rounded away.
	if digits := strings.IndexAny(s, "eE"); digits > 0 {
		if f, err := strconv.ParseFloat(s, 64); err == nil && (f < 1 || digits > 10) {
			s = strconv.FormatFloat(f, 'f', -1, 64)
		}
	}
	whole, fraction := s, ""
	if i := strings.IndexAny(s, ".,"); i >= 0 {
		whole, fraction = s[:i], s[i+1:]
	}
	n, err := strconv.ParseUint(whole, 10, 63)
	if err != nil || strings.Trim(fraction, "0123456789") != "" {
		return time.Time{}, false
	}
	if len(s) == 14 && (s[:2] == "19" || s[:2] == "20") {
		if t, err := time.Parse("20060102150405", s); err == nil {
			return t, true
		}
	}
	perSecond := uint64(1)
	if c.millis {
		perSecond = 1000
	}
	for n/perSecond >= 1e11 {
		perSecond *= 1000
	}
	var billionths uint64
	if fraction != "" {
		billionths, _ = strconv.ParseUint((fraction + "00000000")[:9], 10, 64)
	}
	return time.Unix(int64(n/perSecond), int64((n%perSecond*1e9+billionths)/perSecond)).UTC(), true
}
