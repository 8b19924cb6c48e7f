package lpm

import (
	"reflect"
	"sync/atomic"
)

// valueID stands for a value in the trie and the index. 0 is none.
type valueID = uint32

const (
	firstID   = bare + 1
	chunkSize = 1 << 16
	// So many distinct values are looked for among new routes. Beyond them the
	// index is not narrow anyway, and each route gets an id of its own.
	maxShared = int(maxNarrow - bare)
)

// values keeps a table's values by id. Routes with equal values share one.
//
// An id that has lost its last route is retired, and its slot stays as it is
// until the era ends. The writer then publishes a new era, and only afterwards
// clears or reuses the slot. A reader loads the era before it looks for an id,
// and again after it has read the value. If it is the same, the id was not
// retired in an earlier era, since the reader could not have found it then, and
// so the slot held the route's value. If not, the reader drops what it read.
// The same check guards the blocks of an index.
type values[V any] struct {
	era     atomic.Pointer[era[V]] // nil until there is a value
	*ledger                        // nil until there is a value
}

// ledger is what only the writer knows of the ids. Behind a pointer it stays off
// the line that every lookup reads, and leaves [Table] a comparable type.
type ledger struct {
	shared  map[any]valueID // nil unless == tells values of V apart
	uses    [][]uint32      // by slot: how many routes have it or, if it is free, the next free id
	made    int             // how many ids there are, free ones too
	free    valueID
	live    int
	retired []valueID
}

// era is a stretch of time in which no id changes its meaning, and leads to the
// ids' slots. These are words or else boxes, in chunks. Either is read and written
// in one step, so a reader that comes too late sees no torn value.
type era[V any] struct {
	word  wordKind
	words [][]V
	few   []V // the words, if they are one chunk
	boxes [][]atomic.Pointer[V]
}

// slotFor returns the chunk of an id's slot, and its place there.
func slotFor(id valueID) (chunk, i int) {
	return int((id - firstID) / chunkSize), int((id - firstID) % chunkSize)
}

// wordAt returns the slot of id if it is a word. Like get, it takes any number,
// and fails for one that had no slot in this era.
func (e *era[V]) wordAt(id valueID) *V {
	if chunk, i := slotFor(id); e != nil && chunk < len(e.words) && i < len(e.words[chunk]) {
		return &e.words[chunk][i]
	}
	return nil
}

// get returns the value in the slot of id.
func (e *era[V]) get(id valueID) (value V, ok bool) {
	if word := e.wordAt(id); word != nil {
		return loadWord(word, e.word), true
	}
	if chunk, i := slotFor(id); e != nil && chunk < len(e.boxes) && i < len(e.boxes[chunk]) {
		if box := e.boxes[chunk][i].Load(); box != nil {
			return *box, true
		}
	}
	return value, false
}

// set fills the slot of id, or clears it for nil.
func (e *era[V]) set(id valueID, value *V) {
	switch chunk, i := slotFor(id); {
	case e.word == notWord && value == nil:
		e.boxes[chunk][i].Store(nil)
	case e.word == notWord:
		e.boxes[chunk][i].Store(new(*value))
	case value == nil:
		storeWord(&e.words[chunk][i], *new(V), e.word)
	default:
		storeWord(&e.words[chunk][i], *value, e.word)
	}
}

// confirm returns the value of an id that was found after e was loaded. It fails
// if that era has ended.
func (s *values[V]) confirm(e *era[V], id valueID) (value V, ok bool) {
	value, ok = e.get(id)
	return value, ok && s.era.Load() == e
}

func (s *values[V]) usesOf(id valueID) *uint32 {
	chunk, i := slotFor(id)
	return &s.uses[chunk][i]
}

// fitNarrow reports whether every id fits a narrow cell.
func (s *values[V]) fitNarrow() bool { return s.ledger == nil || s.made <= maxShared }

// acquire returns an id for one more route with the value.
func (s *values[V]) acquire(value V) valueID {
	if s.ledger == nil {
		s.ledger = new(ledger)
	}
	if s.shared != nil {
		if id, ok := s.shared[value]; ok {
			*s.usesOf(id)++
			return id
		}
	}
	id := s.free
	if id != 0 {
		s.free = *s.usesOf(id)
	} else {
		id = firstID + valueID(s.made)
		s.made++
		s.makeRoom(id)
	}
	*s.usesOf(id) = 1
	s.live++
	s.era.Load().set(id, &value)
	if s.shared != nil && len(s.shared) < maxShared {
		s.shared[value] = id
	}
	return id
}

// makeRoom sees to it that a new id has a slot.
func (s *values[V]) makeRoom(id valueID) {
	chunk, i := slotFor(id)
	if chunk < len(s.uses) && i < len(s.uses[chunk]) {
		return
	}
	var e era[V]
	if id > firstID {
		e = *s.era.Load()
	} else {
		e.word = wordKindOf[V]()
		if interchangeable(reflect.TypeFor[V]()) {
			s.shared = map[any]valueID{}
		}
	}
	if e.word == notWord {
		e.boxes = grown(e.boxes)
	} else {
		e.words, e.few = grown(e.words), nil
		if len(e.words) == 1 {
			e.few = e.words[0]
		}
	}
	s.uses = grown(s.uses)
	s.era.Store(&e)
}

// grown returns chunks with more room. The first doubles until it is whole, and
// then others join it, so that no change copies more than one.
func grown[E any](chunks [][]E) [][]E {
	switch {
	case len(chunks) == 0:
		return [][]E{make([]E, 8)}
	case len(chunks[0]) < chunkSize:
		first := make([]E, 2*len(chunks[0]))
		copy(first, chunks[0])
		return [][]E{first}
	}
	return append(chunks, make([]E, chunkSize))
}

// release takes note that a route with the id has left the trie and the index.
func (s *values[V]) release(id valueID) {
	uses := s.usesOf(id)
	*uses--
	if *uses > 0 {
		return
	}
	if value, _ := s.era.Load().get(id); s.shared != nil && s.shared[value] == id {
		delete(s.shared, value)
	}
	s.live--
	s.retired = append(s.retired, id)
	// Ending an era makes the lookups under way start again, and not ending it
	// keeps dead values from the garbage collector.
	if len(s.retired) > min(s.live/64, 1024) {
		s.endEra()
	}
}

// endEra publishes a new era, and frees the ids that were retired in the old.
func (s *values[V]) endEra() {
	if s.live == 0 && s.made > slots {
		s.era.Store(new(era[V]))
		s.uses, s.retired, s.made, s.free, s.shared = nil, nil, 0, 0, nil
		return
	}
	e := new(*s.era.Load())
	s.era.Store(e)
	for _, id := range s.retired {
		e.set(id, nil)
		*s.usesOf(id), s.free = s.free, id
	}
	s.retired = s.retired[:0]
}

// interchangeable reports whether values of t that are == are alike in every way.
// Floating-point numbers have two zeros, and an interface may hold anything.
func interchangeable(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Struct:
		for field := range t.Fields() {
			if !interchangeable(field.Type) {
				return false
			}
		}
		return true
	case reflect.Array:
		return interchangeable(t.Elem())
	case reflect.Float32, reflect.Float64, reflect.Complex64, reflect.Complex128, reflect.Interface:
		return false
	}
	return t.Comparable()
}
