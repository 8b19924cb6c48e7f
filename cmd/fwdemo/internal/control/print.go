package control

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
)

// A printer writes tables. Its cells hold names that others chose, such as
// those of devices and firewall chains, so it lets no control character through.
type printer struct{ *tabwriter.Writer }

func newPrinter(w io.Writer) *printer { return &printer{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

func (p *printer) row(cells ...string) {
	for i := range cells {
		cells[i] = printable(cells[i])
	}
	fmt.Fprintln(p, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
}

// section starts a table after an empty line.
func (p *printer) section(headings ...string) {
	p.row()
	p.row(headings...)
}

func printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		if unicode.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// Print writes the status for people.
func (s Status) Print(w io.Writer) error {
	p := newPrinter(w)
	state := "in use"
	if s.Bypassed {
		state = "bypassed"
	} else if len(s.Bypasses) > 0 {
		state = "bypassed for some packets"
	}
	p.row("instance", fmt.Sprintf("%s (pid %d, up %v)", s.Command, s.PID, time.Duration(s.UptimeSeconds)*time.Second))
	p.row("cache", state)
	p.row("routes", strconv.Itoa(s.Routes))
	p.row("entries", fmt.Sprintf("%d hits and %d punts, in %d of %d slots, after %d refreshes", s.HitEntries, s.PuntEntries, s.UsedSlots, s.Slots, s.Refreshes))
	if s.Switch == nil { // a switch counts its packets itself
		p.row("packets", fmt.Sprintf("%d hits (%.1f%%), %d punts, %d misses", s.Hits, 100*s.HitRatio, s.Punts, s.Misses))
	}
	if s.Errors > 0 {
		p.row("errors", fmt.Sprintf("%d, the last: %s", s.Errors, s.LastError))
	}
	p.bypasses(s.Bypasses)
	if len(s.Interfaces) > 0 {
		p.section("INTERFACE", "MODE", "ABOVE", "REMARK")
	}
	for _, i := range s.Interfaces {
		p.row(i.Name, i.Mode, orDash(i.Above), orDash(cmp.Or(i.Obstacle, i.Note)))
	}
	p.nextHops(s.NextHops)
	if len(s.Reasons) > 0 {
		p.section("PACKETS", "RESULT", "REASON", "MEANING")
	}
	for _, r := range s.Reasons {
		p.row(strconv.FormatUint(r.Packets, 10), r.Result, r.Reason, r.Meaning)
	}
	if s.Switch != nil {
		s.Switch.print(p)
	}
	return p.Flush()
}

func (p *printer) bypasses(all []Bypass) {
	for _, b := range all {
		p.section("bypass", b.Scope)
		p.row("reason", b.Reason)
		p.row("cure", b.Cure)
	}
}

func (p *printer) nextHops(hops []NextHop) {
	if len(hops) > 0 {
		p.section("NEXT HOP", "OBSTACLE")
	}
	for _, h := range hops {
		p.row(h.String(), orDash(h.Obstacle))
	}
}

func orDash(s string) string {
	if s == "" {
		return "-"
	}
	return s
}

// Print writes one entry a line.
func (e Entries) Print(w io.Writer) error {
	p := newPrinter(w)
	for _, entry := range e.Entries {
		obstacle := ""
		if entry.Obstacle != "" {
			obstacle = "# " + entry.Obstacle
		}
		p.row(entry.Prefix.String(), entry.action(), obstacle)
	}
	return p.Flush()
}

func (e *Entry) action() string {
	if e.Punt {
		return "punt"
	}
	return e.NextHop
}

func (e *Entry) summary() string {
	if e == nil {
		return "none"
	}
	return e.Prefix.String() + " " + e.action()
}

// Print writes the explanation for people.
func (x Explanation) Print(w io.Writer) error {
	p := newPrinter(w)
	p.row("address", x.Address.String())
	p.row("result", x.Result+": "+x.Reason)
	p.row("route", x.Route.summary())
	p.row("entry", x.Entry.summary())
	p.bypasses(x.Bypasses)
	p.nextHops(x.NextHops)
	return p.Flush()
}

// String writes the hop as [fib.NextHop.String] does, with the device by name.
func (h NextHop) String() string {
	var parts []string
	if h.Gateway.IsValid() {
		parts = append(parts, h.Gateway.String())
	}
	for _, part := range []string{h.Label, h.Device} {
		if part != "" {
			parts = append(parts, part)
		}
	}
	s := strings.Join(parts, "@")
	if h.Weight > 1 {
		s += fmt.Sprint("*", h.Weight)
	}
	return s
}
