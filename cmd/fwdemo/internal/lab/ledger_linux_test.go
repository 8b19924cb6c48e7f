package lab

import (
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestLedger(t *testing.T) {
	flow := pingFlow(streamAddr(1))
	deliver := func(l *ledger) {
		l.see(0, flow, 1)
		l.accept(0)
	}
	for name, c := range map[string]struct {
		events      func(*ledger)
		delivered   int
		lost, wrong string
	}{
		"delivered":           {events: deliver, delivered: 1},
		"accepted, then seen": {events: func(l *ledger) { l.accept(0); l.see(0, flow, 2) }, delivered: 1},
		"never seen":          {events: func(*ledger) {}, lost: "1 lost, the first a packet to 243.1.0.1"},
		"never accepted":      {events: func(l *ledger) { l.see(0, flow, 1) }, lost: "seen there: true"},
		"at another sink":     {events: func(l *ledger) { l.see(0, flow, 3); l.accept(0) }, wrong: "for sink1 or sink2 reached sink3"},
		"changed on the way":  {events: func(l *ledger) { l.see(0, udpFlow(streamAddr(1)), 1) }, wrong: "reached sink1 as"},
		"twice":               {events: func(l *ledger) { deliver(l); l.see(0, flow, 2) }, delivered: 1, wrong: "arrived twice"},
		"answered twice":      {events: func(l *ledger) { deliver(l); l.accept(0) }, delivered: 1, wrong: "answered twice"},
		"never sent":          {events: func(l *ledger) { deliver(l); l.see(1, flow, 1) }, delivered: 1, wrong: "never sent"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				expect := func(err error, text string) {
					if text == "" {
						assert.NoError(t, err)
					} else {
						assert.ErrorContains(t, err, text)
					}
				}
				l := newLedger()
				_, err := l.open(t.Context(), flow, via(1, 2))
				require.NoError(t, err)
				c.events(l)
				expect(l.wait(t.Context(), 0), c.lost)
				tally, err := l.result()
				expect(err, c.wrong)
				assert.Equal(t, c.delivered, tally.Delivered)
			})
		})
	}
}
