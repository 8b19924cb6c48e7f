package compact

import (
	"math"
	"net/netip"
	"sort"

	"github.com/hotfib/hotfib/fib"
	"github.com/hotfib/hotfib/internal/cidr"
)

type spaceKind uint8

const (
	// A leafSpace is a widest prefix with one answer throughout. No entry
	// inside it does better than one for all of it. Where its length is
	// barred, it is instead a part of that prefix, or has the longest length
	// that is taken and so can only be punted.
	leafSpace spaceKind = iota
	// A ringSpace is its parent's prefix less a hole, which is its sibling. It
	// stands for two or more leaves that have one answer and no demand, and
	// keeps the trie linear in the routes however long they are. It is not a
	// prefix, so it cannot have an entry, and none of its leaves needs one: an
	// entry for the parent and one for the hole do as well, or the ring would
	// take too many in any case.
	ringSpace
	// A closedSpace is a fork that is not worth an entry at the trie's lowest
	// price. What lies below it is left out.
	closedSpace
	// A branchSpace has two children.
	branchSpace
	// A forkSpace is a branch of which neither child has one cacheable answer.
	// Under an inherited action, the only single entry that makes it safe is a
	// punt for all of it, which its length allows.
	forkSpace
)

// space is a node of a spaceTrie. A full table has millions, so it is kept to
// 24 bytes.
type space struct {
	worth worth // of answering every cacheable address in it
	// value is the end of a node with children, and else its action.
	value  int32
	length uint8
	// split is how much longer than the node its entries are: 0 but for a barred
	// length, where it takes 2^split entries to cover a leaf, and else noEntry.
	// It is -1 beside the IPv4-mapped block, if their parent must stand in.
	split     int8
	kind      spaceKind
	installed presence
}

// noEntry is the split of a node that cannot have an entry.
const noEntry = math.MaxInt8

// presence says how near to a node an installed entry is.
type presence uint8

const (
	absent presence = iota
	within
	exactly
)

// entries returns how many entries a pick of the node stands for.
func (n *space) entries() int64 { return 1 << max(n.split, 0) }

// action returns the one answer of a leaf or a ring, and puntID for other nodes.
func (n *space) action() actionID {
	if n.kind >= branchSpace {
		return puntID
	}
	return actionID(n.value)
}

// ringHole is the address of a ring's sibling, which its path does not tell.
type ringHole struct {
	node  int32
	first cidr.Key
}

// spaceTrie is the binary trie of both address spaces. Its nodes are the only
// prefixes that a best plan needs.
type spaceTrie struct {
	// pages holds the nodes in preorder: the children of i are i+1 and the end
	// of i+1. The lower half, or the ring, comes first. One slice of 100 MB for
	// each plan would be sized by a guess, and would fragment the heap.
	pages     [][]space
	size      int32
	families  []spaceFamily
	holes     []ringHole         // by node
	installed map[int32]actionID // by node
	actions   []fib.Action       // by actionID
	capacity  int64
}

// spaceFamily is an address family of which at least one entry fits.
type spaceFamily struct {
	family
	root int32
	// lowestPrice is the price of a slot down to which the trie has all the
	// nodes that matter.
	lowestPrice worth
}

// pick is an entry, in terms of the trie.
type pick struct {
	node   int32
	action actionID
}

// layout is a safe set of entries, which may be over capacity.
type layout struct {
	picks []pick // by node
	slots int64
	worth worth
}

const pageNodes = 1 << 14

func (t *spaceTrie) node(i int32) *space { return &t.pages[uint32(i)/pageNodes][uint32(i)%pageNodes] }

// end returns the index after the last descendant of node i.
func (t *spaceTrie) end(i int32) int32 {
	if n := t.node(i); n.kind >= branchSpace {
		return n.value
	}
	return i + 1
}

// installedAt returns the action of the installed entry for node i, or noID.
func (t *spaceTrie) installedAt(i int32) actionID {
	if t.node(i).installed != exactly {
		return noID
	}
	return t.installed[i]
}

func (t *spaceTrie) push(n space) {
	page := t.size / pageNodes
	if int(page) == len(t.pages) { // only the first page starts small
		t.pages = append(t.pages, make([]space, 0, min(t.size, pageNodes)))
	}
	t.pages[page] = append(t.pages[page][:t.size%pageNodes], n)
	t.size++
}

// truncate drops the nodes from i on. It keeps their pages for the next ones.
func (t *spaceTrie) truncate(i int32) {
	for len(t.holes) > 0 && t.holes[len(t.holes)-1].node >= i {
		t.holes = t.holes[:len(t.holes)-1]
	}
	t.size = i
}

func (t *spaceTrie) total() (sum worth) {
	for _, f := range t.families {
		sum = sum.Add(t.node(f.root).worth)
	}
	return sum
}

func (t *spaceTrie) hasInstalled() bool {
	for _, f := range t.families {
		if t.node(f.root).installed != absent {
			return true
		}
	}
	return false
}

func (t *spaceTrie) lowestPrice() (price worth) {
	for _, f := range t.families {
		price = price.Max(f.lowestPrice)
	}
	return price
}

// width returns the slots that a pick of the node takes.
func (t *spaceTrie) width(node int32) int64 {
	f := &t.families[len(t.families)-1]
	if node < f.root {
		f = &t.families[0]
	}
	return f.Width * t.node(node).entries()
}

// trimCapacity drops the slots that no mix of entries can fill, as the last 3 of
// 1,003 when all are 4 wide. The bound would count on them.
func (t *spaceTrie) trimCapacity() {
	var divisor int64
	for _, f := range t.families {
		for w := f.Width; w != 0 && t.node(f.root).worth.Positive(); {
			divisor, w = w, divisor%w
		}
	}
	t.capacity -= t.capacity % max(divisor, 1)
}

// adds returns what p adds to a layout in which its node inherits the given
// action. Keeping an installed entry earns the bonus for each slot.
func (t *spaceTrie) adds(p pick, inherited actionID, bonus worth) (sum worth) {
	n := t.node(p.node)
	if p.action != puntID {
		sum = n.worth
	}
	if inherited != puntID {
		sum = sum.Sub(n.worth)
	}
	if bonus.Positive() && p.action == t.installedAt(p.node) {
		sum = sum.Add(times(bonus, t.width(p.node)))
	}
	return sum
}

// appraise returns the layout of the picks.
func (t *spaceTrie) appraise(picks []pick, bonus worth) layout {
	l := layout{picks: picks}
	var above pickPath
	for _, p := range picks {
		l.slots += t.width(p.node)
		l.worth = l.worth.Add(t.adds(p, above.inherited(t, p.node), bonus))
		above = append(above, p)
	}
	return l
}

// pickPath is the picks that cover a node, widest first.
type pickPath []pick

// inherited moves the path on to a later node, and returns the action in force.
func (path *pickPath) inherited(t *spaceTrie, node int32) actionID {
	for ; len(*path) > 0; *path = (*path)[:len(*path)-1] {
		if p := (*path)[len(*path)-1]; node < t.end(p.node) {
			return p.action
		}
	}
	return puntID
}

// entries turns picks into entries, in the order of [netip.Prefix.Compare].
func (t *spaceTrie) entries(picks []pick) []fib.Route {
	if len(picks) == 0 {
		return nil
	}
	entries := make([]fib.Route, 0, len(picks))
	var visit func(i int32, key cidr.Key, is4 bool)
	visit = func(i int32, key cidr.Key, is4 bool) {
		n := t.node(i)
		if len(picks) == 0 || picks[0].node >= t.end(i) {
			return
		}
		if picks[0].node == i {
			part, length := key, int(n.length)+int(n.split)
			for range n.entries() {
				entries = append(entries, fib.Route{Prefix: netip.PrefixFrom(part.Addr(is4), length), Action: t.actions[picks[0].action]})
				part = part.Last(length).Next()
			}
			picks = picks[1:]
		}
		switch {
		case n.kind < branchSpace:
		case t.node(i+1).kind == ringSpace:
			h := sort.Search(len(t.holes), func(h int) bool { return t.holes[h].node > i })
			visit(i+2, t.holes[h].first, is4)
		default:
			visit(i+1, key, is4)
			visit(t.end(i+1), upperHalf(key, int(n.length)), is4)
		}
	}
	for _, f := range t.families {
		visit(f.root, cidr.Key{}, f.is4)
	}
	return entries
}

// upperHalf returns the first key of the upper half of a prefix.
func upperHalf(first cidr.Key, length int) cidr.Key {
	if length < 64 {
		first.Hi |= 1 << (63 - length)
	} else {
		first.Lo |= 1 << (127 - length)
	}
	return first
}
