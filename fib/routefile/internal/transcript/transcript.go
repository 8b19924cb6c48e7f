// Package transcript knows what a terminal session adds to the output that was
// saved from it: prompts, pagers and cursor codes.
package transcript

import (
	"net/netip"
	"regexp"
	"strings"
)

var (
	// prompt ends in "$", "#", ">" or "%". A single letter before ">" is FRR's
	// mark for a selected route.
	prompt = regexp.MustCompile(`^(?:\(\S+\) )?(?:\$|\[[^\]]+\] ?[$#]|(?:PS )?([\d-]*[A-Za-z~/][\w@.:/\\~()+-]*)(?: [~/]\S* ?)?[$#]|` +
		`(?:PS )?([\d-]*[A-Za-z][\w@.:/\\~()+-]+)(?:>| \S+ %))\s*((?:[A-Za-z]{2}|\.?/)[^\s,;]*(?: .*)?|[a-z])?$`)
	bareCommand = regexp.MustCompile(`^(?i:sh|sho|show) +\w`)

	pager      = regexp.MustCompile(`(?i)^ ?(?:<--- more --->|-{2,4} ?\(?more(?: \d+%)?\)? ?-{2,4}(?:\(\d+%\))?)(?: ?\x08+ +\x08+| )?`)
	cursorCode = regexp.MustCompile("\x1b(?:\\[[0-9;?]*[A-Za-z]|\\][^\a]*\a|[=>])")
)

// Command returns what was typed on a line that is a prompt, which may be nothing.
func Command(line string) (command string, ok bool) {
	if line != "" && line[0]|0x20 == 's' && bareCommand.MatchString(line) {
		return line, true
	}
	if !strings.ContainsAny(line, "$#>%") || strings.Contains(line, " via ") {
		return "", false
	}
	match := prompt.FindStringSubmatch(line)
	if match == nil {
		return "", false
	}
	address, _, _ := strings.Cut(match[1]+match[2], "/")
	if _, err := netip.ParseAddr(address); err == nil {
		return "", false // a route, and a comment close behind
	}
	return match[3], true
}

// IsPrompt reports whether line is a prompt, with or without a command.
func IsPrompt(line string) bool {
	_, ok := Command(line)
	return ok
}

// Unpage returns a line as it stood on the screen in the end, and whether a pager
// had stopped there.
func Unpage(line string) (text string, paged bool) {
	if strings.HasPrefix(line, "\x1b") || strings.HasPrefix(line, " --") {
		line = cursorCode.ReplaceAllString(line, "")
	}
	if start := strings.TrimLeft(line, " "); strings.HasPrefix(start, "--") || strings.HasPrefix(start, "<--") {
		if mark := pager.FindString(start); mark != "" {
			return strings.ReplaceAll(start[len(mark):], "\b", ""), true
		}
	}
	return line, false
}
