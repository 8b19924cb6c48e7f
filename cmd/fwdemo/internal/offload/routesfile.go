package offload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/routefile"
)

const (
	saveEvery = 10 * time.Minute
	// routesAtOnce keeps a copy of the whole table out of memory.
	routesAtOnce = 1 << 14
)

// routesFile keeps a plain route file close to the table. A reader always finds
// a whole one.
type routesFile struct {
	path   string
	table  *fib.Table
	loaded chan struct{} // holds a token after the table has been loaded
}

// openRoutesFile finds out whether the file can be written, and leaves it as it is.
func openRoutesFile(path string, table *fib.Table) (*routesFile, error) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	f := &routesFile{path: path, table: table, loaded: make(chan struct{}, 1)}
	trial, err := f.createDraft()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(trial.Close(), os.Remove(trial.Name())); err != nil {
		return nil, err
	}
	_, err = table.Watch(fib.Watcher{Suspend: f.suspended})
	return f, err
}

func (f *routesFile) createDraft() (*os.File, error) {
	return os.CreateTemp(filepath.Dir(f.path), "."+filepath.Base(f.path)+".*")
}

func (f *routesFile) suspended(reason error) error {
	if reason == nil {
		select {
		case f.loaded <- struct{}{}:
		default:
		}
	}
	return nil
}

// keep saves after each load, now and then, and when ctx ends. Only the last
// failure is returned, since a full disk is no reason to empty a switch.
func (f *routesFile) keep(ctx context.Context, log *slog.Logger) error {
	for {
		select {
		case <-ctx.Done():
			return f.save()
		case <-f.loaded:
		case <-time.After(saveEvery):
		}
		if err := f.save(); err != nil {
			log.Error("cannot save the routes", "error", err)
		}
	}
}

// save never puts an empty table in the place of an earlier run's.
func (f *routesFile) save() error {
	if f.table.Len() == 0 {
		return nil
	}
	draft, err := f.createDraft()
	if err != nil {
		return err
	}
	// Whoever runs "fwdemo size" is seldom the user that may listen on port 179.
	err = errors.Join(f.write(draft), draft.Chmod(0o644), draft.Sync(), draft.Close())
	if err == nil {
		err = os.Rename(draft.Name(), f.path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	return nil
}

func (f *routesFile) write(w io.Writer) error {
	routes := make([]fib.Route, 0, routesAtOnce)
	for prefix, action := range f.table.All() {
		if len(routes) == routesAtOnce {
			if err := routefile.Write(w, routes); err != nil {
				return err
			}
			routes = routes[:0]
		}
		routes = append(routes, fib.Route{Prefix: prefix, Action: action})
	}
	return routefile.Write(w, routes)
}
