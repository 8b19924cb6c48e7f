package lpm

import "math/bits"

// resolve turns cells that were gathered in e into values, and returns the lanes
// whose cells are no ids. Each kind of slot has a short loop of its own.
func (e *era[V]) resolve(cells *[lanes]cell, values []V) (rest laneSet) {
	switch {
	case e == nil:
		return allLanes
	case len(e.few) > 0:
		return e.resolveFew(cells[:len(values)], values)
	case len(e.words) > 0:
		return e.resolveMany(cells[:len(values)], values)
	}
	return e.resolveBoxes(cells[:len(values)], values)
}

func (e *era[V]) resolveFew(cells []cell, values []V) (rest laneSet) {
	words, kind := e.few, e.word
	values = values[:len(cells)]
	for i, c := range cells {
		if slot := uint(c) - uint(firstID); slot < uint(len(words)) {
			values[i] = loadWord(&words[slot], kind)
		} else {
			rest |= 1 << (i & (lanes - 1))
		}
	}
	return rest
}

// resolveMany reads the words in a loop of their own, since they may not fit the
// processor's caches.
func (e *era[V]) resolveMany(cells []cell, values []V) (rest laneSet) {
	var words [lanes]*V
	for i, c := range cells {
		words[i] = e.wordAt(c)
	}
	for i, word := range words[:len(values)] {
		if word != nil {
			values[i] = loadWord(word, e.word)
		} else {
			rest |= 1 << (i & (lanes - 1))
		}
	}
	return rest
}

func (e *era[V]) resolveBoxes(cells []cell, values []V) (rest laneSet) {
	for i, c := range cells {
		var ok bool
		if values[i], ok = e.get(c); !ok {
			rest |= 1 << (i & (lanes - 1))
		}
	}
	return rest
}

// resolveBare answers those of the given lanes whose cells are bare, and returns
// the others. Much traffic has no route but the default, or none.
func (e *era[V]) resolveBare(short *[slots]valueID, given laneSet, addrs [][4]byte, cells *[lanes]cell, values []V, found []bool) (rest laneSet) {
	for ; given != 0; given &= given - 1 {
		i := bits.TrailingZeros64(given)
		id := short[addrs[i][0]]
		values[i], found[i] = e.get(id)
		if cells[i] != bare || found[i] != (id != 0) {
			rest |= 1 << i
		}
	}
	return rest
}
