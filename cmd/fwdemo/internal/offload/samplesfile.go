package offload

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/hotfib/hotfib/flow"
)

const samplesHeader = "time,dst,packets\n"

// samplesFile appends samples to a CSV file that "fwdemo size" reads. Each
// datagram is one write, so the file is whole even after the process is killed.
type samplesFile struct {
	file   *os.File
	log    *slog.Logger
	size   int64
	room   int // for samples
	failed error
	lines  []byte
}

// openSamplesFile adds to the samples of an earlier run, and overwrites nothing.
func openSamplesFile(path string, most int, log *slog.Logger) (*samplesFile, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	f := &samplesFile{file: file, log: log, room: most}
	if err := f.prepare(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return f, nil
}

func (f *samplesFile) prepare() error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", f.file.Name())
	}
	f.size = info.Size()
	if f.size == 0 {
		return f.append([]byte(samplesHeader))
	}
	header, last := make([]byte, len(samplesHeader)), make([]byte, 1)
	_, errHeader := f.file.ReadAt(header, 0)
	_, errLast := f.file.ReadAt(last, f.size-1)
	if errHeader != nil || errLast != nil || string(header) != samplesHeader || last[0] != '\n' {
		return fmt.Errorf("%s exists, and is not a whole file of saved samples to add to", f.file.Name())
	}
	return nil
}

func (f *samplesFile) append(lines []byte) error {
	if _, err := f.file.Write(lines); err != nil {
		return errors.Join(err, f.file.Truncate(f.size)) // a part of a line would be misread
	}
	f.size += int64(len(lines))
	return nil
}

// write stops for good at the limit or at an error, and says so in the log.
func (f *samplesFile) write(now time.Time, samples []flow.Sample) {
	samples = samples[:min(len(samples), f.room)]
	if len(samples) == 0 || f.failed != nil {
		return
	}
	stamp := fmt.Sprintf("%d.%03d", now.Unix(), now.UnixMilli()%1000)
	f.lines = f.lines[:0]
	for _, s := range samples {
		f.lines = fmt.Appendf(f.lines, "%s,%v,%d\n", stamp, s.Addr, s.Packets)
	}
	f.room -= len(samples)
	f.failed = f.append(f.lines)
	switch {
	case f.failed != nil:
		f.log.Error("cannot save any more samples", "error", f.failed)
	case f.room == 0:
		f.log.Warn("the limit of saved samples is reached", "file", f.file.Name())
	}
}

func (f *samplesFile) close() error { return errors.Join(f.failed, f.file.Close()) }
