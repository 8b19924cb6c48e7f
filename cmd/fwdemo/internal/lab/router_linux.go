package lab

import (
	"cmp"
	"context"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/fib/kernel"
)

// A router is hotfib at work in a network's router namespace: a table, a running
// cache on every link, and a slow path.
type router struct {
	cleanup
	network *network
	table   fib.Table
	mirror  *kernel.Mirror // nil if the slow path is in Go
	backend *ebpf.Backend
	cache   *cache.Cache
}

// newRouter starts a router. What config decides overrides the other two.
func newRouter(ctx context.Context, n *network, config Config, fast ebpf.Config, control cache.Config) (_ *router, err error) {
	r := &router{network: n}
	defer r.closeOnError(&err)
	fast.Capacity.Slots = cmp.Or(fast.Capacity.Slots, capacity)
	fast.Layout, fast.SampleRate = config.Layout, 1
	fast.Logger, control.Logger = config.Logger, config.Logger

	if config.GoSlowPath {
		slow, err := newGoSlowPath(n, &r.table)
		if err != nil {
			return nil, err
		}
		r.push(slow.close)
		// A lease falls back on the kernel, which here has nothing to offer.
		fast.Miss, fast.MissDevice, fast.Lease = ebpf.MissRedirect, tapName, -1
	} else {
		err := n.router.Do(func() (err error) {
			r.mirror, err = kernel.NewMirror(&r.table, kernel.Config{Interfaces: n.interfaces(), Logger: config.Logger})
			return err
		})
		if err != nil {
			return nil, err
		}
		r.start(r.mirror.Run)
		if err := r.sync(ctx); err != nil {
			return nil, err
		}
	}

	if r.backend, err = n.newBackend(fast, config.Mode, n.interfaces()...); err != nil {
		return nil, err
	}
	r.push(r.backend.Close)
	if r.cache, err = cache.New(&r.table, r.backend, control); err != nil {
		return nil, err
	}
	r.push(r.cache.Close)
	r.start(r.cache.Run)
	return r, nil
}

// newBackend returns a backend that is attached to some of the router's links.
func (n *network) newBackend(config ebpf.Config, mode ebpf.Mode, links ...string) (backend *ebpf.Backend, err error) {
	var undo cleanup
	defer undo.closeOnError(&err)
	err = n.router.Do(func() (err error) {
		backend, err = ebpf.New(config)
		return err
	})
	if err != nil {
		return nil, err
	}
	undo.push(backend.Close)
	for _, name := range links {
		if err := backend.Attach(name, mode); err != nil {
			return nil, err
		}
	}
	return backend, nil
}

// change returns once the table, and so the cache, has the change.
func (r *router) change(ctx context.Context, c fib.Change) error {
	if r.mirror == nil {
		return r.table.Apply(c)
	}
	if err := r.network.changeKernel(c); err != nil {
		return err
	}
	return r.sync(ctx)
}

func (r *router) sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return r.mirror.Sync(ctx)
}

func (r *router) hits() uint64 { return r.cache.Stats().Hits }
