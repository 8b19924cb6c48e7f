package xdp

import (
	"errors"
	"fmt"
	"net/netip"
	"syscall"

	"github.com/hotfib/hotfib/cache"
	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

// A layout maps prefixes to targets in a form that the program can search. A
// write that fails changes nothing.
type layout interface {
	put(prefix netip.Prefix, target Target) error
	// remove is called only for a prefix that is present.
	remove(prefix netip.Prefix) error
}

// Binder gives targets to [fib.Forward] actions. Its methods are called one at
// a time, from within writes to the [Datapath].
type Binder interface {
	// Bind is called when the first entry takes the action.
	Bind(action fib.Action) (Target, error)
	// Unbind is called when the last entry has let go of it.
	Unbind(action fib.Action, target Target)
}

type binding struct {
	target  Target
	entries int
}

// Capacity returns the size of the table.
func (d *Datapath) Capacity() plan.Capacity { return d.options.Capacity }

// Put adds or replaces entries, and returns how many it wrote.
func (d *Datapath) Put(entries []plan.Entry) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return 0, ErrClosed
	}
	for i, e := range entries {
		if err := d.put(e); err != nil {
			return i, fmt.Errorf("ebpf: writing %v: %w", e.Prefix, err)
		}
	}
	return len(entries), nil
}

func (d *Datapath) put(e plan.Entry) error {
	prefix, err := cidr.Prefix(e.Prefix)
	if err != nil {
		return err
	}
	slots := 0
	old, present := d.entries[prefix]
	if !present {
		slots = d.options.Capacity.SlotsFor(prefix)
	}
	if free := d.options.Capacity.Slots - d.slots; slots > free {
		return fmt.Errorf("%w: the table is full: the entry takes %d slots, and %d are free", cache.ErrNoRoom, slots, free)
	}
	target, err := d.bind(e.Action)
	if err != nil {
		return err
	}
	if err := d.layout.put(prefix, target); err != nil {
		d.unbind(e.Action)
		if present {
			return err
		}
		return noRoom(err)
	}
	d.entries[prefix] = e.Action
	d.slots += slots
	d.unbind(old)
	return nil
}

// noRoom marks the errors by which the kernel refuses one more key.
func noRoom(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.E2BIG) || errors.Is(err, syscall.ENOMEM) {
		return fmt.Errorf("%w: %w", cache.ErrNoRoom, err)
	}
	return err
}

// Delete removes entries, and returns how many prefixes it dealt with.
func (d *Datapath) Delete(prefixes []netip.Prefix) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return 0, ErrClosed
	}
	for i, p := range prefixes {
		if err := d.remove(p); err != nil {
			return i, fmt.Errorf("ebpf: deleting %v: %w", p, err)
		}
	}
	return len(prefixes), nil
}

func (d *Datapath) remove(prefix netip.Prefix) error {
	prefix, err := cidr.Prefix(prefix)
	if err != nil {
		return err
	}
	action, present := d.entries[prefix]
	if !present {
		return nil
	}
	if err := d.layout.remove(prefix); err != nil {
		return err
	}
	delete(d.entries, prefix)
	d.slots -= d.options.Capacity.SlotsFor(prefix)
	d.unbind(action)
	return nil
}

// Clear removes every entry.
func (d *Datapath) Clear() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return ErrClosed
	}
	for p := range d.entries {
		if err := d.remove(p); err != nil {
			return fmt.Errorf("ebpf: clearing %v: %w", p, err)
		}
	}
	return nil
}

func (d *Datapath) bind(action fib.Action) (Target, error) {
	switch {
	case action.IsZero():
		return targetPunt, nil
	case action.Kind() == fib.Drop:
		return targetDrop, nil
	case action.Kind() != fib.Forward:
		return 0, fmt.Errorf("the action %q cannot be cached", action)
	}
	b, ok := d.bindings[action]
	if !ok {
		var err error
		if b.target, err = d.binder.Bind(action); err != nil {
			return 0, err
		}
	}
	b.entries++
	d.bindings[action] = b
	return b.target, nil
}

func (d *Datapath) unbind(action fib.Action) {
	switch b := d.bindings[action]; b.entries {
	case 0: // a punt or a drop
	case 1:
		delete(d.bindings, action)
		d.binder.Unbind(action, b.target)
	default:
		b.entries--
		d.bindings[action] = b
	}
}
