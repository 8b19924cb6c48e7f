package lpm

import (
	"fmt"
	"iter"
	"net/netip"
	"reflect"
)

// Shape describes the index of a family to the tests, which must know that they reach it.
type Shape struct {
	Narrow                   bool
	Pages, Blocks, Postponed int
}

func (t *Table[V]) Shape(is4 bool) Shape {
	x := t.family(is4).index.Load()
	if x == nil {
		return Shape{}
	}
	return Shape{x.narrow, x.pageCount, x.blocks, len(x.postponed)}
}

// IDs returns how many ids there are, and how many of them routes have.
func (t *Table[V]) IDs() (made, live int) {
	if t.values.ledger == nil {
		return 0, 0
	}
	return t.values.made, t.values.live
}

// Indexed reports whether a lookup of addr is spared the trie.
func (t *Table[V]) Indexed(addr netip.Addr) (known bool) {
	f, key := t.keyOf(addr)
	if x := f.index.Load(); x != nil {
		_, known = x.answer(key)
	}
	return known
}

// AskAcross is a batch of one IPv4 address that stalls, before it reads the index,
// for as long as the function runs. It reports whether the index's answer stands.
func (t *Table[V]) AskAcross(addr netip.Addr, stall func()) (value V, stands bool) {
	v, values := t.view4(), make([]V, 1)
	stall()
	rest := t.askIndex4(v, [][4]byte{addr.As4()}, new([lanes]cell), values, make([]bool, 1))
	return values[0], rest == 0
}

// CompareTwins runs each gather and its portable twin on the addresses.
func (t *Table[V]) CompareTwins(addrs []netip.Addr) error {
	var raw4 [][4]byte
	var raw6 [][16]byte
	for _, addr := range addrs {
		if addr.Is4() {
			raw4 = append(raw4, addr.As4())
		} else {
			raw6 = append(raw6, addr.As16())
		}
	}
	e, x4, x6 := t.values.era.Load(), t.v4.index.Load(), t.v6.index.Load()
	for chunk := range batches(raw4) {
		if x4 == nil {
			break
		}
		var got, want [lanes]cell
		gather4(x4, chunk, &got)
		portableGather4(x4, chunk, &want)
		if got != want {
			return fmt.Errorf("cells of %v: %v, but portably %v", chunk, got, want)
		}
		if !x4.narrow || len(e.few) == 0 {
			continue
		}
		values, wantValues := make([]V, len(chunk)), make([]V, len(chunk))
		rest, wantRest := e.gatherValues(x4, chunk, &got, values), e.portableGatherValues(x4, chunk, &want, wantValues)
		for i := range values {
			if rest>>i&1 != 0 {
				values[i] = wantValues[i]
			}
		}
		if got != want || rest != wantRest || !reflect.DeepEqual(values, wantValues) {
			return fmt.Errorf("values of %v: %v without %b, but portably %v without %b", chunk, values, rest, wantValues, wantRest)
		}
	}
	for chunk := range batches(raw6) {
		if x6 == nil {
			break
		}
		var got, want [lanes]cell
		gather6(x6, chunk, &got)
		portableGather6(x6, chunk, &want)
		if got != want {
			return fmt.Errorf("cells of %v: %v, but portably %v", chunk, got, want)
		}
	}
	return nil
}

// batches cuts addrs into batches of every size in turn.
func batches[A [4]byte | [16]byte](addrs []A) iter.Seq[[]A] {
	return func(yield func([]A) bool) {
		for i := 0; len(addrs) > 0; i++ {
			size := min(lanes-i%lanes, len(addrs))
			if !yield(addrs[:size]) {
				return
			}
			addrs = addrs[size:]
		}
	}
}
