package cache

import (
	"net/netip"

	"github.com/hotfib/hotfib/fib"
)

// Lookup returns the table's action for addr: from the backend if that hits,
// and otherwise from the table. It counts the packet and samples it as demand.
// It neither waits nor allocates.
func (c *Cache) Lookup(addr netip.Addr) (fib.Action, bool) {
	action, result := c.match(addr)
	counter := &c.counters.stripe().results[result]
	if weight := c.counters.weight(counter, counter.packets.Add(1)); weight != 0 {
		c.sample(addr, weight)
	}
	if result == Hit {
		return action, true
	}
	return c.table.Lookup(addr)
}

// LookupBatch looks up addrs[i] into actions[i] and found[i], for as many
// addresses as all three slices have room for. It is faster than a loop.
func (c *Cache) LookupBatch(addrs []netip.Addr, actions []fib.Action, found []bool) {
	size := min(len(addrs), len(actions), len(found))
	for start := 0; start < size; start += batchSize {
		end := min(start+batchSize, size)
		c.lookupBatch(addrs[start:end], actions[start:end], found[start:end])
	}
}

// LookupBatch4 is [Cache.LookupBatch] for IPv4 addresses as they are in a packet.
func (c *Cache) LookupBatch4(addrs [][4]byte, actions []fib.Action, found []bool) {
	var batch [batchSize]netip.Addr
	size := min(len(addrs), len(actions), len(found))
	for start := 0; start < size; start += batchSize {
		end := min(start+batchSize, size)
		for i, raw := range addrs[start:end] {
			batch[i] = netip.AddrFrom4(raw)
		}
		c.lookupBatch(batch[:end-start], actions[start:end], found[start:end])
	}
}

// LookupBatch6 is [Cache.LookupBatch4] for IPv6. An IPv4-mapped address is IPv4.
func (c *Cache) LookupBatch6(addrs [][16]byte, actions []fib.Action, found []bool) {
	var batch [batchSize]netip.Addr
	size := min(len(addrs), len(actions), len(found))
	for start := 0; start < size; start += batchSize {
		end := min(start+batchSize, size)
		for i, raw := range addrs[start:end] {
			batch[i] = netip.AddrFrom16(raw)
		}
		c.lookupBatch(batch[:end-start], actions[start:end], found[start:end])
	}
}

const batchSize = 64

func (c *Cache) lookupBatch(addrs []netip.Addr, actions []fib.Action, found []bool) {
	// The packets of each result, by their index in the batch.
	var packets [Hit + 1][batchSize]uint8
	var counts [Hit + 1]int
	for i, addr := range addrs {
		var result Result
		actions[i], result = c.match(addr)
		found[i] = true
		packets[result][counts[result]] = uint8(i)
		counts[result]++
	}

	stripe := c.counters.stripe()
	for result, count := range counts {
		if count == 0 {
			continue
		}
		counter := &stripe.results[result]
		n := counter.packets.Add(uint64(count)) - uint64(count)
		for _, i := range packets[result][:count] {
			n++
			if weight := c.counters.weight(counter, n); weight != 0 {
				c.sample(addrs[i], weight)
			}
		}
	}

	var (
		slowAddrs   [batchSize]netip.Addr
		slowActions [batchSize]fib.Action
		slowFound   [batchSize]bool
	)
	slow := append(packets[Miss][:counts[Miss]], packets[Punt][:counts[Punt]]...)
	for j, i := range slow {
		slowAddrs[j] = addrs[i]
	}
	c.table.LookupBatch(slowAddrs[:len(slow)], slowActions[:], slowFound[:])
	for j, i := range slow {
		actions[i], found[i] = slowActions[j], slowFound[j]
	}
}

func (c *Cache) match(addr netip.Addr) (fib.Action, Result) {
	if c.matcher != nil && !c.off.Load() {
		if action, result := c.matcher.Match(addr); result <= Hit {
			return action, result
		}
	}
	return fib.Action{}, Miss
}

// Record adds to the demand for addr, for traffic that the cache does not see
// itself, such as that of a flow collector. The weight is in packets, or in
// whatever unit all demand uses. It ignores an invalid address.
func (c *Cache) Record(addr netip.Addr, weight uint64) { c.record(addr, weight, true) }

// sample is Record for a lookup, which would rather lose the sample than wait.
func (c *Cache) sample(addr netip.Addr, weight uint64) {
	if !c.record(addr, weight, false) {
		c.counters.stripe().dropped.Add(1)
	}
}

func (c *Cache) record(addr netip.Addr, weight uint64, mayWait bool) bool {
	if !addr.IsValid() || weight == 0 {
		return true
	}
	to := destinationOf(addr)
	known, ok := c.demand.add(to, weight, mayWait)
	c.recent.add(to, weight, known, mayWait)
	return ok
}
