package lpm

import (
	"iter"
	"net/netip"
)

// All yields every prefix and its value in the order of [netip.Prefix.Compare]:
// IPv4 first, by address, and a prefix before those within it.
//
// The table may change meanwhile, also from the loop's body. A prefix that
// changes may then appear in either state; every other one appears once.
func (t *Table[V]) All() iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		_ = t.subnets(path{}, true, yield) && t.subnets(path{}, false, yield)
	}
}

// Subnets is like [Table.All] for the prefixes within prefix, itself included.
func (t *Table[V]) Subnets(prefix netip.Prefix) iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		if p, is4, err := locate(prefix); err == nil {
			t.subnets(p, is4, yield)
		}
	}
}

// Supernets is like [Table.All] for the prefixes that cover prefix, itself
// included, but yields the longest first.
func (t *Table[V]) Supernets(prefix netip.Prefix) iter.Seq2[netip.Prefix, V] {
	return func(yield func(netip.Prefix, V) bool) {
		if p, is4, err := locate(prefix); err == nil {
			t.supernets(p, is4, yield)
		}
	}
}

func (t *Table[V]) subnets(p path, is4 bool, yield func(netip.Prefix, V) bool) bool {
	e := t.values.era.Load()
	return t.family(is4).root.Load().subnets(path{}, p, func(p path, id valueID) bool {
		return t.visit(e, p, is4, id, yield)
	})
}

func (t *Table[V]) supernets(p path, is4 bool, yield func(netip.Prefix, V) bool) {
	e := t.values.era.Load()
	t.family(is4).root.Load().supernets(0, p, func(p path, id valueID) bool {
		return t.visit(e, p, is4, id, yield)
	})
}

// visit yields a route that was found by a walk that began in e. If that era has
// ended, the walk may be in old nodes with old ids, so it looks the prefix up.
func (t *Table[V]) visit(e *era[V], p path, is4 bool, id valueID, yield func(netip.Prefix, V) bool) bool {
	value, ok := t.values.confirm(e, id)
	if !ok {
		value, ok = t.get(p, is4)
	}
	return !ok || yield(p.prefix(is4), value)
}
