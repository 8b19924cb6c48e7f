package bgpfile

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/hotfib/hotfib/fib/routefile/internal/notation"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
)

// The fields of a line of "bgpdump -m". Add-path puts a path identifier after
// the prefix, and a state change has two states in place of the prefix.
const (
	dumpType = iota
	_        // time
	dumpOperation
	dumpPeer
	dumpPeerAS
	dumpPrefix
	dumpASPath
	dumpOrigin
	dumpNextHop
	dumpLocalPref
	dumpMED
	dumpFields = 13 // before an aggregator, which may be empty
)

// dumpDelimiter returns what follows the record type, or 0 if the line has none.
// It is "|" unless the file has been through a spreadsheet.
func dumpDelimiter(line infile.Line) byte {
	end := strings.IndexAny(line.Text, "|,;\t")
	recordType := strings.ToUpper(strings.TrimLeft(line.Text[:max(end, 0)], `" `))
	if (strings.HasPrefix(recordType, "TABLE_DUMP") || strings.HasPrefix(recordType, "BGP4MP")) && strings.Count(line.Text, line.Text[end:end+1]) > 1 {
		return line.Text[end]
	}
	return 0
}

// IsText reports whether head is that of the text of "bgpdump -m".
func IsText(head []infile.Line) bool {
	return slices.ContainsFunc(head, func(line infile.Line) bool { return dumpDelimiter(line) != 0 })
}

// ReadText passes on the changes in the text of "bgpdump -m".
func ReadText(text *infile.Text, opts Options, emit tables.Sink) error {
	return read(text.File, opts, emit, func(p *peers) error { return readLines(text, p) })
}

func readLines(text *infile.Text, p *peers) error {
	var fields []string
	return text.Each(func(line infile.Line) (err error) {
		delimiter := dumpDelimiter(line)
		if fields, err = infile.Split(fields[:0], line.Text, delimiter); err != nil {
			return err
		}
		if delimiter == 0 || len(fields) <= dumpPrefix {
			return errors.New(`not a line of "bgpdump -m", which begins TYPE|TIME|OPERATION|PEER|AS|PREFIX`)
		}
		err = parseBGPDump(fields, line.Open, p)
		// A program wrote the text, so a bad line is damage. It can be passed over
		// only if it is whole, and of a peer that is known not to matter.
		if peer, _ := infile.Addr("peer", fields[dumpPeer]); err != nil && peer.IsValid() && !line.Open && !p.all && p.want.IsValid() && peer != p.want {
			return p.reject(peer, err, fmt.Errorf("line %d: %w", line.Number, err))
		}
		return err
	})
}

func parseBGPDump(fields []string, mayBeCut bool, p *peers) error {
	recordType, operation := strings.ToUpper(fields[dumpType]), strings.ToUpper(fields[dumpOperation])
	if strings.Contains(recordType, "_LOCAL") {
		p.omitted[sentMessages]++
		return nil
	}
	peer, err := infile.Addr("peer", fields[dumpPeer])
	if err != nil {
		return err
	}
	if operation == "STATE" {
		from, err1 := dumpNumber(fields, dumpPrefix, "state")
		to, err2 := dumpNumber(fields, dumpPrefix+1, "state")
		if err := cmp.Or(err1, err2); err != nil {
			return err
		}
		return p.changeState(peer, int(from), int(to))
	}
	if !strings.Contains(fields[dumpPrefix], "/") {
		return fmt.Errorf("bad prefix %s: it has no length", infile.Quote(fields[dumpPrefix]))
	}
	prefix, err := notation.ParsePrefix(fields[dumpPrefix])
	if err != nil {
		return err
	}
	from := speaker{addr: peer}
	from.as, _ = dumpNumber(fields, dumpPeerAS, "AS")
	var id uint32
	addPath := strings.HasSuffix(recordType, "_AP")
	if addPath {
		if id, err = dumpNumber(fields, dumpPrefix+1, "path identifier"); err != nil {
			return err
		}
		fields = fields[1:] // puts the later fields in their usual places
	}
	switch {
	case operation == "W":
		return p.withdraw(peer, prefix, id)
	case operation != "A" && operation != "B":
		return fmt.Errorf("bad operation %s: want A, B, W or STATE", infile.Quote(operation))
	case len(fields) <= dumpLocalPref, mayBeCut && len(fields) < dumpFields:
		return errors.New(`too few fields: "bgpdump -m" prints the next hop and five more`)
	}
	a := announcement{prefix: prefix, id: id, addPath: addPath, dumped: operation == "B"}
	if fields[dumpNextHop] != "" {
		if a.nextHop, err = notation.ParseGateway(fields[dumpNextHop]); err != nil {
			return fmt.Errorf("bad next hop %s", infile.Quote(fields[dumpNextHop]))
		}
	}
	localPref, err := dumpNumber(fields, dumpLocalPref, "local preference")
	if err != nil && addPath {
		return err
	}
	// bgpdump prints 0 for a missing preference, and an AS set as one word.
	a.merit.localPref = cmp.Or(localPref, defaultLocalPref)
	a.merit.med, _ = dumpNumber(fields, dumpMED, "MED")
	a.merit.origin = uint8(max(0, slices.Index([]string{"IGP", "EGP", "INCOMPLETE"}, strings.ToUpper(fields[dumpOrigin]))))
	confederated := false
	for word := range strings.FieldsSeq(fields[dumpASPath]) {
		confederated = confederated || word[0] == '(' || word[0] == '['
		if !confederated {
			if a.merit.length == 0 {
				a.merit.neighbour, _ = dumpNumber([]string{word}, 0, "AS")
			}
			a.merit.length++
		}
		confederated = confederated && !strings.ContainsAny(word, ")]")
	}
	a.merit.internal = from.isInternal(a.merit.neighbour, localPref != 0)
	return p.announce(from, a)
}

func dumpNumber(fields []string, i int, what string) (uint32, error) {
	if i >= len(fields) {
		return 0, fmt.Errorf("no %s", what)
	}
	n, err := strconv.ParseUint(fields[i], 10, 32)
	if err != nil {
		return 0, fmt.Errorf("bad %s %s", what, infile.Quote(fields[i]))
	}
	return uint32(n), nil
}
