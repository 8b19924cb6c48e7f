package flow

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/netsampler/goflow2/v2/decoders/netflowlegacy"
)

func (d *decoder) netFlow5(datagram []byte) error {
	// goflow2 would make up the records that are missing.
	if count := int(binary.BigEndian.Uint16(datagram[2:])); len(datagram) < 24+48*count {
		return fmt.Errorf("%d NetFlow 5 records do not fit %d bytes", count, len(datagram))
	}
	var message netflowlegacy.PacketNetFlowV5
	if err := netflowlegacy.DecodeMessageVersion(bytes.NewBuffer(datagram), &message); err != nil {
		return err
	}
	rate := float64(message.SamplingInterval & 0x3fff) // the top two bits are the mode
	for _, record := range message.Records {
		var dst [4]byte
		binary.BigEndian.PutUint32(dst[:], uint32(record.DstAddr))
		if err := d.add(netip.AddrFrom4(dst), uint64(record.DPkts), uint64(record.DOctets), rate); err != nil {
			return err
		}
	}
	return nil
}
