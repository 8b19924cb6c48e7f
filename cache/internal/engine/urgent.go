package engine

// shield is a punt to be cut out of a held hit, so that the hit may keep the rest
// of its addresses.
type shield struct{ outer, punt span }

// doubt finds the held hits that would be wrong in a region, given what
// locate says of it. Beside a write to those entries, that has to wait.
func (e *Engine) doubt(r region, outer, top *node) {
	for n := outer; n != nil; n = n.parent {
		if n.busy {
			e.doubts = append(e.doubts, r)
			return
		}
	}
	for n := range top.subtree() {
		if n.busy {
			e.doubts = append(e.doubts, r)
			return
		}
		if !n.stale && e.wrong(n, held, r) {
			e.threaten(n)
		}
	}
	n := outer.nearest(held)
	if n == nil || n.stale || !e.wrong(n, held, r) {
		return
	}
	// A wounded entry is not worth a shield, and only the shield of a lone change is worth a batch.
	if over, ok := e.room.widen(r.span, n.span); ok && r.alone && n.wound == 0 && e.shield == nil && !e.room.Disjoint {
		e.shield = &shield{n.span, over}
	} else {
		e.threaten(n)
	}
}

func (e *Engine) threaten(n *node) {
	n.stale, e.threats = true, append(e.threats, n.span)
}

func (e *Engine) threatened(s span) bool {
	n := e.find(s)
	return n != nil && n.stale
}

func (e *Engine) shieldNeeded() bool {
	over := e.find(e.shield.punt)
	return e.find(e.shield.outer).hits(held) && (over == nil || !over.on[held].present)
}

// dropShield lets the whole hit miss instead.
func (e *Engine) dropShield() {
	if e.shield != nil && e.shieldNeeded() {
		e.threaten(e.find(e.shield.outer))
	}
	e.shield = nil
}

// urgent returns writes that stop held hits from becoming wrong.
func (e *Engine) urgent(limit int) (writes []write) {
	doubts := e.doubts
	e.doubts = nil
	for _, r := range doubts {
		outer, top := e.locate(r.span)
		e.doubt(r, outer, top)
	}
	e.dropMet()
	for i := len(e.threats) - 1; i >= 0 && len(writes) < limit; i-- {
		if e.threatened(e.threats[i]) {
			writes = append(writes, write{e.threats[i], e.missState()})
		}
	}
	if len(writes) > 0 || e.shield == nil {
		return writes
	}
	family, over := e.room.excessWith(e.use[held].slots, e.shield.punt.family)
	if !over {
		return []write{{e.shield.punt, punt}}
	}
	if victim := e.takeSpare(family); victim != nil {
		e.requeue(victim)
		// Around the shield, the held entries are still wrong.
		if !victim.overlaps(e.shield.punt) {
			return []write{{victim.span, absent}}
		}
	}
	e.dropShield()
	return e.urgent(limit)
}
