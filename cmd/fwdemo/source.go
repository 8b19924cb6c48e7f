package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
)

// source is an input file that shows its progress, and whose reads end with the
// command's context even while they wait on a pipe.
type source struct {
	name      string
	pipe      *io.PipeReader
	progress  *progress
	unwatch   func() bool
	onWarning func(message string) // or nil
}

func openSource(cmd *cobra.Command, path string, onWarning func(string)) (*source, error) {
	name, file, size := shortName("-"), io.NopCloser(cmd.InOrStdin()), int64(-1)
	if path != "-" {
		f, err := os.Open(path)
		if err != nil {
			return nil, printablePath(err)
		}
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			size = info.Size()
		}
		name, file = printable(path), f
	}
	ctx := cmd.Context()
	r, w := io.Pipe()
	go func() {
		defer file.Close()
		_, err := io.Copy(w, file)
		w.CloseWithError(printablePath(err))
	}()
	return &source{
		name:      name,
		pipe:      r,
		onWarning: onWarning,
		progress:  newProgress(cmd.ErrOrStderr(), "reading "+shortName(path), size, true),
		unwatch:   context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) }),
	}, nil
}

// shortName names an input where its whole path would be in the way.
func shortName(path string) string {
	if path == "-" {
		return "standard input"
	}
	return printable(filepath.Base(path))
}

// printablePath keeps a file's name in err on one line.
func printablePath(err error) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		failure.Path = printable(failure.Path)
	}
	return err
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.pipe.Read(p)
	s.progress.add(n)
	return n, err
}

func (s *source) Close() {
	s.unwatch()
	s.pipe.Close()
	s.progress.clear()
}

// logger prints a reader's warnings.
func (s *source) logger() *slog.Logger { return slog.New(warningHandler{s}) }

// warningHandler prints messages as plain lines. The readers set no attributes.
type warningHandler struct{ *source }

func (h warningHandler) Enabled(context.Context, slog.Level) bool { return true }
func (h warningHandler) WithAttrs([]slog.Attr) slog.Handler       { return h }
func (h warningHandler) WithGroup(string) slog.Handler            { return h }

func (h warningHandler) Handle(_ context.Context, r slog.Record) error {
	if h.onWarning != nil {
		h.onWarning(r.Message)
	}
	h.progress.clear()
	_, err := fmt.Fprintln(h.progress.out, "fwdemo: warning:", r.Message)
	return err
}
