package bgp

import (
	"container/list"
	"net/netip"
	"time"
)

// queue is a set of prefixes in the order of their arrival. The zero queue is empty.
type queue struct {
	order list.List // of waiting
	index map[netip.Prefix]*list.Element
}

type waiting struct {
	prefix netip.Prefix
	since  time.Time
}

func (q *queue) len() int { return len(q.index) }

// add leaves a prefix that is waiting already in its place.
func (q *queue) add(prefix netip.Prefix) {
	if q.index == nil {
		q.index = map[netip.Prefix]*list.Element{}
	}
	if q.index[prefix] == nil {
		q.index[prefix] = q.order.PushBack(waiting{prefix, time.Now()})
	}
}

func (q *queue) remove(prefix netip.Prefix) {
	if element := q.index[prefix]; element != nil {
		q.order.Remove(element)
		delete(q.index, prefix)
	}
	if q.len() == 0 {
		q.index = nil // a map never shrinks
	}
}

// since returns when a prefix came, if it is waiting.
func (q *queue) since(prefix netip.Prefix) (time.Time, bool) {
	if element := q.index[prefix]; element != nil {
		return element.Value.(waiting).since, true
	}
	return time.Time{}, false
}

// first and pop need a queue that is not empty.
func (q *queue) first() waiting { return q.order.Front().Value.(waiting) }

func (q *queue) pop() netip.Prefix {
	prefix := q.first().prefix
	q.remove(prefix)
	return prefix
}
