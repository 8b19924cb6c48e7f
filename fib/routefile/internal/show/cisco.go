package show

// IOS, XR, NX-OS, Arista and FRR all descend from one layout: codes, a prefix, and
// a path on the same line or on those below.
//
//	O E2  198.51.100.0/24 [110/20] via 192.0.2.1, 1d02h, Ethernet1
//	                      [110/20] via 192.0.2.5, 1d02h, Ethernet2

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
)

type cisco struct {
	frr bool // only marked paths are installed

	// Of the route at hand.
	starred  bool // NX-OS stars the paths in use
	local    bool
	tunneled bool // the paths that follow only say how a tunnel begins

	block subnets
	entry string // the prefix of a "Routing entry", which describes one route at length
	inner bool   // among its paths
}

// subnets is a block of IOS under "is subnetted", whose routes have no length.
type subnets struct {
	network netip.Prefix // classful
	length  string
	left    int
}

func (*cisco) name() string { return `"show ip route"` }

var (
	ciscoHeading = regexp.MustCompile(`(?i)^(?:VRF(?: name)?: +(\S+)|Routing Table: +(\S+)|(?:IPv[46] unicast )?VRF (\S+):|` +
		`(?:IPv[46] unicast )?VRF \S+ table (\d+):|IP(?:v6)? Rout(?:e|ing) Table for (?:VRF|Context) "(.+)"|` +
		`IPv6 Routing Table - (?:(\S+) - )?\d+ entries)$`)
	legendStart = regexp.MustCompile(`(?i)^(Source )?Codes:`)
	ciscoAside  = regexp.MustCompile(`(?i)^(Gateway of last resort|'.+' (in via output )?denotes |Displaying \d+ of \d+ |Last updated |` +
		`(% ?)?(Route not found|Network not in table|No matching routes)|No IP(v6)? Rout|! IP(v6)? .*routing not enabled|` +
		`WARNING: Some of the routes|(kernel|hardware), and they are marked|tag \d+|recursive next hop: |[^.\[]*\S +- [^.\[]*$)`)
	subnetted = regexp.MustCompile(`(?i)^(?:(\S+) )?is (variably )?subnetted(?: \(mask is (\S+)\))?(?:, (\d+) subnet)?`)
)

func (c *cisco) line(b *builder, text string) error {
	if c.entry != "" {
		if err := c.entryLine(b, text); !errors.Is(err, errUnknown) {
			return err
		}
	}
	if after, ok := cutPrefix(text, "routing via "); ok { // under "is possibly down,"
		text = "via " + after
	}
	codes, word, rest := cutCodes(text)
	if isAddress(word) {
		return c.route(b, codes, word, rest)
	}
	if beginsPath(word) && len(codes) <= 1 && !strings.HasPrefix(rest, "- ") {
		return c.path(b, codes, word+" "+rest)
	}
	if match := ciscoHeading.FindStringSubmatch(text); match != nil {
		c.block, c.entry = subnets{}, ""
		return b.heading(cmp.Or(strings.Join(match[1:], ""), tables.Default))
	}
	if prefix, ok := cutPrefix(text, "Routing entry for "); ok {
		prefix, rest, _ := strings.Cut(prefix, ",")
		if strings.Contains(rest, "known subnets") {
			return c.route(b, "", prefix, "is subnetted")
		}
		c.entry, c.inner, c.local = prefix, false, false
		return b.finish()
	}
	switch {
	case legendStart.MatchString(text):
		// A legend under no heading is that of the default table.
		err := b.finish()
		if !b.headed {
			b.table = tables.Default
		}
		b.headed, c.block, c.entry = false, subnets{}, ""
		return err
	case ciscoAside.MatchString(text):
		return nil
	case c.entry != "": // its attributes are many
		return nil
	}
	return errUnknown
}

// cutCodes returns the short words that a line begins with, joined; the word after
// them; and the rest.
func cutCodes(text string) (codes, word, rest string) {
	word, rest = cutWord(text)
	for range 4 {
		if !isCode(word) || rest == "" {
			break
		}
		if codes != "" {
			codes += " "
		}
		codes += word
		word, rest = cutWord(rest)
	}
	return codes, word, rest
}

func isCode(word string) bool {
	word, instance, _ := strings.Cut(word, "[") // of FRR's OSPF, as in O[2]>*
	letters := strings.Trim(word, "*%+&>")
	return word != "" && len(letters) <= 4 && len(instance) < 9 && !strings.ContainsAny(word, ".:,-/") && !beginsPath(word)
}

func beginsPath(word string) bool {
	return is(strings.TrimLeft(word, "*"), "via", "is", "directly", "unreachable", "unreachable,", "backup") ||
		strings.HasPrefix(word, "[") && startsWithDigit(word[1:]) && strings.Contains(word, "/")
}

// route takes a line with an address, which is a route or the head of a block.
func (c *cisco) route(b *builder, codes, prefix, rest string) error {
	if codes == "" {
		if match := subnetted.FindStringSubmatch(rest); match != nil {
			address, length, _ := strings.Cut(prefix, "/")
			c.block = subnets{}
			if match[2] == "" {
				c.block.network, c.block.length = classful(address), cmp.Or(match[3], match[1], length)
				c.block.left, _ = strconv.Atoi(match[4])
			}
			return b.finish()
		}
	}
	prefix, remarked := strings.CutSuffix(prefix, ",")
	_, counted := cutPrefix(rest, "ubest/")
	_, endpoint := cutPrefix(rest, "SRv6 Endpoint")
	c.starred = remarked && (counted || strings.Contains(rest, " ucast "))
	if remarked && !c.starred && !endpoint {
		return errUnknown
	}
	if !strings.Contains(prefix, "/") {
		if mask, after := cutWord(rest); isAddress(mask) {
			prefix, rest = prefix+"/"+mask, after
		} else if prefix = c.complete(prefix); !strings.Contains(prefix, "/") {
			return fmt.Errorf(`%s has no length, and no "is subnetted" line above it gives one; save the output without a filter`, infile.Quote(prefix))
		}
	}
	if err := b.begin(prefix); err != nil {
		return err
	}
	first, _ := cutWord(codes)
	c.entry, c.tunneled = "", false
	c.local = endpoint || first == "L" || first == "LC" || c.frr && strings.HasPrefix(first, "L")
	if remarked {
		b.route.listed = strings.Contains(rest, ": 0/") || strings.HasPrefix(rest, "0 ")
		return nil
	}
	selected := strings.Contains(codes, ">")
	if selected && !c.frr {
		return errors.New(`FRR's mark ">" comes after routes that have none`)
	}
	if c.frr && !selected {
		b.route.rank = 1
	}
	if source, ok := cutPrefix(rest, "from "); ok {
		b.route.special = true
		_, rest = cutWord(source)
	}
	return c.path(b, codes[min(1, len(codes)):], rest)
}

// complete gives an address the length of its block, if it is in one.
func (c *cisco) complete(address string) string {
	if network := classful(address); c.block.length == "" || !network.IsValid() || c.block.network != network && c.block.left <= 0 {
		return address
	}
	c.block.left--
	return address + "/" + c.block.length
}

func classful(address string) netip.Prefix {
	addr, _ := netip.ParseAddr(address)
	if !addr.Is4() {
		return netip.Prefix{}
	}
	length := 24
	if first := addr.As4()[0]; first < 128 {
		length = 8
	} else if first < 192 {
		length = 16
	}
	return netip.PrefixFrom(addr, length).Masked()
}

// path takes a path of the route at hand. Marks are FRR's, before it.
func (c *cisco) path(b *builder, marks, text string) error {
	p, err := parseCiscoPath(text)
	if err != nil || p == (ciscoPath{}) { // a distance alone, with the paths below
		return err
	}
	installed := !p.unused && !p.recursive && (p.tunnel || !c.tunneled)
	switch {
	case c.frr: // trapped and out-of-sync routes are in the kernel too
		installed = installed && strings.ContainsAny(marks, "*tod")
	case c.starred:
		installed = installed && strings.HasPrefix(text, "*") && !strings.HasPrefix(text, "**")
	}
	c.tunneled = c.tunneled || p.tunnel
	if c.local && (!p.gateway.IsValid() || p.gateway.IsUnspecified()) {
		p.kind = fib.Local
	}
	return b.add(p.path, installed)
}

// entryLine takes the lines of a "Routing entry" that bear on its paths.
func (c *cisco) entryLine(b *builder, text string) error {
	if source, ok := cutPrefix(text, `Known via "`); ok {
		c.local = strings.HasPrefix(source, `local"`)
		return nil
	}
	if _, ok := cutPrefix(text, "Routing Descriptor Blocks"); ok {
		c.inner = true
		return b.begin(c.entry)
	}
	text = strings.TrimLeft(text, "* ")
	first, _ := cutWord(text)
	if !c.inner || !is(first, "directly") && (!isAddress(first) || strings.Contains(first, "/")) {
		return errUnknown
	}
	var p path
	if c.local {
		p.kind = fib.Local
	}
	if isAddress(first) {
		if err := p.setGateway(strings.TrimSuffix(first, ",")); err != nil {
			return err
		}
	}
	if _, device, ok := strings.Cut(text, " via "); ok {
		p.device, _, _ = strings.Cut(device, ",")
	}
	return b.add(p, !strings.Contains(text, ", Backup"))
}
