package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/control"
)

// serveFlags are those by which a command that runs until stopped is watched.
type serveFlags struct {
	socket, metrics string
	level           slog.Level
}

func (s *serveFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&s.socket, "socket", "", "`path` of the socket for status, entries and explain (default: one that they find)")
	flags.StringVar(&s.metrics, "metrics", "", "serve Prometheus metrics at /metrics on this `host:port`")
	flags.TextVar(&s.level, "log-level", slog.LevelInfo, "lowest `level` to log: debug, info, warn or error")
}

func (s *serveFlags) check() error {
	if _, _, err := net.SplitHostPort(s.metrics); err != nil && s.metrics != "" {
		return fmt.Errorf("--metrics: %w", err)
	}
	return nil
}

func (s *serveFlags) logger(cmd *cobra.Command) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: s.level}))
}

// start opens the socket and, if they were asked for, serves the metrics, until
// stop is called.
func (s *serveFlags) start(instance control.Instance, log *slog.Logger, more ...prometheus.Collector) (stop func() error, err error) {
	var servers []*control.Server
	stop = func() (err error) {
		for _, server := range servers {
			err = errors.Join(err, server.Close())
		}
		return err
	}
	switch server, err := control.Serve(s.socket, instance, log); {
	case err == nil:
		servers = append(servers, server)
		log.Info("answering status, entries and explain", "socket", server.Addr())
	case s.socket != "":
		return nil, fmt.Errorf("--socket: %w", err)
	default: // as in a sandbox without Unix sockets
		log.Warn("status, entries and explain will not work", "error", err)
	}
	if s.metrics != "" {
		server, err := control.ServeMetrics(s.metrics, instance.Cache, log, more...)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("--metrics: %w", err), stop())
		}
		servers = append(servers, server)
		log.Info("serving metrics", "url", "http://"+server.Addr()+"/metrics")
	}
	return stop, nil
}
