package routefile

import (
	"slices"
	"strings"

	"github.com/hotfib/hotfib/fib/routefile/internal/bgpfile"
	"github.com/hotfib/hotfib/fib/routefile/internal/iproute"
	"github.com/hotfib/hotfib/fib/routefile/internal/show"
	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/fib/routefile/internal/transcript"
	"github.com/hotfib/hotfib/internal/infile"
)

// parse recognises the format of f and reads it.
func parse(f *infile.File, opts Options, emit tables.Sink) error {
	peers := bgpfile.Options{Peer: opts.Peer, All: opts.AllPeers, OnPeer: opts.OnPeer}
	if head, _ := f.Peek(8); infile.IsMRT(head) {
		return bgpfile.ReadMRT(f, peers, emit)
	}
	text := f.Text()
	// JSON is one long line, so it must be told before any line is read.
	switch transcript.JSONStart(text) {
	case "[{", "[]":
		return iproute.ReadJSON(text, opts.Table, emit)
	case `{"`, "{}":
		return show.ReadJSON(text, opts.Table, emit)
	}
	if output := show.Recognise(text); output != nil {
		return output.Read(opts.Table, emit)
	}
	prompts := infile.Omissions{}
	text.Omit(func(line infile.Line) bool {
		isPrompt := transcript.IsPrompt(line.Text) && !strings.ContainsAny(line.Text, ",\t")
		if isPrompt {
			prompts["lines that look like a prompt"]++
		}
		return isPrompt
	})
	defer f.WarnOf(prompts)
	if bgpfile.IsText(text.Head()) {
		return bgpfile.ReadText(text, peers, emit)
	}
	if columns := text.Columns(prefixColumns, slices.Concat(lengthColumns, nextHopColumns, []string{"origin", "asn"})); columns != nil {
		return readCSV(f, columns, opts.Table, emit)
	}
	if iproute.IsText(text.Head()) {
		return iproute.ReadText(text, opts.Table, emit)
	}
	return readPlain(text, emit)
}
