package traffic

// A capture of all interfaces sees a forwarded packet come in and go out, and
// again on each bridge, bond or VLAN device. Equal packets are not rare, so equal
// alone is not enough: a packet counts as often as the place that saw it most.

import (
	"encoding/binary"
	"net/netip"
	"time"
)

const (
	// A packet is remembered for so many others, and for so long.
	twinPackets = 1 << 14
	twinTime    = 10 * time.Second
	// stackedTime is how long a packet takes from a port to its bridge or bond.
	stackedTime = 100 * time.Microsecond
	maxPlaces   = 8
)

// identity is what forwarding leaves of a packet as it was.
type identity struct {
	src, dst       netip.Addr
	id, device     uint32
	length, offset uint16
	protocol       byte
	start          [20]byte // of the payload, with its checksum
}

type place struct {
	device   uint32
	outgoing bool
}

type sightings struct {
	device  uint32 // of the first
	ttl     byte   // the same
	last    time.Time
	counted int
	places  []placeCount
}

type placeCount struct {
	place
	count int
	last  time.Time
}

// twins remembers recent packets, in two generations.
type twins struct{ young, old map[identity]*sightings }

// seenBefore reports whether f is another sighting of a packet that has counted.
func (t *twins) seenBefore(f frame) bool {
	isCooked := f.link == linkCooked || f.link == linkCooked2
	if !isCooked && !f.manyDevices {
		return false
	}
	load := f.ip.Payload()
	id := identity{src: f.ip.Src(), dst: f.ip.Dst(), id: load.ID, length: uint16(load.Len), offset: uint16(load.Offset), protocol: load.Protocol}
	copy(id.start[:], load.Data)
	if isCooked {
		id.device = f.device + 1
	}
	s := t.find(id, f)

	const outgoing = 4
	var at place
	switch f.link {
	case linkCooked:
		at.outgoing = f.data[1] == outgoing
	case linkCooked2:
		at = place{binary.BigEndian.Uint32(f.data[4:]), f.data[10] == outgoing}
	default: // the interfaces may be of unrelated captures, so the packet must show that it was routed
		at.outgoing = f.device != s.device && (f.ip.TTL() == s.ttl-1 || f.ip.TTL() == s.ttl+1)
	}
	here := s.at(at)
	// The older header names no device. Only time tells a port from its bridge,
	// and only of packets that their sender has numbered.
	if since := f.time.Sub(here.last); f.link == linkCooked && id.id != 0 && since > 0 && since < stackedTime {
		return true
	}
	here.count, here.last = here.count+1, f.time
	if here.count <= s.counted {
		return true
	}
	s.counted++
	return false
}

func (t *twins) find(id identity, f frame) *sightings {
	if t.young == nil || len(t.young) == twinPackets {
		t.young, t.old = map[identity]*sightings{}, t.young
	}
	s := t.young[id]
	if s == nil {
		s = t.old[id]
	}
	if s == nil || f.time.Sub(s.last).Abs() > twinTime {
		s = &sightings{device: f.device, ttl: f.ip.TTL()}
	}
	s.last, t.young[id] = f.time, s
	return s
}

// at returns the count of a place. The last of too many stands for the rest.
func (s *sightings) at(p place) *placeCount {
	for i := range s.places {
		if s.places[i].place == p || i == maxPlaces-1 {
			return &s.places[i]
		}
	}
	s.places = append(s.places, placeCount{place: p})
	return &s.places[len(s.places)-1]
}
