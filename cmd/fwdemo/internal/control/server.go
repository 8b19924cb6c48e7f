package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/metrics"
)

// patience bounds one request, on either side.
const patience = 10 * time.Second

// Server answers requests in the background until it is closed.
type Server struct {
	http     http.Server
	listener net.Listener
	done     chan struct{}
}

func serve(listener net.Listener, handler http.Handler, log *slog.Logger) *Server {
	s := &Server{listener: listener, done: make(chan struct{})}
	s.http = http.Server{
		Handler: handler, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		ReadTimeout: patience, WriteTimeout: patience, IdleTimeout: 2 * time.Minute,
	}
	go func() {
		// Forwarding matters more than being asked about it, so this ends nothing.
		err := s.http.Serve(listener)
		close(s.done)
		if !errors.Is(err, http.ErrServerClosed) {
			log.Error("stopped answering", "address", s.Addr(), "error", err)
		}
	}()
	return s
}

// Addr returns the address that the server listens on.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Close stops the server, and removes its socket.
func (s *Server) Close() error {
	err := s.http.Close()
	<-s.done
	return err
}

// ServeMetrics serves /metrics on a TCP address: those of the cache, the
// process, the Go runtime and any further collectors.
func ServeMetrics(address string, c *cache.Cache, log *slog.Logger, more ...prometheus.Collector) (*Server, error) {
	registry := prometheus.NewRegistry()
	usual := []prometheus.Collector{metrics.NewCollector(c), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{})}
	for _, collector := range append(usual, more...) {
		if err := registry.Register(collector); err != nil {
			return nil, err
		}
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	options := promhttp.HandlerOpts{ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn), MaxRequestsInFlight: 8}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, options))
	return serve(listener, mux, log), nil
}

// Serve answers for an instance on the Unix socket with the given path or,
// without one, on a socket of its own that [Dial] can find.
func Serve(socket string, instance Instance, log *slog.Logger) (*Server, error) {
	listener, err := listen(socket)
	if err != nil {
		return nil, err
	}
	started := time.Now()
	mux := http.NewServeMux()
	mux.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) { answer(w, instance.inquire().status(started)) })
	mux.HandleFunc("GET /entries", func(w http.ResponseWriter, _ *http.Request) { answer(w, instance.inquire().allEntries()) })
	mux.HandleFunc("GET /explain/{address}", func(w http.ResponseWriter, r *http.Request) {
		addr, err := netip.ParseAddr(r.PathValue("address"))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		answer(w, instance.inquire().explain(r.Context(), addr))
	})
	return serve(private{listener}, mux, log), nil
}

// report is any of the answers.
type report interface{ Status | Entries | Explanation }

func answer[R report](w http.ResponseWriter, r R) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(r) // it fails only if nobody is left to tell
}

func listen(socket string) (net.Listener, error) {
	if socket == "" {
		return listenAnywhere()
	}
	if abandoned(socket) {
		if err := os.Remove(socket); err != nil {
			return nil, err
		}
	}
	listener, err := net.Listen("unix", socket)
	if err != nil || abstract(socket) {
		return listener, err
	}
	if err := os.Chmod(socket, 0o600); err != nil {
		return nil, errors.Join(fmt.Errorf("keeping others out: %w", err), listener.Close())
	}
	return listener, nil
}

// abandoned reports whether path is the socket of a process that has died.
func abandoned(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.DialTimeout("unix", path, patience)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

// private hangs up on every user but root and the one whose process this is.
type private struct{ net.Listener }

func (l private) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if user, err := peerUser(conn); err == nil && mayAsk(user, os.Geteuid()) {
			return conn, nil
		}
		_ = conn.Close()
	}
}

func mayAsk(user, owner int) bool { return user == 0 || user == owner }
