package engine

import "container/heap"

// queue holds nodes, the lowest price first. A node is in at most one.
type queue struct{ nodes []*node }

// queues is a queue for each family, since a pool frees only its own slots.
type queues [families]*queue

func newQueues() queues { return queues{new(queue), new(queue)} }

// offer moves n here, at the given price.
func (qs queues) offer(n *node, price float64) {
	n.dequeue()
	n.price, n.queue = price, qs[n.family]
	heap.Push(n.queue, n)
}

// first returns the cheapest node of a family, or of both for families, or nil.
func (qs queues) first(family uint8) (first *node) {
	for f, q := range qs {
		if q.Len() > 0 && (family == families || int(family) == f) && (first == nil || q.nodes[0].price < first.price) {
			first = q.nodes[0]
		}
	}
	return first
}

func (n *node) dequeue() {
	if n.queue != nil {
		heap.Remove(n.queue, int(n.index))
		n.queue = nil
	}
}

func (q *queue) Len() int           { return len(q.nodes) }
func (q *queue) Less(i, j int) bool { return q.nodes[i].price < q.nodes[j].price }

func (q *queue) Swap(i, j int) {
	q.nodes[i], q.nodes[j] = q.nodes[j], q.nodes[i]
	q.nodes[i].index, q.nodes[j].index = int32(i), int32(j)
}

func (q *queue) Push(x any) {
	n := x.(*node)
	n.index = int32(len(q.nodes))
	q.nodes = append(q.nodes, n)
}

func (q *queue) Pop() any {
	last := len(q.nodes) - 1
	n := q.nodes[last]
	q.nodes[last], q.nodes = nil, q.nodes[:last]
	return n
}
