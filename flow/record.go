package flow

import (
	"cmp"
	"net/netip"

	"github.com/netsampler/goflow2/v2/decoders/netflow"

	"github.com/hotfib/hotfib/internal/packet"
)

// role is what a field of NetFlow 9 or IPFIX means here.
type role uint16

const (
	unused role = iota
	dst4
	dst6
	src4
	src6
	frameSection
	ipSection
	frameSize
	deltaPackets
	totalPackets
	postPackets
	deltaBytes
	totalBytes
	postBytes
	frameBytes
	reversePackets
	reverseTotalPackets
	reverseBytes
	reverseTotalBytes
	samplerID
	inputID
	templateID
	interval
	randomInterval
	packetInterval
	packetSpace
	sampleSize
	population
	probability
	roles
)

// The roles by number in IANA's registry, which NetFlow 9 shares.
var (
	fieldRoles = map[uint16]role{
		12: dst4, 28: dst6, 8: src4, 27: src6,
		315: frameSection, 104: frameSection, 313: ipSection, 312: frameSize,
		2: deltaPackets, 298: deltaPackets, 86: totalPackets, 24: postPackets,
		1: deltaBytes, 231: deltaBytes, 85: totalBytes, 23: postBytes, 352: frameBytes,
		299: reversePackets, 232: reverseBytes,
		48: samplerID, 302: samplerID, 10: inputID, 145: templateID,
		34: interval, 50: randomInterval, 305: packetInterval, 306: packetSpace, 309: sampleSize, 310: population, 311: probability,
	}
	reverseRoles = map[uint16]role{2: reversePackets, 86: reverseTotalPackets, 1: reverseBytes, 85: reverseTotalBytes}
	scopeRoles   = map[uint16]role{2: inputID, 5: templateID} // NetFlow 9 numbers its scopes apart
)

func roleOf(field netflow.Field, scope bool) role {
	const reverseEnterprise = 29305 // RFC 5103
	switch {
	case scope:
		return scopeRoles[field.Type]
	case !field.PenProvided:
		return fieldRoles[field.Type]
	case field.Pen == reverseEnterprise:
		return reverseRoles[field.Type&0x7fff]
	}
	return unused
}

// record holds the value of each role, and nil for those that it lacks.
type record [roles][]byte

// number returns the first of the roles' values that is not zero.
func (r *record) number(roles ...role) (n uint64) {
	for _, role := range roles {
		if len(r[role]) > 8 {
			continue
		}
		for _, b := range r[role] {
			n = n<<8 | uint64(b)
		}
		if n != 0 {
			break
		}
	}
	return n
}

// addr picks from two families, since one template may serve both.
func (r *record) addr(v4, v6 role) netip.Addr {
	addr, _ := netip.AddrFromSlice(r[v4])
	if !addr.IsValid() || addr.IsUnspecified() {
		addr, _ = netip.AddrFromSlice(r[v6])
	}
	return addr
}

// section returns the packet of which the record holds the start, or nil.
func (r *record) section() packet.IP {
	ip, err := packet.Ethernet(r[frameSection])
	if err != nil {
		ip, _ = packet.Raw(r[ipSection])
	}
	return ip
}

func (d *decoder) flowRecord(r *record, template uint16) error {
	dst := r.addr(dst4, dst6)
	packets := r.number(deltaPackets, postPackets)
	bytes := r.number(deltaBytes, postBytes, frameBytes)
	// Totals repeat what earlier records of the flow said, so they are a last resort.
	if r[deltaPackets] == nil && r[postPackets] == nil {
		packets = r.number(totalPackets)
		if r[totalPackets] == nil {
			packets = 1 // a report of one packet
		}
	}
	if r[deltaBytes] == nil {
		bytes = cmp.Or(bytes, r.number(totalBytes, frameSize))
	}
	if ip := r.section(); ip != nil && !dst.IsValid() {
		dst, bytes = ip.Dst(), cmp.Or(bytes, uint64(ip.Len()))
	}
	rate := d.rateOf(r, template)
	if err := d.add(dst, packets, bytes, rate); err != nil {
		return err
	}

	packets, bytes = r.number(reversePackets), r.number(reverseBytes)
	if r[reversePackets] == nil && r[reverseBytes] == nil {
		packets, bytes = r.number(reverseTotalPackets), r.number(reverseTotalBytes)
	}
	if d.config.Reverse {
		return d.add(r.addr(src4, src6), packets, bytes, rate)
	}
	back, err := d.scale(packets, bytes, rate)
	d.reverse += uint64(back.Packets)
	return err
}
