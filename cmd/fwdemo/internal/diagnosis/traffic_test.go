package diagnosis

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/hotfib/hotfib/ebpf"
)

func tallyOf(packets map[string]uint64, before uint64) tally {
	t := tally{hits: before + packets["hit"]}
	for _, r := range []ebpf.Reason{
		{Name: "no_entry", Result: "miss", Transit: true}, {Name: "bypass", Result: "miss", Transit: true},
		{Name: "entry", Result: "punt", Transit: true}, {Name: "mtu", Result: "punt", Transit: true},
		{Name: "options", Result: "pass", Transit: true}, {Name: "not_ip", Result: "pass"},
	} {
		r.Packets = before + packets[r.Name]
		t.reasons = append(t.reasons, r)
	}
	return t
}

func TestJudge(t *testing.T) {
	type counts = map[string]uint64
	for name, c := range map[string]struct {
		packets  counts
		hopeless float64
		want     complaint
	}{
		"all hit":                      {counts{"hit": 100}, 0, complaint{}},
		"half is not most":             {counts{"hit": 50, "mtu": 50}, 0, complaint{}},
		"reasons add up":               {counts{"hit": 40, "mtu": 25, "options": 35}, 0, complaint{reason: "options", share: 0.6}},
		"the host's own do not count":  {counts{"hit": 20, "not_ip": 900}, 0, complaint{}},
		"what is not cached yet can":   {counts{"no_entry": 100}, 0.25, complaint{}},
		"routes that never can":        {counts{"no_entry": 50, "entry": 40, "mtu": 10}, 0.75, complaint{reason: byRoute, share: 0.85}},
		"samples that are out of date": {counts{"hit": 100}, 1, complaint{}},
		"a bypass has its own line":    {counts{"bypass": 100}, 1, complaint{}},
	} {
		got, ok := judge(tallyOf(nil, 1000), tallyOf(c.packets, 1000), c.hopeless)
		assert.True(t, ok, name)
		assert.Equal(t, c.want, got, name)
	}
	_, ok := judge(tally{}, tallyOf(counts{"mtu": minPackets - 1, "not_ip": 900}, 0), 0)
	assert.False(t, ok, "too few packets")
}
