package flow

import "math"

// rate returns the sampling rate that the record states, or 0.
func (r *record) rate() float64 {
	number := func(role role) float64 { return float64(r.number(role)) }
	var rate float64
	switch {
	case number(packetInterval) > 0 && r[packetSpace] != nil: // so many are taken, then so many are not
		rate = (number(packetInterval) + number(packetSpace)) / number(packetInterval)
	case number(sampleSize) > 0 && number(population) > 0:
		rate = number(population) / number(sampleSize)
	case r.number(randomInterval, interval, packetInterval) > 0:
		rate = float64(r.number(randomInterval, interval, packetInterval))
	case len(r[probability]) == 8:
		rate = 1 / math.Float64frombits(r.number(probability))
	case len(r[probability]) == 4:
		rate = 1 / float64(math.Float32frombits(uint32(r.number(probability))))
	}
	if rate >= 1 && rate <= math.MaxUint32 {
		return rate
	}
	return 0
}

// learnRate keeps the rate of an options record for what the record names.
func (d *decoder) learnRate(r *record) {
	value := entry{rate: r.rate()}
	if value.rate == 0 {
		return
	}
	if r[samplerID] != nil {
		d.keep(ofSampler, r.number(samplerID), value)
	}
	switch {
	case r.number(inputID) != 0:
		d.keep(ofInput, r.number(inputID), value)
	case r.number(templateID) != 0:
		d.keep(ofRecords, r.number(templateID), value)
	case r[samplerID] == nil:
		d.keep(ofDomain, 0, value)
	}
	d.keep(ofLatest, 0, value)
}

// rateOf returns the rate of a flow record, or 0 if none is known.
func (d *decoder) rateOf(r *record, template uint16) float64 {
	if rate := r.rate(); rate != 0 {
		return rate
	}
	var found *entry
	try := func(applies bool, what kind, id uint64) {
		if found == nil && applies {
			found = d.find(what, id)
		}
	}
	try(r[samplerID] != nil, ofSampler, r.number(samplerID))
	try(r[inputID] != nil, ofInput, r.number(inputID))
	try(true, ofRecords, uint64(template))
	try(true, ofDomain, 0)
	// Exporters with one sampler often name it in their options alone.
	try(r[samplerID] == nil, ofLatest, 0)
	if found == nil {
		return 0
	}
	return found.rate
}
