package flow

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/netsampler/goflow2/v2/decoders/sflow"

	"github.com/hotfib/hotfib/internal/packet"
)

// The lists of an sFlow datagram are walked here, and goflow2 decodes only the
// records that hold a destination. Its own walk allocates as many records as an
// expanded sample claims, takes a cut list for a whole one, and gives up at a
// vendor's sample or at a router record without a next hop.

var errSFlowCut = errors.New("an sFlow length or count runs past the end")

func (d *decoder) sFlow(datagram []byte) error {
	if version := binary.BigEndian.Uint32(datagram); version != 5 {
		return fmt.Errorf("sFlow %d is not read: export version 5", version)
	}
	if len(datagram) < 8 {
		return errSFlowCut
	}
	agentType := binary.BigEndian.Uint32(datagram[4:])
	if agentType > 2 {
		return fmt.Errorf("the sFlow agent's address has the unknown type %d", agentType)
	}
	agentLen := [...]int{0, 4, 16}[agentType]
	return eachOpaque(packet.Skip(datagram, 20+agentLen), func(format uint32, sample []byte) error {
		switch format {
		case sflow.SAMPLE_FORMAT_FLOW:
			return d.flowSample(sample, 8, 28)
		case sflow.SAMPLE_FORMAT_EXPANDED_FLOW:
			return d.flowSample(sample, 12, 40)
		}
		return nil // counters, drops and vendors' own
	})
}

// eachOpaque walks a count, and then that many of a format, a length and a body.
func eachOpaque(list []byte, visit func(format uint32, body []byte) error) error {
	if len(list) < 4 {
		return errSFlowCut
	}
	count, list := binary.BigEndian.Uint32(list), list[4:]
	for range count {
		if len(list) < 8 || uint64(binary.BigEndian.Uint32(list[4:])) > uint64(len(list)-8) {
			return errSFlowCut
		}
		end := 8 + int(binary.BigEndian.Uint32(list[4:]))
		if err := visit(binary.BigEndian.Uint32(list), list[8:end]); err != nil {
			return err
		}
		list = list[end:]
	}
	return nil
}

// flowSample takes the offsets of the sample's rate and of its list of records.
func (d *decoder) flowSample(sample []byte, rateAt, recordsAt int) error {
	var dst netip.Addr
	var length uint32
	err := eachOpaque(packet.Skip(sample, recordsAt), func(format uint32, body []byte) error {
		if format != sflow.FLOW_TYPE_RAW && format != sflow.FLOW_TYPE_IPV4 && format != sflow.FLOW_TYPE_IPV6 {
			return nil
		}
		record, err := sflow.DecodeFlowRecord(&sflow.RecordHeader{DataFormat: format}, bytes.NewBuffer(body))
		if err != nil {
			return errSFlowCut
		}
		var summary sflow.SampledIPBase
		switch data := record.Data.(type) {
		case sflow.SampledHeader:
			if ip, err := sampledPacket(data); err == nil {
				dst, length = ip.Dst(), data.FrameLength
			}
		case sflow.SampledIPv4:
			summary = data.SampledIPBase
		case sflow.SampledIPv6:
			summary = data.SampledIPBase
		}
		if addr, ok := netip.AddrFromSlice(summary.DstIP); ok && !dst.IsValid() {
			dst, length = addr, summary.Length
		}
		return nil
	})
	if err != nil {
		return err
	}
	return d.add(dst, 1, uint64(length), float64(binary.BigEndian.Uint32(sample[rateAt:])))
}

func sampledPacket(h sflow.SampledHeader) (packet.IP, error) {
	const ethernet, ppp, ipv4, ipv6, mpls, pos = 1, 7, 11, 12, 13, 14
	// What goflow2 calls the original length is that of the header, less padding.
	header := h.HeaderData[:min(uint64(h.OriginalLength), uint64(len(h.HeaderData)))]
	switch h.Protocol {
	case ethernet:
		return packet.Ethernet(header)
	case ppp, pos:
		return packet.PPP(header)
	case ipv4, ipv6:
		return packet.Raw(header)
	case mpls:
		return packet.MPLS(header)
	}
	return nil, packet.ErrNotIP
}
