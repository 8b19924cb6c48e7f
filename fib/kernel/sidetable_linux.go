package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// Of a table that a policy rule names, the mirror needs to know only whether it
// is empty. A dump cannot be cut short and such a table may be huge, so one of
// its routes is kept as a witness, and it is dumped only if that may be gone.

type tableID struct {
	family uint8
	number uint32
}

type sideTable struct {
	witness   string // the prefix of a route, or "" if the table is empty
	doubted   bool   // the witness may be gone
	restUntil time.Time
}

type sideTables map[tableID]*sideTable

// witnessOf returns the table and the prefix of a route message.
func witnessOf(b []byte) (id tableID, witness string, ok bool) {
	if len(b) < unix.SizeofRtMsg || nlsock.Uint32At(b, rtmFlags)&unix.RTM_F_CLONED != 0 {
		return id, "", false
	}
	attrs := b[unix.SizeofRtMsg:]
	id = tableID{b[rtmFamily], nlsock.Uint32At(nlsock.Attribute(attrs, unix.RTA_TABLE), 0)}
	return id, string(b[rtmDstLen:rtmDstLen+1]) + string(nlsock.Attribute(attrs, unix.RTA_DST)), true
}

// follow takes in a route event, and reports whether a table has got its first route.
func (t sideTables) follow(m nlsock.Message) bool {
	id, witness, ok := witnessOf(m.Body)
	switch table := t[id]; {
	case !ok || table == nil:
	case m.Kind == unix.RTM_DELROUTE:
		table.doubted = table.doubted || witness == table.witness
	case table.witness == "":
		table.witness = witness
		return true
	}
	return false
}

// doubt is for when routes may have gone without an event.
func (t sideTables) doubt() {
	for _, table := range t {
		table.doubted = table.witness != ""
	}
}

func (t *sideTable) due() bool { return t.doubted && !time.Now().Before(t.restUntil) }

func (t sideTables) due() bool {
	for _, table := range t {
		if table.due() {
			return true
		}
	}
	return false
}

// read dumps the table.
func (t *sideTable) read(s *nlsock.Socket, id tableID) error {
	const large, restFactor = 1000, 20
	if err := barrier(s); err != nil {
		return err
	}
	header := make([]byte, unix.SizeofRtMsg)
	header[rtmFamily] = id.family
	request := nlsock.AppendAttribute(header, unix.RTA_TABLE, binary.NativeEndian.AppendUint32(nil, id.number))
	start, routes := time.Now(), 0
	*t = sideTable{}
	err := s.Do(nlsock.Request{Kind: unix.RTM_GETROUTE, Dump: true, Body: request, Each: func(m nlsock.Message) {
		if of, witness, ok := witnessOf(m.Body); ok && of == id {
			t.witness = witness
			routes++
		}
	}})
	if routes > large {
		t.restUntil = time.Now().Add(restFactor * time.Since(start))
	}
	// A table is made with its first route, and any route proves it not empty.
	if err != nil && !errors.Is(err, unix.ENOENT) && routes == 0 {
		return fmt.Errorf("reading table %d: %w", id.number, err)
	}
	return nil
}
