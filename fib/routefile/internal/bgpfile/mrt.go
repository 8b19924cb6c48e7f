// Package bgpfile reads what BGP speakers record: MRT files, and their text from
// "bgpdump -m".
package bgpfile

// MRT is RFC 6396, with add-path from RFC 8050. GoBGP decodes the peer index and
// prefixes. The rest is taken apart here, because its parsers lack TABLE_DUMP and
// BGP4MP_ET, lose the next hop of an unabbreviated MP_REACH_NLRI, and make checks
// that are right only for a live session.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/packet/mrt"

	"github.com/hotfib/hotfib/fib/routefile/internal/tables"
	"github.com/hotfib/hotfib/internal/infile"
)

// What a BGP file holds besides the unicast routes that peers sent.
const (
	otherFamilies = "records or attributes that are not IPv4 or IPv6 unicast"
	sentMessages  = "messages that the collector sent"
)

var igpTypes = []mrt.MRTType{mrt.OSPFv2, mrt.ISIS, mrt.ISIS_ET, mrt.OSPFv3, mrt.OSPFv3_ET}

type mrtReader struct {
	*peers
	index    []*mrt.Peer
	fromBIRD bool
	dumps    int
	number   int // of the record
	sessions map[netip.Addr]*session
}

// ReadMRT passes on the changes in an MRT file.
func ReadMRT(f *infile.File, opts Options, emit tables.Sink) error {
	return read(f, opts, emit, func(p *peers) error { return readRecords(f, p) })
}

func readRecords(f *infile.File, p *peers) error {
	r := mrtReader{peers: p, sessions: map[netip.Addr]*session{}}
	var record []byte
	for whole := 0; ; whole++ {
		r.number = whole + 1
		header, err := f.Header(mrt.MRT_COMMON_HEADER_LEN)
		if err == nil {
			record, err = f.ReadRecord(record, mrt.MRT_COMMON_HEADER_LEN+int64(binary.BigEndian.Uint32(header[8:])))
		}
		if err == nil {
			err = r.record(mrt.MRTType(binary.BigEndian.Uint16(record[4:])), binary.BigEndian.Uint16(record[6:]), record[mrt.MRT_COMMON_HEADER_LEN:])
		}
		if err != nil {
			if r.dumps > 1 {
				f.Warnf("the file holds %d table dumps, which are read as one", r.dumps)
			}
			return f.End(err, whole, "record")
		}
	}
}

// blame takes a fault in what a known peer sent.
func (r *mrtReader) blame(peer netip.Addr, fault error) error {
	return r.reject(peer, fault, fmt.Errorf("record %d: %w", r.number, fault))
}

func (r *mrtReader) record(recordType mrt.MRTType, subtype uint16, body []byte) error {
	c := &cursor{data: body}
	switch recordType {
	case mrt.TABLE_DUMP:
		return r.tableDump(subtype, c)
	case mrt.TABLE_DUMPv2:
		return r.tableDumpV2(mrt.MRTSubTypeTableDumpv2(subtype), c)
	case mrt.BGP4MP_ET:
		c.take(4) // microseconds
		fallthrough
	case mrt.BGP4MP:
		return r.bgp4mp(mrt.MRTSubTypeBGP4MP(subtype), c)
	}
	if !slices.Contains(igpTypes, recordType) {
		return fmt.Errorf("MRT type %d is unknown or obsolete", recordType)
	}
	r.omitted["OSPF and IS-IS records"]++
	return nil
}

// tableDump reads one route (RFC 6396, section 4.2).
func (r *mrtReader) tableDump(afi uint16, c *cursor) error {
	c.take(4) // view and sequence number
	prefix := netip.PrefixFrom(c.addr(afi), c.uint8())
	c.take(5) // status and time
	peer := c.addr(afi)
	from := speaker{addr: peer, as: c.uint(2)}
	raw := c.take(c.uint16())
	if err := c.finish(); err != nil {
		return err
	}
	if !prefix.IsValid() {
		return r.blame(peer, errors.New("bad prefix: its length is too great"))
	}
	return r.dumpedPath(from, announcement{prefix: prefix}, raw, 0)
}

// dumpedPath completes a path from its attributes. Place is its place in its record.
func (r *mrtReader) dumpedPath(from speaker, a announcement, raw []byte, place int) error {
	attrs, err := splitAttributes(raw)
	if err == nil {
		a.nextHop, err = attrs.dumpedNextHop(a.prefix)
	}
	if err != nil {
		return r.blame(from.addr, err)
	}
	a.dumped, a.merit = true, attrs.merit(from)
	if r.fromBIRD {
		a.merit.place = uint16(place)
	}
	return r.announce(from, a)
}

func (r *mrtReader) tableDumpV2(subtype mrt.MRTSubTypeTableDumpv2, c *cursor) error {
	switch subtype {
	case mrt.PEER_INDEX_TABLE:
		message, err := mrt.ParseBody(c.data, &mrt.MRTHeader{Type: mrt.TABLE_DUMPv2, SubType: uint16(subtype)})
		if err != nil {
			return err
		}
		index := message.Body.(*mrt.PeerIndexTable)
		r.index = index.Peers
		// BIRD names its table, and stands for its own routes as the peer "::".
		r.fromBIRD = index.ViewName != "" && len(r.index) > 0 && r.index[0].IpAddress == netip.IPv6Unspecified()
		r.dumps++
		r.startDump()
		return nil
	case mrt.GEO_PEER_TABLE:
		return nil
	case mrt.RIB_IPV4_UNICAST, mrt.RIB_IPV4_UNICAST_ADDPATH:
		c.take(4) // sequence number
		return r.ribEntries(c, c.nlri(bgp.RF_IPv4_UC), 0, subtype == mrt.RIB_IPV4_UNICAST_ADDPATH, false)
	case mrt.RIB_IPV6_UNICAST, mrt.RIB_IPV6_UNICAST_ADDPATH:
		c.take(4)
		return r.ribEntries(c, c.nlri(bgp.RF_IPv6_UC), 0, subtype == mrt.RIB_IPV6_UNICAST_ADDPATH, false)
	case mrt.RIB_GENERIC, mrt.RIB_GENERIC_ADDPATH:
		c.take(4)
		if family := c.family(); isUnicast(family) {
			// Here the path identifier is in the NLRI (RFC 8050, section 4.2).
			addPath := subtype == mrt.RIB_GENERIC_ADDPATH
			id := c.pathID(addPath)
			return r.ribEntries(c, c.nlri(family), id, false, addPath)
		}
	case mrt.RIB_IPV4_MULTICAST, mrt.RIB_IPV4_MULTICAST_ADDPATH, mrt.RIB_IPV6_MULTICAST, mrt.RIB_IPV6_MULTICAST_ADDPATH:
	default:
		return fmt.Errorf("TABLE_DUMP_V2 subtype %d is unknown", subtype)
	}
	r.omitted[otherFamilies]++
	return c.err
}

// ribEntries reads all peers' paths for prefix (RFC 6396, section 4.3.4).
func (r *mrtReader) ribEntries(c *cursor, prefix netip.Prefix, sharedID uint32, ownIDs, hasSharedID bool) error {
	for place := range c.uint16() {
		peer := c.uint16()
		c.take(4) // time
		id := sharedID | c.pathID(ownIDs)
		raw := c.take(c.uint16())
		if c.err != nil {
			return c.err
		}
		if peer >= len(r.index) {
			return fmt.Errorf("peer %d is not in the peer index, which has %d", peer, len(r.index))
		}
		from := speaker{addr: r.index[peer].IpAddress, id: r.index[peer].BgpId, as: r.index[peer].AS, as4: true}
		if err := r.dumpedPath(from, announcement{prefix: prefix, id: id, addPath: ownIDs || hasSharedID}, raw, place); err != nil {
			return err
		}
	}
	return c.finish()
}

// bgp4mp reads a state change or a BGP message (RFC 6396, section 4.4).
func (r *mrtReader) bgp4mp(subtype mrt.MRTSubTypeBGP4MP, c *cursor) error {
	var from speaker
	switch subtype {
	case mrt.STATE_CHANGE, mrt.MESSAGE, mrt.MESSAGE_ADDPATH:
		from.as, from.localAS = c.uint(2), c.uint(2)
	case mrt.STATE_CHANGE_AS4, mrt.MESSAGE_AS4, mrt.MESSAGE_AS4_ADDPATH:
		from.as, from.localAS, from.as4 = c.uint(4), c.uint(4), true
	case mrt.MESSAGE_LOCAL, mrt.MESSAGE_AS4_LOCAL, mrt.MESSAGE_LOCAL_ADDPATH, mrt.MESSAGE_AS4_LOCAL_ADDPATH:
		r.omitted[sentMessages]++
		return nil
	default:
		return fmt.Errorf("BGP4MP subtype %d is unknown or obsolete", subtype)
	}
	c.take(2) // interface
	isStateChange := subtype == mrt.STATE_CHANGE || subtype == mrt.STATE_CHANGE_AS4
	if isStateChange && len(c.data) <= 6 {
		r.omitted["state changes that name no peer"]++
		return c.err
	}
	afi := uint16(c.uint16())
	from.addr = c.addr(afi)
	c.addr(afi)
	if c.err != nil {
		return c.err
	}
	if !isStateChange {
		return r.message(from, c, subtype == mrt.MESSAGE_ADDPATH || subtype == mrt.MESSAGE_AS4_ADDPATH)
	}
	before, after := c.uint16(), c.uint16()
	if err := c.finish(); err != nil {
		return r.blame(from.addr, err)
	}
	return r.changeState(from.addr, before, after)
}
