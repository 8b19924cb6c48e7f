package routefile

import (
	"errors"
	"io"
	"iter"
	"log/slog"
	"net/netip"
	"os"
	"slices"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/infile"
)

var (
	// ErrCut reports a file that ends inside a record, or whose compressed
	// data stops early. See [Options.AcceptCut].
	ErrCut = infile.ErrCut
	// ErrLimit reports input that is larger than any real file, in the length
	// of a line or record, its decompressed size or its number of routes.
	ErrLimit = infile.ErrLimit
)

// Options says how to read a file. It is a plain value, and the zero Options
// suits most files.
type Options struct {
	// Name is the file's name in errors and warnings. [ReadFile] defaults it to
	// the path.
	Name string
	// Peer picks a BGP peer from an MRT or bgpdump file. The zero Addr picks
	// the peer with the most routes. Other formats ignore it.
	Peer netip.Addr
	// AllPeers takes the best path over all peers of such a file, as the router
	// that wrote it would. It overrides Peer.
	AllPeers bool
	// OnPeer, if set, is told which peer was picked for want of a Peer, so that
	// the caller can read the same peer's updates.
	OnPeer func(netip.Addr)
	// Table picks a table or VRF, by the name or number that stands in the file.
	// Empty means the one that is in no VRF, or else the only one; in "ip route"
	// output, the main table under the local one, as the kernel's default rules
	// have it. Formats without tables ignore it.
	Table string
	// AcceptCut makes a file that is cut short a warning, and its whole records
	// the result.
	AcceptCut bool
	// MaxBytes limits the decompressed size of a compressed file. Zero means
	// 128 MiB plus 100 times the compressed size.
	MaxBytes int64
	// Logger is warned of all that a reader leaves out or has to choose. Nil
	// drops the warnings.
	Logger *slog.Logger
}

func (o Options) open(r io.Reader) (*infile.File, error) {
	return infile.Open(r, infile.Options{Name: o.Name, Want: infile.Routes, AcceptCut: o.AcceptCut, MaxBytes: o.MaxBytes, Logger: o.Logger})
}

// ReadFile is [Read] for the file at path.
func ReadFile(path string, options Options) ([]fib.Route, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if options.Name == "" {
		options.Name = path
	}
	return Read(f, options)
}

// Read returns the table in r, or for a file of updates the table that they
// leave. The routes have distinct, canonical prefixes, in the order of
// [fib.Table.All].
func Read(r io.Reader, options Options) ([]fib.Route, error) {
	f, err := options.open(r)
	if err != nil {
		return nil, err
	}
	var changes collector
	if err := parse(f, options, changes.add); err != nil {
		return nil, f.Explain(err)
	}
	routes, err := changes.table()
	if err != nil {
		return nil, f.Errorf("%w", err)
	}
	if len(routes) == 0 {
		f.Warnf("no routes")
	} else if !slices.ContainsFunc(routes, func(r fib.Route) bool { return r.Action.Cacheable() }) {
		f.Warnf("no route can hit: none forwards to a next hop or drops")
	}
	if changes.conflicts > 0 && !changes.updates {
		f.Warnf("routes replaced by a later line for the same prefix: %d, such as %v", changes.conflicts, changes.conflict)
	}
	return routes, nil
}

// Updates yields the changes in r, in order, with canonical prefixes. A file of
// routes announces each of them. After an error it yields no more, and it can
// be ranged over once.
//
// BGP updates are streamed if [Options.Peer] or [Options.AllPeers] is set.
// Otherwise the whole file is read first, to find the peer with the most routes.
func Updates(r io.Reader, options Options) iter.Seq2[fib.Change, error] {
	return func(yield func(fib.Change, error) bool) {
		f, err := options.open(r)
		if err == nil {
			err = f.Explain(parse(f, options, func(c fib.Change, _ bool) error {
				if !yield(c, nil) {
					return infile.ErrStop
				}
				return nil
			}))
		}
		if err != nil && !errors.Is(err, infile.ErrStop) {
			yield(fib.Change{}, err)
		}
	}
}
