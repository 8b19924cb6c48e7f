package show

// route(8) and "netstat -r" print a row for each route, under a header that differs
// between Linux's two families and the BSDs.

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/infile"
)

const netstatHeader = `Destination\s+(Gateway|Next Hop)\s+Flags?\s|\S+\s+\S+\s+Genmask\s+(Flags|Indic)\s`

type netstat struct {
	columns              int // zero before a header
	mask, metric, device infile.Column
	bsd, ipv6            bool
	foreign              bool // the section is of another family
}

func (*netstat) name() string { return `"route -n" or "netstat -rn"` }

var (
	netstatHeading = mark(netstatHeader)
	netstatTitle   = regexp.MustCompile(`(?i)^(Kernel IP(v6)? routing table|Routing tables.*)$`)
)

func (n *netstat) line(b *builder, text string) error {
	cells, err := infile.Words(nil, strings.ReplaceAll(text, "#", ""))
	switch {
	case err != nil || len(cells) == 0 || netstatTitle.MatchString(text):
		return err
	case len(cells) == 1 && strings.HasSuffix(text, ":"):
		n.ipv6, n.foreign = is(text, "Internet6:"), !is(text, "Internet:", "Internet6:")
		return nil
	case !isAddress(cells[0]) && netstatHeading.MatchString(text):
		n.header(cells)
		return nil
	case n.foreign, n.columns == 0, len(cells) < 4 && !isAddress(cells[0]):
		return errUnknown
	case !n.bsd && len(cells) != n.columns, len(cells) < 4:
		return fmt.Errorf("the row has %d cells, but its header has %d", len(cells), n.columns)
	}
	return n.row(b, cells)
}

func (n *netstat) header(titles []string) {
	linux6 := is(titles[1], "Next")
	if linux6 {
		titles = slices.Delete(titles, 1, 2)
	}
	find := func(names ...string) infile.Column {
		return infile.Column(slices.IndexFunc(titles, func(title string) bool { return is(title, names...) }))
	}
	n.columns, n.mask, n.metric, n.device = len(titles), find("Genmask"), find("Metric", "Met", "Prio"), find("Iface", "If", "Netif", "Interface")
	n.bsd = !linux6 && n.mask < 0
	if !n.bsd {
		n.ipv6, n.foreign = linux6, false
	}
}

func (n *netstat) row(b *builder, cells []string) error {
	gateway, flags := strings.Trim(cells[1], "[]"), max(n.mask+1, 2).In(cells)
	p := path{device: n.device.In(cells)}
	if n.bsd && (p.device == "" || startsWithDigit(p.device)) { // some of its cells may be empty
		p.device = cells[len(cells)-1]
	}
	metric, _ := strconv.ParseInt(n.metric.In(cells), 10, 64)
	switch {
	case n.bsd && strings.ContainsAny(flags, "WI") && !strings.Contains(flags, "S"), n.bsd && strings.Contains(flags, "I") && is(cells[0], "default"):
		b.omitted["neighbours, and routes for one interface's own traffic"]++
		return nil
	case metric == -1 && strings.Contains(flags, "!"): // what the kernel answers when it has no route
		return nil
	}
	prefix, err := n.prefix(cells)
	if err != nil {
		return err
	}
	if err := b.begin(prefix); err != nil {
		return err
	}
	b.route.rank = uint32(metric)
	switch {
	case strings.Contains(flags, "!"), n.bsd && strings.Contains(flags, "R"):
		p.kind = fib.Unreachable
	case n.bsd && strings.Contains(flags, "B"), p.device == "*":
		p.kind = fib.Drop
	case !n.bsd && strings.Contains(flags, "n"), n.bsd && strings.Contains(flags, "H") && p.device == "lo0":
		p.kind, b.route.rank = fib.Local, 0
	case !strings.ContainsAny(flags, "Gg") && (n.bsd || !isAddress(gateway)):
	case isAddress(gateway) || startsWithDigit(gateway) && strings.Trim(gateway, "0123456789.") == "":
		err = p.setGateway(strings.TrimSuffix(gateway, "%"+p.device))
	default: // a host's name
		p.kind, p.device = fib.Forward, gateway
	}
	return cmp.Or(err, b.add(p, true))
}

// netstatNames are what the usual /etc/networks and /etc/hosts make of destinations.
var netstatNames = map[string]string{"loopback": "127.0.0.0", "link-local": "169.254.0.0", "localhost": "::1", "ip6-localhost": "::1"}

func (n *netstat) prefix(cells []string) (string, error) {
	address, length, _ := strings.Cut(cells[0], "/")
	address, _, _ = strings.Cut(strings.Trim(address, "[]"), "%")
	switch {
	case is(address, "default") && n.ipv6:
		return "::/0", nil
	case is(address, "default"):
		return "0.0.0.0/" + cmp.Or(n.mask.In(cells), "0"), nil
	case is(address, "localhost") && !n.ipv6:
		address = "127.0.0.1"
	case netstatNames[address] != "":
		address = netstatNames[address]
	case n.bsd && !n.ipv6 && strings.Trim(address, "0123456789.") == "":
		// The BSDs leave off the zero bytes at the end, and a length that those imply.
		dots := min(strings.Count(address, "."), 3)
		address, length = address+strings.Repeat(".0", 3-dots), cmp.Or(length, strconv.Itoa(8+8*dots))
	case !isAddress(address) && !startsWithDigit(address):
		return "", errors.New(infile.Quote(address) + " is a name, not an address: print the table with -n")
	}
	switch {
	case n.mask >= 0:
		length = n.mask.In(cells)
	case length == "" && strings.Contains(address, ":"):
		length = "128"
	case length == "":
		length = "32"
	}
	if n.ipv6 && !strings.Contains(address, ":") { // net-tools leaves off the beginning of a mapped address
		address = "::ffff:" + address
	}
	return address + "/" + length, nil
}
