package cache

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hotfib/hotfib/cache/internal/engine"
)

const (
	// A batch should take about a slice, since a route change may have to wait
	// for it. Only the lease waits for the route change's own batches.
	slice       = 16 * time.Millisecond
	repairSlice = 100 * time.Millisecond

	firstBatch, maxBatch = 8, 1024
)

// stride sizes batches by how long they take.
type stride struct {
	size           int
	slice, fastest time.Duration
}

// adjust learns from a batch. If a call costs much whatever its size, short
// batches would gain nothing, so the slice is never below twice the fastest.
func (s *stride) adjust(writes int, took time.Duration) {
	if s.fastest == 0 || took < s.fastest {
		s.fastest = took
	}
	switch {
	case took > max(s.slice, 2*s.fastest-s.fastest/4):
		s.size = max(s.size/2, 1)
	case writes == s.size && took <= max(s.slice/2, s.fastest+s.fastest/4):
		s.size = min(2*s.size, maxBatch)
	}
}

// drive writes batches until the lanes up to the given one are empty. Others take
// their turns in between, and may do some of the work. It returns its writes in
// that lane, and stops at budget of them unless that is zero. An error of the
// backend's has been contained as far as possible, but not reported.
func (c *Cache) drive(ctx context.Context, lane engine.Lane, budget int) (writes int, err error) {
	stride := stride{size: firstBatch, slice: repairSlice}
	if lane == engine.Plan {
		stride.slice = slice
	}
	for budget == 0 || writes < budget {
		c.mu.Lock()
		pending, changing := c.engine.Pending(lane), c.engine.Changing()
		c.mu.Unlock()
		if !pending {
			break
		}
		if changing && lane == engine.Plan && stride.fastest > slice/16 {
			time.Sleep(slice) // the change is about to need the slow backend again
		}
		limit := stride.size
		if budget > 0 {
			limit = min(limit, budget-writes)
		}
		results := make(chan stepResult, 1)
		err := c.writer.do(ctx, grace, func() error {
			result, err := c.step(lane, limit)
			results <- result
			return err
		})
		if err != nil {
			return writes, err
		}
		result := <-results
		if result.lane == lane {
			writes += result.written
		}
		if result.written > 0 {
			stride.adjust(result.written, result.took)
		}
	}
	return writes, nil
}

type stepResult struct {
	lane    engine.Lane
	written int
	took    time.Duration
}

// step writes one batch, in the writer's turn.
func (c *Cache) step(lane engine.Lane, limit int) (result stepResult, err error) {
	if c.attached.Err() != nil {
		return result, ErrClosed
	}
	var batch engine.Batch
	c.locked(func() { batch = c.engine.Next(lane, limit) })
	if batch.Len() == 0 {
		return result, nil
	}
	err = errExited
	defer func() {
		if err != nil {
			err = errors.Join(err, c.fail(err))
		} else if c.attached.Err() != nil {
			err = errors.Join(ErrClosed, c.setBypass(true)) // Close has given up on this very batch
		}
	}()
	start := time.Now()
	written, refusal, failure := c.write(batch)
	result = stepResult{batch.Lane, written, time.Since(start)}
	c.status.update(func(s *Stats) {
		s.Writes += uint64(written)
		if refusal != nil {
			s.Refusals++
		}
	})
	if failure != nil {
		return result, failure
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.engine.Done(written) {
		return result, fmt.Errorf("%w, for an entry that needs none", refusal)
	}
	c.publishSize()
	return result, nil
}

// write makes a batch and its barrier. A refusal is an [ErrNoRoom].
func (c *Cache) write(batch engine.Batch) (written int, refusal, err error) {
	name, size := "put", batch.Len()
	method := func() (int, error) { return c.backend.Put(batch.Puts) }
	if len(batch.Deletes) > 0 {
		name, method = "delete", func() (int, error) { return c.backend.Delete(batch.Deletes) }
	}
	err = c.writer.call(name, size, func() (err error) {
		written, err = method()
		if err == nil && written != size {
			err = errors.New("the backend gave no reason")
		}
		if err != nil {
			return fmt.Errorf("stopped after %d of %d entries: %w", written, size, err)
		}
		return nil
	})
	if errors.Is(err, ErrNoRoom) && written >= 0 && written < size {
		refusal, err = err, nil
	}
	if err == nil && written > 0 {
		err = c.writer.call("barrier", 0, c.backend.Barrier)
	}
	return min(max(written, 0), size), refusal, err
}
