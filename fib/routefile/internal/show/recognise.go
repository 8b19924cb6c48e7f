package show

import (
	"regexp"
	"strings"

	"github.com/hotfib/hotfib/fib/routefile/internal/transcript"
	"github.com/hotfib/hotfib/internal/infile"
)

// lookAhead is how many lines of banner and legend may come before a table shows itself.
const lookAhead = 200

const anyPrefix = `[0-9a-f]*[.:][0-9a-f.:]+(/\d+)?`

// marks have a line, or for a wrapped route two, that no plain or CSV file has.
var marks = []struct {
	pattern *regexp.Regexp
	dialect func() dialect
}{
	{
		mark(`\S+: \d+ destinations, \d+ routes|` + anyPrefix + `\s*[-*+@#]?\[[a-z][\w-]*/\d+(/\d+)*\] +\d`),
		func() dialect { return new(junos) },
	}, {
		mark(`(\d{4} )?BIRD \S+ ready\.|(\d{4}-)?` + anyPrefix + `\s+(unicast|blackhole|unreachable|prohibited|multipath|via \S+ on \S+|dev \S+) +\[\S+ [^\]]+\]`),
		func() dialect { return new(bird) },
	}, {
		mark(`Prefix +Next Hop +Interface *\n|Prefix\s+Next Hop\s+Interface\n.*\s(attached|receive|no route)\b|IPv[46] CEF is enabled|` +
			anyPrefix + `(, epoch \d| *\n(nexthop [0-9a-f]*[.:]|attached to |recursive via |(receive|no route|discard|drop|multicast)\b))`),
		func() dialect { return new(cef) },
	}, {
		mark(netstatHeader),
		func() dialect { return new(netstat) },
	}, {
		mark(`(Source )?Codes:\s+\S+ +- |Gateway of last resort|IP(v6)? Rout(e|ing) Table (for (VRF|Context) "|- .*\d+ entries)|Routing entry for ` + anyPrefix + `|` +
			anyPrefix + `( \S+)? is (variably )?subnetted|` + anyPrefix + `, (ubest/mbest|\d+ ucast next-hops)|` +
			`([a-z*%+&][\w*%+&>\[\]]{0,6}\s+){1,3}` + anyPrefix + `( [\d.]+)?\s+(\[\d+/\d+\]|(is )?directly connected|is a summary)`),
		func() dialect { return new(cisco) },
	},
}

func mark(pattern string) *regexp.Regexp { return regexp.MustCompile(`(?i)\A(` + pattern + `)`) }

// selectedMark tells FRR, which also lists the routes that lost.
var selectedMark = mark(`[a-z](\[\d+\])?>[* a-z]|.*> - selected route|Codes: K - kernel route`)

// recognise returns the dialect of the lines ahead, or nil.
func recognise(text *infile.Text, untilPrompt bool) dialect {
	ahead := func(i int) string {
		line, _ := text.Ahead(i)
		line.Text = line.Text[:min(len(line.Text), 512)]
		return content(line)
	}
	for i := range lookAhead {
		line := ahead(i)
		if line == "" || untilPrompt && transcript.IsPrompt(line) {
			break
		}
		pair := line + "\n" + ahead(i+1)
		for _, m := range marks {
			if !m.pattern.MatchString(pair) {
				continue
			}
			found := m.dialect()
			if c, ok := found.(*cisco); ok {
				for j := i; j < i+lookAhead && !c.frr && ahead(j) != "" && !transcript.IsPrompt(ahead(j)); j++ {
					c.frr = selectedMark.MatchString(ahead(j))
				}
			}
			return found
		}
		if first, _ := cutWord(strings.TrimLeft(line, `"`)); isAddress(first) {
			break // a row of another format
		}
	}
	return nil
}
