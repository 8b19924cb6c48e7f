package main

import (
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// progressDelay is how long work goes on before it gets a bar.
const progressDelay = 500 * time.Millisecond

// progress is a bar that shows only on a terminal, and only for long work. It
// is for one goroutine. A bar that cannot be drawn is no reason to stop, so its
// errors are dropped.
type progress struct {
	out   io.Writer
	bar   *progressbar.ProgressBar // nil off a terminal
	start time.Time
	done  int64
	shown bool
}

// newProgress returns a bar for total steps or bytes; -1 is an unknown total.
func newProgress(out io.Writer, title string, total int64, bytes bool) *progress {
	p := &progress{out: out, start: time.Now()}
	// The bar is drawn with control codes of its own.
	if guarded, ok := out.(*guardedWriter); ok {
		out = guarded.raw
	}
	if f, ok := out.(*os.File); ok && term.IsTerminal(int(f.Fd())) && total != 0 {
		p.bar = progressbar.NewOptions64(total,
			progressbar.OptionSetWriter(out),
			progressbar.OptionSetDescription(printable(title)),
			progressbar.OptionSetWidth(20),
			progressbar.OptionShowBytes(bytes),
			progressbar.OptionSetPredictTime(bytes),
			progressbar.OptionSetSpinnerChangeInterval(0),
			progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionClearOnFinish())
	}
	return p
}

func (p *progress) add(n int) {
	p.done += int64(n)
	if p.bar != nil && time.Since(p.start) > progressDelay {
		p.shown = true
		_ = p.bar.Set64(p.done)
	}
}

// clear frees the line for other output, until the next add.
func (p *progress) clear() {
	if p.shown {
		p.shown = false
		_ = p.bar.Clear()
	}
}
